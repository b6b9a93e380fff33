"""The likelihoods of a regression: a file each, and a line each in ``registry``."""

from fisher.likelihoods.likelihood import Likelihood
from fisher.likelihoods.observations import Rows
from fisher.likelihoods.registry import find_likelihood

__all__ = ["Likelihood", "Rows", "find_likelihood"]

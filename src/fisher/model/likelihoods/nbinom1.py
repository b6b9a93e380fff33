"""Counts, with the mean μ = eᵃ and the variance μ (1 + α), where α is the dispersion."""

from dataclasses import replace

import numpy as np

from fisher.kernels.tracing.graph import Value
from fisher.model.likelihoods.likelihood import Likelihood, Row
from fisher.model.likelihoods.negative_binomial import DISPERSION, NegativeBinomial
from fisher.model.likelihoods.responses import COUNTS
from fisher.model.likelihoods.tails import Tails
from fisher.model.links import LOG
from fisher.support.arrays import Array

# With the dispersion α / μ it has this variance.
_QUADRATIC = NegativeBinomial()


class NegativeBinomial1(Likelihood):
    family, response, links = "nbinom1", COUNTS, (LOG,)
    # It grows with the counts: a given coefficient of variation needs an α in proportion to μ.
    parameters = (replace(DISPERSION, in_response_units=True),)

    def log_density(self, row: Row, a: Value, log_dispersion: Value) -> Value:
        return _QUADRATIC.log_density(row, a, log_dispersion - a)

    def tails(self, row: Row, a: Value, log_dispersion: Value) -> Tails:
        return _QUADRATIC.tails(row, a, log_dispersion - a)

    def size_biased(self, row: Row, a: Value, log_dispersion: Value) -> Tails:
        return _QUADRATIC.size_biased(row, a, log_dispersion - a)

    def draw(self, rng: np.random.Generator, row: Row, a: Array, log_dispersion: Array) -> Array:
        return _QUADRATIC.draw(rng, row, a, log_dispersion - a)

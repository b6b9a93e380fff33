"""The expected response of new rows: its posterior mean, and the ends of its interval."""

from typing import Any

import numpy as np

from fisher.model.cases import Cases
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.results.draws import interval, normal_interval
from fisher.results.ensemble import Ensemble
from fisher.support.arrays import Array

_PIECE_CELLS = 2**17
# Finding a row's quantiles costs far more than its mean, so they come from fewer draws.
_INTERVAL_DRAWS = 4096


def under_normal(
    likelihood: Likelihood, cases: Cases, mean: Array, root: Array, level: float | None
) -> list[Array]:
    """For coefficients N(mean, root rootᵀ). Without a ``level`` there are no ends."""
    means, variances = cases.fixed_part(mean), np.empty(len(cases))
    step = max(1, _PIECE_CELLS // len(mean))
    for first in range(0, len(cases), step):
        white = cases.X[first : first + step] @ root
        variances[first : first + step] = np.einsum("ij,ij->i", white, white)
    ends: Any = [] if level is None else normal_interval(means, np.sqrt(variances), level)
    link = likelihood.link_function
    assert link.average
    return [link.average(means, variances), *map(link.inverse, ends)]


def under_draws(ensemble: Ensemble, cases: Cases, level: float | None) -> list[Array]:
    means, ends = np.empty(len(cases)), np.empty((2, len(cases)))
    for part in ensemble.pieces(len(cases)):
        means[part] = ensemble.expected(cases[part]) @ ensemble.weights
    if ensemble.likelihood.has_trials:
        means = np.minimum(means, 1.0)  # The weights' sum may be 1 only up to rounding.
    if level is None:
        return [means]
    few = ensemble.thinned(_INTERVAL_DRAWS, np.random.default_rng(0))
    # Where the response's mean rises with one predictor, so do its quantiles.
    rises = type(few.likelihood).expected is Likelihood.expected
    for part in few.pieces(len(cases)):
        ends[:, part] = interval((few.predictors if rises else few.expected)(cases[part]).T, level)
    return [means, *(few.likelihood.link_function.inverse(ends) if rises else ends)]

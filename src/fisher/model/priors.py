"""Priors that are stated for scaled terms and a scaled response, put in the response's units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.likelihoods.observations import Rows
from fisher.support.arrays import Array, as_floats

DEFAULT_VARIANCE = 5.0

_SUBJECTS = {
    "prior_scale": "a sigma or a dispersion",
    "prior_group_sd": "the sds of group effects",
    "prior_lkj": "the correlations of group effects",
}


class Prior(NamedTuple):
    """The prior on ``name``, which covers these ``terms`` of a summary, at each of some draws.

    ``log_density`` may lack a constant, and has no Jacobian: it is of the values that the prior is
    stated for. ``cure`` tells a user how to change it.
    """

    name: str
    terms: Sequence[str]
    log_density: Array
    is_default: bool
    cure: str


class Units(NamedTuple):
    """Where the coefficients' prior is centred, and the unit of every prior."""

    centre: Array | float = 0.0
    unit: float = 1.0

    def normal(self, variance: Any, mean: Any) -> tuple[Any, Any]:
        """The coefficients' prior variance and mean. The model will name a wrong shape."""
        if self.unit == 1.0 and not np.any(self.centre):
            return variance, mean
        mean = self.unit * as_floats(mean, "prior_mean")
        if mean.shape in ((), np.shape(self.centre)):
            mean = mean + self.centre
        return self.unit**2 * as_floats(variance, "prior_variance"), mean


def response_units(likelihood: Likelihood, X: Array, rows: Rows, has_intercept: bool) -> Units:
    """For a scaled X, whose first column is the intercept if it has one."""
    level, unit = likelihood.prior_units(*rows)
    centre = np.zeros(X.shape[1])
    if has_intercept or level == 0:
        centre[0] = level
        return Units(centre, unit)
    # The levels of a factor add up to an intercept, and then share its prior centre.
    ones = np.linalg.lstsq(X.T @ X, X.sum(axis=0), rcond=1e-12)[0]
    if np.allclose(X @ ones, 1.0, rtol=0, atol=1e-7):
        return Units(level * ones, unit)
    # Otherwise the coefficients must carry a measurement's mean too, so it is scaled as a term is.
    if likelihood.link == "identity":
        unit = math.hypot(level, unit)
    return Units(centre, unit)


def checked_setting(value: Any, name: str, applies: bool) -> float:
    """Of a prior whose default is 1. Changing one that the model lacks is a mistake."""
    number = as_floats(value, name)
    if number.ndim or not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    if number != 1 and not applies:
        raise ValueError(
            f"{name} is for {_SUBJECTS[name]}, and this model has none. "
            "The coefficients' prior is set by prior_variance."
        )
    return float(number)

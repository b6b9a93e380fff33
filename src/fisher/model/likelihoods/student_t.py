"""Measurements with outliers: the location a, the scale sigma, and nu degrees of freedom."""

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, log1p, log_rising_ratio, square
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import Distribution
from fisher.model.layout import Scalar
from fisher.model.likelihoods.likelihood import SIGMA, Likelihood, Row
from fisher.model.likelihoods.responses import MEASUREMENTS
from fisher.model.links import IDENTITY, LOG
from fisher.support.arrays import Array

NU = Scalar("nu", LOG, Distribution("gamma", (2.0, 0.1)), first=2.0)


class StudentT(Likelihood):
    family, response, links, parameters = "student_t", MEASUREMENTS, (IDENTITY,), (SIGMA, NU)

    def log_density(self, row: Row, a: Value, log_sigma: Value, log_nu: Value) -> Value:
        half = 0.5 * exp(log_nu)
        peak = log_rising_ratio(half, 0.5) - HALF_LOG_TWO_PI - log_sigma
        return peak - (half + 0.5) * log1p(exp(-2.0 * log_sigma - log_nu) * square(row.y - a))

    def draw(
        self, rng: np.random.Generator, row: Row, a: Array, log_sigma: Array, log_nu: Array
    ) -> Array:
        a, sigma, nu = np.broadcast_arrays(a, exp(log_sigma), exp(log_nu))
        return a + sigma * rng.standard_t(nu)

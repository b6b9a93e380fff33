"""Positive measurements whose logarithm is normal, with the mean a and the sd sigma."""

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, log, square
from fisher.kernels.tracing.graph import Value
from fisher.model.likelihoods.likelihood import SIGMA, Likelihood, NearNormal, Row
from fisher.model.likelihoods.responses import POSITIVE
from fisher.model.likelihoods.tails import Tails, from_zero, normal_tails
from fisher.model.links import IDENTITY
from fisher.support.arrays import Array


class LogNormal(Likelihood):
    family, response, links, parameters = "lognormal", POSITIVE, (IDENTITY,), (SIGMA,)
    by_stratum = SIGMA.name

    def log_density(self, row: Row, a: Value, log_sigma: Value) -> Value:
        spread = 0.5 * exp(-2.0 * log_sigma) * square(log(row.y) - a)
        return -spread - log_sigma - (log(row.y) + HALF_LOG_TWO_PI)

    def near_normal(self, row: Row, a: Value, log_sigma: Value) -> NearNormal | None:
        return NearNormal(log(row.y) - a, exp(2.0 * log_sigma))

    def tails(self, row: Row, a: Value, log_sigma: Value) -> Tails:
        return from_zero(row.y, lambda y: normal_tails((log(y) - a) * exp(-log_sigma)))

    @np.errstate(divide="ignore")
    def log_survival(self, row: Row, a: Array, log_sigma: Array) -> Array:
        from scipy.special import log_ndtr

        return log_ndtr((a - np.log(row.y)) * np.exp(-log_sigma))

    def size_biased(self, row: Row, a: Value, log_sigma: Value) -> Tails:
        return self.tails(row, a + exp(2.0 * log_sigma), log_sigma)

    def expected(self, row: Row, a: Array, log_sigma: Array) -> Array:
        return exp(a + 0.5 * exp(2.0 * log_sigma))

    def draw(self, rng: np.random.Generator, row: Row, a: Array, log_sigma: Array) -> Array:
        return np.maximum(exp(rng.normal(a, exp(log_sigma))), 1e-300)

    def measure(self, y: Array) -> Array:
        return np.log(y)

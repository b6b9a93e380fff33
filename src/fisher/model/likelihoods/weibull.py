"""Times with the scale eᵃ, as in R's survreg: P(T > t) = exp(−(t / eᵃ)^shape)."""

from types import MappingProxyType

import numpy as np

from fisher.kernels.tracing.functions import exp, lgamma, log, log_cloglog_chance, softplus
from fisher.kernels.tracing.graph import Value
from fisher.model.layout import Block
from fisher.model.likelihoods.likelihood import SHAPE, Likelihood, NearNormal, Row
from fisher.model.likelihoods.responses import POSITIVE
from fisher.model.likelihoods.tails import Tails, from_zero, gamma_tails
from fisher.model.links import LOG
from fisher.support.arrays import Array


class Weibull(Likelihood):
    family, response, links = "weibull", POSITIVE, (LOG,)
    parameters: tuple[Block, ...] = (SHAPE,)
    ratio_names = MappingProxyType({"log": "time_ratio"})
    is_time = proportional_hazards = True
    by_stratum: str | None = SHAPE.name

    def log_density(self, row: Row, a: Value, log_shape: Value = 0.0) -> Value:
        z = exp(log_shape) * (log(row.y) - a)
        return log_shape - log(row.y) + z - exp(z)

    def near_normal(self, row: Row, a: Value, log_shape: Value = 0.0) -> NearNormal | None:
        return NearNormal(log(row.y) - a, exp(-2.0 * log_shape))

    def tails(self, row: Row, a: Value, log_shape: Value = 0.0) -> Tails:
        def at(y: Value) -> Tails:
            z = exp(log_shape) * (log(y) - a)
            return Tails(log_cloglog_chance(z), -exp(z))

        return from_zero(row.y, at)

    @np.errstate(divide="ignore", over="ignore")
    def log_survival(self, row: Row, a: Array, log_shape: Value = 0.0) -> Array:
        return -np.exp(np.exp(log_shape) * (np.log(row.y) - a))

    def size_biased(self, row: Row, a: Value, log_shape: Value = 0.0) -> Tails:
        """The size-biased tails: there (t / eᵃ)^shape is gamma with the shape 1 + 1 / shape."""
        own = softplus(-log_shape)
        return from_zero(row.y, lambda y: gamma_tails(exp(log_shape) * (log(y) - a) - own, own))

    def expected(self, row: Row, a: Array, log_shape: Value = 0.0) -> Array:
        return exp(a + lgamma(1.0 + exp(-log_shape)))

    def draw(self, rng: np.random.Generator, row: Row, a: Array, log_shape: Value = 0.0) -> Array:
        return np.maximum(exp(a - rng.gumbel(0.0 * a, exp(-log_shape))), 1e-300)

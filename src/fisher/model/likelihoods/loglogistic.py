"""Times with the median eᵃ, as in R's survreg: P(T > t) = 1 / (1 + (t / eᵃ)^shape).

With a shape above 1 the hazard rises and then falls. With any other there is no mean.
"""

from types import MappingProxyType
from typing import Any

import numpy as np

from fisher.kernels.tracing.functions import exp, log, log_expit
from fisher.kernels.tracing.graph import Value
from fisher.model.likelihoods.likelihood import SHAPE, Likelihood, NearNormal, Row
from fisher.model.likelihoods.responses import POSITIVE
from fisher.model.likelihoods.tails import Tails, from_zero
from fisher.model.links import LOG
from fisher.support.arrays import Array


class LogLogistic(Likelihood):
    family, response, links, parameters = "loglogistic", POSITIVE, (LOG,), (SHAPE,)
    ratio_names = MappingProxyType({"log": "time_ratio"})
    is_time, by_stratum = True, SHAPE.name

    def log_density(self, row: Row, a: Value, log_shape: Value) -> Value:
        z = exp(log_shape) * (log(row.y) - a)
        return log_shape - log(row.y) + z + 2.0 * log_expit(-z)

    def near_normal(self, row: Row, a: Value, log_shape: Value) -> NearNormal | None:
        return NearNormal(log(row.y) - a, 3.0 * exp(-2.0 * log_shape))

    def tails(self, row: Row, a: Value, log_shape: Value) -> Tails:
        def at(y: Value) -> Tails:
            z = exp(log_shape) * (log(y) - a)
            return Tails(log_expit(z), log_expit(-z))

        return from_zero(row.y, at)

    @np.errstate(divide="ignore")
    def log_survival(self, row: Row, a: Array, log_shape: Array) -> Array:
        return log_expit(np.exp(log_shape) * (a - np.log(row.y)))

    def expected(self, row: Row, a: Array, log_shape: Array) -> Array:
        power = exp(-log_shape)
        return np.where(power < 1.0, exp(a) / np.sinc(np.minimum(power, 1.0)), np.inf)

    def mean_within(self, lower: Row | None, upper: Row | None, *values: Any) -> Array:
        from scipy.special import betainc, hyp2f1

        a, power = values[0], exp(-values[1])
        chance = exp(self.log_chance_within(lower, upper, *values))
        if upper is None:
            share = betainc(np.maximum(1.0 - power, 1e-9), 1.0 + power, chance)
            return self.expected(Row(), *values) * share / chance

        def up_to(end: Row) -> Array:
            """∫ t dF, which is finite for every shape."""
            below, above = self.tails(end, *values)
            series = hyp2f1(1.0, 2.0, 2.0 + power, exp(below))
            return exp(a + power * (below - above) + below + above) * series / (1.0 + power)

        return (up_to(upper) - (up_to(lower) if lower else 0.0)) / chance

    def draw(self, rng: np.random.Generator, row: Row, a: Array, log_shape: Array) -> Array:
        return np.maximum(exp(rng.logistic(a, exp(-log_shape))), 1e-300)

"""Positive measurements, with the mean μ = eᵃ and the variance μ² / shape."""

from types import MappingProxyType

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, expm1, log, stirling_error
from fisher.kernels.tracing.graph import Value
from fisher.model.likelihoods.likelihood import SHAPE, Likelihood, Row
from fisher.model.likelihoods.responses import POSITIVE
from fisher.model.links import LOG
from fisher.support.arrays import Array


class Gamma(Likelihood):
    family, response, links, parameters = "gamma", POSITIVE, (LOG,), (SHAPE,)
    ratio_names = MappingProxyType({"log": "mean_ratio"})

    def log_density(self, row: Row, a: Value, log_shape: Value) -> Value:
        shape, log_ratio = exp(log_shape), log(row.y) - a
        peak = 0.5 * log_shape - HALF_LOG_TWO_PI - stirling_error(shape)
        return peak - log(row.y) - shape * (expm1(log_ratio) - log_ratio)

    def draw(self, rng: np.random.Generator, row: Row, a: Array, log_shape: Array) -> Array:
        # A tiny shape gives draws below the smallest double.
        return np.maximum(rng.gamma(exp(log_shape), exp(a - log_shape)), 1e-300)

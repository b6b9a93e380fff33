"""Measurements with outliers: the location a, the scale sigma, and nu degrees of freedom."""

import math
from typing import Any

import numpy as np

from fisher.kernels.tracing.functions import (
    HALF_LOG_TWO_PI,
    exp,
    log,
    log1p,
    log_rising_ratio,
    maximum,
    square,
)
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import Distribution
from fisher.model.layout import Scalar
from fisher.model.likelihoods.likelihood import SIGMA, Likelihood, NearNormal, Row, signed_ends
from fisher.model.likelihoods.responses import MEASUREMENTS
from fisher.model.likelihoods.tails import Tails, beta_tails, choose_tails, complement
from fisher.model.links import IDENTITY, LOG
from fisher.support.arrays import Array

NU = Scalar("nu", LOG, Distribution("gamma", (2.0, 0.1)), first=2.0)
_LOG_HALF = math.log(0.5)


class StudentT(Likelihood):
    family, response, links, parameters = "student_t", MEASUREMENTS, (IDENTITY,), (SIGMA, NU)
    by_stratum, is_symmetric = SIGMA.name, True

    def log_density(self, row: Row, a: Value, log_sigma: Value, log_nu: Value) -> Value:
        half = 0.5 * exp(log_nu)
        peak = log_rising_ratio(half, 0.5) - HALF_LOG_TWO_PI - log_sigma
        return peak - (half + 0.5) * log1p(exp(-2.0 * log_sigma - log_nu) * square(row.y - a))

    def near_normal(self, row: Row, a: Value, log_sigma: Value, log_nu: Value) -> NearNormal | None:
        return NearNormal(row.y - a, exp(2.0 * log_sigma), exp(log_nu))

    def tails(self, row: Row, a: Value, log_sigma: Value, log_nu: Value) -> Tails:
        """The tails, from P(|T| > |t|), which is a beta distribution function at nu / (nu + t²)."""
        # At t = 0 itself the slope would be lost.
        t = (row.y - a) * exp(-log_sigma) + 1e-12
        log_square = log(maximum(1e-30, square(t)))
        outer = beta_tails(log_nu - log_square, log_nu + _LOG_HALF, _LOG_HALF).below + _LOG_HALF
        tails = Tails(outer, complement(outer))
        return choose_tails(t, tails, tails.mirrored())

    def mean_within(self, lower: Row | None, upper: Row | None, *values: Any) -> Array:
        """The mean between two bounds. Without both it is infinite for nu ≤ 1."""
        a, log_sigma, log_nu = values
        ends = signed_ends(lower, upper)
        log_chance, excess = self.log_chance_within(lower, upper, *values), np.expm1(log_nu)
        moment = sum(
            sign
            * (exp(log_nu + 2.0 * log_sigma) + square(row.y - a))
            * exp(self.log_density(row, *values) - log_chance)
            for sign, row in ends
        )
        if len(ends) == 2:
            return a + moment / excess
        return np.where(excess <= 0, ends[0][0] * np.inf, a + moment / excess.clip(1e-30))

    def draw(
        self, rng: np.random.Generator, row: Row, a: Array, log_sigma: Array, log_nu: Array
    ) -> Array:
        a, sigma, nu = np.broadcast_arrays(a, exp(log_sigma), exp(log_nu))
        return a + sigma * rng.standard_t(nu)

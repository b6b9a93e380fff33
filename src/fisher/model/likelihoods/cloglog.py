"""Binomial, with P(success) = 1 − exp(−eᵃ): at least one event, at the rate eᵃ."""

import math

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined, kernel
from fisher.kernels.rows.quadrature import integrator
from fisher.kernels.simd import LANES, Terms, Vector
from fisher.kernels.simd.elementary import exp, log
from fisher.kernels.simd.tiles import padded
from fisher.model.likelihoods.binomial import Binomial, guess
from fisher.support.arrays import Array

_SHARPNESS = 1.8
# (1 − exp(−u)) / u, for u < 1/2, where the difference would lose digits.
_SERIES = tuple((-1.0) ** power / math.factorial(power + 1) for power in range(11, -1, -1))


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    rate = exp(a)
    # A success is certain long before this, and its terms are zero.
    u = simd.minimum(40.0, rate)
    none, small = exp(0.0 - u), u - 0.5
    chance = simd.where_negative(small, simd.polynomial(simd.minimum(0.5, u), _SERIES), 1.0 - none)
    value = log(chance) + simd.where_negative(small, a, 0.0)
    slope = simd.where_negative(small, none, u * none) / chance
    failures = (1.0 - y) * rate
    weight = y * slope * simd.maximum(0.0, u + slope - 1.0) + failures
    return y * value - failures, y * slope - failures, weight, simd.like(a, 0.0)


_integrate = integrator(terms, _SHARPNESS)


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    value, slope, weight, zero = _integrate(m, v, simd.splat(1.0), log_scale, simd.splat(0.0))
    failures = (1.0 - y) * exp(m + 0.5 * v)
    return y * value - failures, y * slope - failures, y * weight + failures, zero


@inlined
def _chance(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    chance = exp(terms(a, y, log_scale)[0])
    return chance, chance, chance, chance


_average_chance = integrator(_chance, _SHARPNESS)


@kernel
def _to_average_chances(means: Array, variances: Array) -> None:
    one, zero = simd.splat(1.0), simd.splat(0.0)
    for at in range(0, len(means), LANES):
        m, v = simd.load(means, at), simd.load(variances, at)
        simd.store(means, at, _average_chance(m, v, one, zero, zero)[0])


class Cloglog(Binomial):
    link = "cloglog"
    compiled = terms, expected, guess

    def log_chances(self, a: Array) -> tuple[Array, Array]:
        rate = np.exp(np.clip(a, -40.0, 500.0))
        return np.where(a < -40.0, a, np.log(-np.expm1(-rate))), -rate

    def average_mean(self, m: Array, v: Array) -> Array:
        means, variances = np.pad([m, v], ((0, 0), (0, padded(len(m)) - len(m))))
        _to_average_chances(means, variances)
        return means[: len(m)].clip(max=1.0)


LIKELIHOOD = Cloglog()

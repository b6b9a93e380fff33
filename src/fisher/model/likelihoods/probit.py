"""Binomial, with P(success) = Φ(a)."""

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.logistic.expectations import NORMAL_PEAK
from fisher.kernels.rows.quadrature import integrator
from fisher.kernels.simd import Terms, Vector
from fisher.kernels.simd.elementary import LOG2E, exp2, log, log1p, scaled_normal_tail
from fisher.model.likelihoods.binomial import Binomial, guess
from fisher.support.arrays import Array

# The asymptotic series of z (φ(z) / Φ(−z) − z) in 1 / z². From z = 8 it is right to 1e-8.
_FAR_HAZARD = (
    *(-576037442.0, 29752066.0, -1708394.0, 110410.0, -8162.0),
    *(706.0, -74.0, 10.0, -2.0, 1.0),
)


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    z = simd.absolute(a)
    scaled_tail = scaled_normal_tail(4.0 / (4.0 + z))
    bell = exp2((-0.5 * LOG2E) * z * z)
    tail = scaled_tail * bell
    # φ / Φ for the likelier outcome, and what it exceeds z by for the other.
    ratio, excess = NORMAL_PEAK * bell / (1.0 - tail), NORMAL_PEAK / scaled_tail - z
    if simd.lane_maximum(simd.widen(z)) > 8.0:
        inverse = 1.0 / simd.maximum(8.0, z)
        series = inverse * simd.polynomial(inverse * inverse, _FAR_HAZARD)
        excess = simd.where_negative(z - 8.0, excess, series)
    unlikely = simd.where_negative(a, y, 1.0 - y)
    likely = 1.0 - unlikely
    value = unlikely * (log(scaled_tail) - 0.5 * z * z) + likely * log1p(0.0 - tail)
    pull, push = unlikely * (z + excess), likely * ratio
    slope = simd.where_negative(a, pull - push, push - pull)
    return value, slope, pull * excess + push * (ratio + z), simd.like(a, 0.0)


_integrate = integrator(terms)


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    return _integrate(m, v, y, log_scale, simd.splat(0.0))


class Probit(Binomial):
    link = "probit"
    compiled = terms, expected, guess

    def log_chances(self, a: Array) -> tuple[Array, Array]:
        from scipy.special import log_ndtr

        return log_ndtr(a), log_ndtr(-a)

    def mean(self, a: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(a)

    def average_mean(self, m: Array, v: Array) -> Array:
        return self.mean(m / np.sqrt(1.0 + v))


LIKELIHOOD = Probit()

"""Binomial, with P(success) = σ(a)."""

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.logistic import expectations
from fisher.kernels.rows.quadrature import integrator
from fisher.kernels.simd import Terms, Vector
from fisher.kernels.simd.elementary import logistic_parts
from fisher.kernels.simd.tiles import padded
from fisher.model.likelihoods.binomial import Binomial, guess
from fisher.support.arrays import Array


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    success, failure, softplus = logistic_parts(a)
    slope = y * failure - (1.0 - y) * success
    return y * a - softplus, slope, success * failure, simd.like(a, 0.0)


_integrate = integrator(terms)


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    # The mixture is the faster for a wide predictor, but has few digits of a rare event's chance.
    far = simd.absolute(m) - 3.0 * simd.square_root(v)
    if simd.lane_maximum(v) < 0.2 or simd.lane_maximum(far) > 9.0:
        return _integrate(m, v, y, log_scale, simd.splat(0.0))
    value, failure, weight = expectations.logistic_mixture(m, v)
    return value - (1.0 - y) * m, failure - (1.0 - y), weight, simd.splat(0.0)


class Logit(Binomial):
    link, ratio_name = "logit", "odds_ratio"
    compiled = terms, expected, guess

    def log_chances(self, a: Array) -> tuple[Array, Array]:
        shared = np.log1p(np.exp(-np.abs(a)))
        return np.minimum(a, 0.0) - shared, np.minimum(-a, 0.0) - shared

    def mean(self, a: Array) -> Array:
        return 1.0 / (1.0 + np.exp(np.minimum(-a, 700.0)))

    def average_mean(self, m: Array, v: Array) -> Array:
        # The kernel gives E σ(−a), so it gets −a.
        means, variances = np.zeros((2, padded(len(m))))
        means[: len(m)], variances[: len(m)] = -m, v
        expectations.expect(expectations.EXACT, means, variances)
        return means[: len(m)]


LIKELIHOOD = LOGIT = Logit()

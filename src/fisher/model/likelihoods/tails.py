"""Distribution functions that can be traced, each as the logarithms of its two tails.

The gamma and the beta distribution have log-concave densities in log x and in logit x. So the tail
that faces away from the mode is the integral of a falling function, which one Gauss–Legendre rule
takes for shapes of any size. For shapes from 0.1 to 10⁶ both logarithms are right to 1e-6.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fisher.kernels.tracing.functions import (
    HALF_LOG_TWO_PI,
    by_precision,
    exp,
    expit,
    expm1,
    log,
    log1mexp,
    log1p,
    log_expit,
    log_ndtr,
    logaddexp,
    minimum,
    sqrt,
    stirling_error,
    where_negative,
)
from fisher.kernels.tracing.graph import Value, primitive

# The integral stops where the log density has fallen by this much.
_FALL = 20.0
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# Crowded towards the start, where a small shape's density bends.
_EVEN, _CROWDING = 0.5 * (_ROOTS + 1.0), 0.6
_PLACES = (_EVEN * (1.0 - _CROWDING + _CROWDING * _EVEN)).tolist()
_SHARES = (0.5 * _WEIGHTS * (1.0 - _CROWDING + 2.0 * _CROWDING * _EVEN)).tolist()
# Beyond this distance an exponential could overflow in single precision.
_FAR = 30.0


class Tails(NamedTuple):
    """log P(Y ≤ y) and log P(Y > y)."""

    below: Value
    above: Value

    def mirrored(self) -> "Tails":
        return Tails(self.above, self.below)


NONE_BELOW = Tails(-1e30, 0.0)


def complement(log_chance: Value) -> Value:
    """log(1 − chance). It stays finite if the chance has been rounded to 1."""
    return log1mexp(minimum(log_chance, by_precision(log_chance, -1e-30, -1e-150)))


def given(log_chance: Value, log_condition: Value) -> Value:
    """A conditional log probability: the difference of the two, less its rounding error.

    Where both are vast their difference has no digits, and a search would take it for a peak. So
    once rounding nears 1, the condition is dropped, which leaves that place with no mass.
    """
    is_vast = log_condition + by_precision(log_condition, 1e6, 1e12)
    share = by_precision(log_condition, 1.0 - 5e-7, 1.0 - 1e-14)
    return log_chance - where_negative(is_vast, 0.0, share * log_condition)


def choose_tails(test: Value, if_negative: Tails, otherwise: Tails) -> Tails:
    return Tails(*(where_negative(test, *two) for two in zip(if_negative, otherwise, strict=True)))


def log_between(lower: Tails | None, upper: Tails | None) -> Value:
    """log P(lower < Y ≤ upper), from the tails that are the smaller. None is no bound."""
    if lower is None or upper is None:
        return lower.above if lower else upper.below if upper else 0.0
    is_left = upper.below - lower.above
    larger = where_negative(is_left, upper.below, lower.above)
    return larger + complement(where_negative(is_left, lower.below, upper.above) - larger)


def from_zero(y: Value, tails: Callable[[Value], Tails], whole: bool = False) -> Tails:
    """The ``tails`` at a y that may lie below the support: y > 0, or y ≥ 0 if ``whole``."""
    inside = -0.5 - y if whole else -y
    return choose_tails(inside, tails(where_negative(inside, y, 0.5)), NONE_BELOW)


def normal_tails(z: Value) -> Tails:
    return Tails(log_ndtr(z), log_ndtr(-z))


def _deviance(log_ratio: Value) -> Value:
    return expm1(log_ratio) - log_ratio


def log_gamma_density(log_ratio: Value, log_shape: Value) -> Value:
    """The log density of log x for a gamma variable x. ``log_ratio`` is log(x / mean)."""
    shape = exp(log_shape)
    return 0.5 * log_shape - HALF_LOG_TWO_PI - stirling_error(shape) - shape * _deviance(log_ratio)


def log_beta_density(x: Tails, mean: Tails, log_total: Value) -> Value:
    """The log density of logit x for a beta variable x.

    ``x`` is the pair log x and log(1 − x), and ``mean`` the same pair for the mean.
    """
    total = stirling_error(exp(log_total)) + 0.5 * log_total - HALF_LOG_TWO_PI
    for log_x, log_mean in zip(x, mean, strict=True):
        shape = exp(log_total + log_mean)
        total = total + 0.5 * log_mean - stirling_error(shape) - shape * _deviance(log_x - log_mean)
    return total


def gamma_tails(log_ratio: Value, log_shape: Value) -> Tails:
    shape, x = exp(log_shape), exp(log_shape + log_ratio)

    def fall(step: Value) -> Value:
        return x * expm1(minimum(step, _FAR)) - shape * minimum(step, _FAR)

    def slope(step: Value) -> Value:
        return x * exp(minimum(step, _FAR)) - shape

    return _tails(log_gamma_density(log_ratio, log_shape), log_ratio, fall, slope, x)


def beta_tails(logit_x: Value, log_a: Value, log_b: Value) -> Tails:
    # Mirrored so that x ≤ 1/2, where it has all its digits.
    logit = where_negative(logit_x, logit_x, -logit_x)
    first, second = where_negative(logit_x, log_a, log_b), where_negative(logit_x, log_b, log_a)
    x, a, b = expit(logit), exp(first), exp(second)

    def fall(step: Value) -> Value:
        near = minimum(step, _FAR)
        return (a + b) * log1p(x * expm1(near)) - a * near + b * (step - near)

    def slope(step: Value) -> Value:
        return b * expit(logit + step) - a * expit(-logit - step)

    pairs = (Tails(log_expit(each), log_expit(-each)) for each in (logit, first - second))
    density = log_beta_density(next(pairs), next(pairs), logaddexp(first, second))
    tails = _tails(density, logit - (first - second), fall, slope, (a + b) * x * (1.0 - x))
    return choose_tails(logit_x, tails, tails.mirrored())


@primitive(lambda _: 0.0)
def _held(x: Value) -> Value:
    """The identity with a zero derivative, as an integral does not depend on its rule's points."""
    return x


def _tails(
    log_density: Value,
    side: Value,
    fall: Callable[[Value], Value],
    slope: Callable[[Value], Value],
    curvature: Value,
) -> Tails:
    """Both tails, by quadrature of the one that faces away from the mode.

    ``side`` is negative left of the mode. ``fall`` gives the log density's fall after a signed
    step.
    """
    pull = abs(slope(0.0)) + math.sqrt(0.5 * _FALL) * sqrt(curvature)
    reach = where_negative(side, -_FALL / pull, minimum(_FALL / pull, 0.5 * _FAR))
    for _ in range(3):  # Newton's method, on the logarithms of the reach and of the fall
        fallen = fall(reach)
        reach = reach * exp(log(_FALL / fallen) * fallen / (reach * slope(reach)))
    reach = _held(reach)
    heights = (share * exp(-fall(at * reach)) for at, share in zip(_PLACES, _SHARES, strict=True))
    outer = log_density + log(abs(reach) * sum(heights))
    tails = Tails(outer, complement(outer))
    return choose_tails(side, tails, tails.mirrored())

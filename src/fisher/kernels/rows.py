"""Templates that apply a likelihood to rows whose linear predictors are normal.

``Likelihood.kernel`` compiles a template, with its own functions in place of the names below.
The rows' data are ``columns``, filled up to whole tiles with rows of weight zero.
"""

from typing import Any

from fisher.arrays import Array
from fisher.kernels import simd
from fisher.kernels.expectations import EXACT, START, TAYLOR
from fisher.kernels.simd import LANES

RESPONSE, WEIGHT, OFFSET = range(3)

terms: Any = None
expected: Any = None
guess: Any = None

_DIFFERENCE = 1e-4


def expect_rows(
    rule: int,
    means: Array,
    variances: Array,
    count: int,
    columns: Array,
    first: int,
    log_scale: float,
) -> tuple[float, float]:
    """Overwrite ``count`` means by the expected slopes, and the variances by the curvatures.

    They belong to the rows from ``first`` on, and lack the offset. Returns the expected log
    likelihood, and its slope in the log scale.
    """
    scale = simd.splat(log_scale)
    total = total_by_scale = simd.splat(0.0)
    for at in range(0, count, LANES):
        y = simd.load(columns[RESPONSE], first + at)
        m = simd.load(means, at) + simd.load(columns[OFFSET], first + at)
        v = simd.load(variances, at)
        if rule == EXACT:
            value, slope, weight, by_scale = expected(m, v, y, scale)
        else:
            a = guess(y) if rule == START else m
            value, slope, weight, by_scale = terms(a, y, scale)
            if rule == START:
                value, slope = simd.splat(0.0), slope + weight * (a - m)
            elif rule == TAYLOR:
                value -= 0.5 * v * weight
                for side in range(-1, 2, 2):
                    slope -= (
                        (0.25 * side / _DIFFERENCE) * v * terms(m + side * _DIFFERENCE, y, scale)[2]
                    )
        repeats = simd.load(columns[WEIGHT], first + at)
        total += repeats * value
        total_by_scale += repeats * by_scale
        simd.store(means, at, repeats * slope)
        simd.store(variances, at, repeats * weight)
    return simd.lane_sum(total), simd.lane_sum(total_by_scale)

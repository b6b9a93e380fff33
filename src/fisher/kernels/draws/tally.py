"""Means, sds and the ends of 95% intervals from weighted draws, with their standard errors.

The errors come from the spread between consecutive groups of draws, which must be independent.
"""

import math

from fisher.kernels.compiling import inlined, kernel
from fisher.support.arrays import Array

MEAN, SD, LOWER, UPPER = range(4)
TAIL = 0.025
GROUPS = 32
# Quantiles come from a histogram over ±8 sds. No 2.5% quantile lies beyond 6.3.
BINS, _PER_SD = 256, 16.0


@inlined
def _normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * math.sqrt(0.5))


@inlined
def _add_to_bins(
    values: Array, weights: Array, sign: float, lowest: float, width: float, bins: Array
) -> None:
    inverse = 1.0 / width
    for i in range(len(values)):
        bins[int(min(max((values[i] - lowest) * inverse, 0.0), BINS - 1.0))] += sign * weights[i]


@inlined
def _quantile(bins: Array, share: float) -> float:
    """In bins, from the low end."""
    below = 0.0
    for k in range(BINS):
        if below + bins[k] >= share:
            return k + (share - below) / bins[k]
        below += bins[k]
    return float(BINS)


@inlined
def _add_residuals(
    values: Array, weights: Array, sign: float, found: Array, own: Array, residuals: Array
) -> None:
    """Add what each group contributes to the error of each of the figures ``found``."""
    each = len(values) // GROUPS
    centre, lower, upper = found[MEAN], found[LOWER], found[UPPER]
    for group in range(GROUPS):
        first = second = below = above = mass = 0.0
        some, shares = values[group * each : (group + 1) * each], weights[group * each :]
        for i in range(each):
            weight, gap = shares[i], some[i] - centre
            mass += weight
            first += weight * gap
            second += weight * gap * gap
            below += weight * (some[i] < lower)
            above += weight * (some[i] > upper)
        own[MEAN, group], own[SD, group], own[4, group] = first, second, mass
        own[LOWER, group], own[UPPER, group] = below, above
    for figure in range(4):
        total = 0.0
        for group in range(GROUPS):
            total += own[figure, group]
        for group in range(GROUPS):
            residuals[figure, group] += sign * (own[figure, group] - total * own[4, group])


@kernel
def tally(
    values: Array, weights: Array, controls: Array, known: Array, work: Array, results: Array
) -> None:
    """For each row of ``values``, fill in its four figures and then their standard errors.

    There may be a row of ``controls`` for each: under the second row of ``weights`` it is a normal
    with the mean and sd in ``known``, so its error can be taken off. Weights sum to 1. ``work`` has
    ten rows of BINS.
    """
    bins, residuals, own, shares = work[0], work[1:5], work[5:], weights[0]
    for j in range(len(values)):
        row, found, errors, controlled = values[j], results[j, 0], results[j, 1], len(controls) > 0
        mean = variance = 0.0
        for i in range(len(row)):
            mean += shares[i] * row[i]
        for i in range(len(row)):
            variance += shares[i] * (row[i] - mean) ** 2
        for figure in range(4):
            found[figure], errors[figure] = mean, 0.0
        if not variance > (1e-13 * mean) ** 2 or variance == math.inf:
            found[SD] = 0.0 if variance < math.inf else math.nan
            continue
        width = math.sqrt(variance) / _PER_SD
        lowest = mean - 0.5 * BINS * width
        for k in range(BINS):
            bins[k] = 0.0
        _add_to_bins(row, shares, 1.0, lowest, width, bins)
        if controlled and known[j, SD] > 0:
            centre, sd = known[j, MEAN], known[j, SD]
            first = second = below = 0.0
            for i in range(len(row)):
                first += weights[1, i] * (controls[j, i] - centre)
                second += weights[1, i] * (controls[j, i] - centre) ** 2
            variance += (mean - centre) ** 2 - (second - sd * sd) - (mean - first - centre) ** 2
            found[MEAN] = mean - first
            _add_to_bins(controls[j], weights[1], -1.0, lowest, width, bins)
            for k in range(BINS):
                up_to = _normal_cdf((lowest + (k + 1) * width - centre) / sd)
                bins[k] += (up_to if k < BINS - 1 else 1.0) - below
                below = up_to
        found[SD] = math.sqrt(variance) if variance > 0 else math.nan
        found[LOWER] = lowest + width * _quantile(bins, TAIL)
        found[UPPER] = lowest + width * _quantile(bins, 1.0 - TAIL)

        for figure in range(4):
            for group in range(GROUPS):
                residuals[figure, group] = 0.0
        _add_residuals(row, shares, 1.0, found, own, residuals)
        if controlled and known[j, SD] > 0:
            _add_residuals(controls[j], weights[1], -1.0, found, own, residuals)
        for figure in range(4):
            square = 0.0
            for group in range(GROUPS):
                square += residuals[figure, group] ** 2
            errors[figure] = math.sqrt(square * GROUPS / (GROUPS - 1))
        errors[SD] /= 2.0 * found[SD]
        # How far an end moves with its tail's share, from half of that share to twice.
        slope = width / (TAIL * math.log(4.0))
        errors[LOWER] *= slope * (_quantile(bins, 2.0 * TAIL) - _quantile(bins, 0.5 * TAIL))
        errors[UPPER] *= slope * (_quantile(bins, 1 - 0.5 * TAIL) - _quantile(bins, 1 - 2 * TAIL))


@kernel
def bound(gaps: Array, errors: Array, risk: float) -> float:
    """What the largest of |gap + error × a standard normal| exceeds with at most this chance."""
    low = high = 0.0
    for j in range(len(gaps)):
        if not gaps[j] + errors[j] < math.inf:
            return math.inf
        low, high = max(low, gaps[j]), max(high, gaps[j] + 7.0 * errors[j])
    for _ in range(14):
        middle, chance = 0.5 * (low + high), 0.0
        for j in range(len(gaps)):
            if middle < gaps[j] + 7.0 * errors[j]:
                chance += _normal_cdf((gaps[j] - middle) / errors[j])
                chance += _normal_cdf((-gaps[j] - middle) / errors[j])
        low, high = (middle, high) if chance > risk else (low, middle)
    return high

"""Monte Carlo errors, for a fit's summary and for every table.

From draws it gives each quantity's mean, sd and interval, with standard errors from the spread
between blocks of the draws, and an allowance for the tails that they have not reached.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fisher.algorithms.guard_protocol import Guard
from fisher.algorithms.pareto import tail_shapes, tail_size
from fisher.kernels.draws.standard_errors import SUMS, block_sums, bound, masses_beyond
from fisher.support.arrays import Array, Indices
from fisher.support.quantiles import order_statistics, weighted_quantiles
from fisher.support.thresholds import BOUNDED_K, LEAST_SDS, LIGHT_KURTOSIS, RISK, UNDEFINED_SHARE
from fisher.targets.protocols import Target

# Standard errors come from the spread between so many consecutive blocks of draws.
BLOCKS = 32
# Independent draws allow more. An error from 32 is itself an eighth off, and a run that stops once
# its errors are small enough would stop where they happen to be too low.
INDEPENDENT_BLOCKS = 512
# The rows of ``Figures``, and the share beyond each end of a 95% interval.
MEAN, SD, LOWER, UPPER = range(4)
TAIL = 0.025

_NO_COLUMNS = np.empty(0, int)
# The farthest draw may be near by luck, so it is foretold from the one of this rank.
_STEADY_RANK = 8
# A heavier tail counts as this one, whose sum is still finite.
_HEAVIEST_K = 0.98
# So many sds out, a control variate has too few draws to correct a quantile.
_FARTHEST_CONTROL = 6.0
_KINDS = slice(MEAN, SD), slice(SD, LOWER), slice(LOWER, None)


class Figures(NamedTuple):
    """Each term's mean, sd and interval's ends, and their standard errors. Both are (4, terms)."""

    values: Array
    standard_errors: Array
    # The largest Pareto k of any value's squares, and its column, if the tails were looked at.
    heaviest: tuple[float, int] = (0.0, 0)
    # (terms,): 0 for a continuous value, the step of a discrete one, ∞ for one that is not judged.
    steps: Array | None = None
    # The columns that are not always numbers. Their figures mean nothing, and are not judged.
    undefined: Indices = _NO_COLUMNS
    # The largest share of a variance that is known to lie where the draws are too few; its column.
    farthest: tuple[float, int] = (0.0, 0)
    # (2, terms): the standard errors that the ends would have without a control variate.
    uncontrolled: Array | None = None

    @property
    def continuous(self) -> np.ndarray:
        """Which columns vary smoothly."""
        varies = self.values[SD] > 0
        return varies if self.steps is None else varies & (self.steps == 0)

    def of(self, columns: Indices) -> "Figures":
        """The figures of these columns alone."""
        steps = None if self.steps is None else self.steps[columns]
        return Figures(self.values[:, columns], self.standard_errors[:, columns], steps=steps)

    def gaps(self, claimed: Array) -> Array:
        """The largest distance of a ``claimed`` mean, sd and interval end from these, in sds."""
        gaps = self._in_sds(np.abs(claimed - self.values))
        return np.array([gaps[kind].max() for kind in _KINDS])

    def bounds(self, claimed: Array | None = None) -> Array:
        """Upper bounds on the ``gaps`` from the exact figures, allowing for the noise in these."""
        gaps = self._in_sds(np.abs((self.values if claimed is None else claimed) - self.values))
        errors = self._in_sds(self.standard_errors)
        return np.array([bound(gaps[k].ravel(), errors[k].ravel(), RISK) for k in _KINDS])

    def failing(self, limits: Array, claimed: Array | None = None) -> Indices:
        """The fewest columns, worst first, without which the others' ``bounds`` meet the limits."""
        gaps = np.abs((self.values if claimed is None else claimed) - self.values)
        reach = self._in_sds(gaps + 3.0 * self.standard_errors) / limits[[0, 1, 2, 2], None]
        order = np.argsort(-np.nan_to_num(reach.max(axis=0), nan=np.inf))

        def rest_pass(dropped: int) -> bool:
            kept = order[dropped:]
            bounds = self.of(kept).bounds(None if claimed is None else claimed[:, kept])
            return bool((bounds <= limits).all())

        return order[: bisect_left(range(len(order)), True, key=rest_pass)]

    def beyond(self, limits: Array, claimed: Array) -> Indices:
        """The columns whose ``gaps`` exceed the limits."""
        gaps = self._in_sds(np.abs(claimed - self.values))
        return np.flatnonzero((gaps > limits[[0, 1, 2, 2], None]).any(axis=0))

    def largest_error(self) -> float:
        """The largest standard error of a mean or an sd, in sds."""
        return float(self._in_sds(self.standard_errors)[:LOWER].max())

    def noisiest_sd(self) -> int:
        """The column whose sd has the largest relative error."""
        return int(self._in_sds(self.standard_errors)[SD].argmax())

    def _in_sds(self, figures: Array) -> Array:
        """The figures in units of each term's sd, and 0 for a constant."""
        sds = self.values[SD]
        if self.steps is not None:
            sds = np.maximum(sds, LEAST_SDS * self.steps)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(figures / np.where(sds == 0, np.inf, sds))


class Control(NamedTuple):
    """A control variate: (draws, terms) values that are normal, with these means and sds, under
    these weights.

    Values of None are those that it controls.
    """

    values: Array | None
    weights: Array
    means: Array
    sds: Array


class WeightedDraws:
    """Draws of some quantities, from which their figures and Monte Carlo errors come.

    ``values`` is (draws, terms), and ``weights`` of None are equal.

    So many consecutive ``blocks`` of the draws must be independent. The interval has ``tail``
    beyond each end.
    """

    def __init__(
        self, values: Array, weights: Array | None = None, tail: float = TAIL, blocks: int = BLOCKS
    ) -> None:
        self._is_even, self._blocks = weights is None, blocks
        if weights is None:
            weights = np.ones(len(values))
        elif not np.isfinite(values).all():
            # Where the density is zero, what is reported need not be a number.
            values = np.where(weights[:, None] > 0, values, 0.0)
        self._rows, self._weights = np.ascontiguousarray(values.T, float), weights / weights.sum()
        # An end's error is that of its tail's share, times its slope from half of that to twice.
        near = np.array([tail, 0.5 * tail, min(2.0 * tail, 0.5)])
        self._shares = np.column_stack([near, 1.0 - near]).ravel()
        self._span = tail * math.log(near[2] / near[1])

    @cached_property
    def ordered(self) -> Array:
        """The sorted values, (terms, draws)."""
        return np.sort(self._rows)

    def quantiles(self, shares: Sequence[float] | Array) -> Array:
        """The weighted quantiles, (shares, terms)."""
        if self._is_even:
            return order_statistics(self.ordered.T, shares)
        return weighted_quantiles(self._rows.T, self._weights, shares)

    @cached_property
    def _ends(self) -> Array:
        """The quantiles (6, terms) at the interval's ends, and at half and twice its tail share."""
        return self.quantiles(self._shares)

    @cached_property
    def slopes(self) -> Array:
        """(2, terms): how fast each end moves with the share beyond it."""
        return self._slopes(self._ends)

    def _slopes(self, ends: Array) -> Array:
        return np.abs(ends[4:] - ends[2:4]) / self._span

    @cached_property
    def _sums(self) -> tuple[Array, Array, Array]:
        """The means, and the totals and blocks of ``block_sums``."""
        means = self._rows @ self._weights
        return means, *_block_sums(self._rows, self._weights, means, self._ends, self._blocks)

    @np.errstate(all="ignore")
    def figures(self, control: Control | None = None) -> Figures:
        """The figures and their errors. A constant has an sd of 0, and an overflow one of NaN."""
        means, totals, blocks = self._sums
        variances, ends = totals[:, SD], self._ends
        is_constant = variances <= (1e-13 * means) ** 2
        blocks = blocks[:, :4].copy()
        blocks[:, LOWER:] *= self.slopes.T[:, :, None]
        uncontrolled = _error_of_sum(blocks[:, LOWER:]).T
        if control is not None and (has := (control.sds > 0) & ~is_constant).any():
            rows, weights = self._of_control(control)
            ends, drawn, scores, ratios = self._controlled(control, rows, weights, self._shares)
            sums, noise = _block_sums(rows, weights, means, drawn, self._blocks)
            excess = np.where(has, sums[:, MEAN] + means - control.means, 0.0)
            known = control.sds**2 + (control.means - means) ** 2
            variances = variances - has * (sums[:, SD] - known) - excess**2
            means = means - excess
            densities = np.exp(-0.5 * scores[:2] ** 2) / math.sqrt(2.0 * math.pi)
            noise[:, LOWER:4] *= (ratios[:2] * control.sds / densities).T[:, :, None]
            blocks[:, LOWER:] = self._sums[2][:, LOWER:4] * self._slopes(ends).T[:, :, None]
            blocks[has] -= noise[has, :4]
        sds = np.sqrt(np.where((variances > 0) & (variances < math.inf), variances, math.nan))
        errors = _error_of_sum(blocks).T
        errors[SD] /= 2.0 * sds
        sds[is_constant], errors[:, is_constant] = 0.0, 0.0
        return Figures(np.array([means, sds, *ends[:2]]), errors, uncontrolled=uncontrolled)

    @np.errstate(all="ignore")
    def controlled_quantiles(self, control: Control, shares: Sequence[float]) -> Array:
        """Quantiles corrected by the control variate as in ``figures``, within the range of the
        draws.
        """
        every = np.append(self._shares, shares)
        found = self._controlled(control, *self._of_control(control), every)[0][-len(shares) :]
        possible = self._rows if self._is_even else self._rows[:, self._weights > 0]
        return found.clip(possible.min(axis=1), possible.max(axis=1))

    def _of_control(self, control: Control) -> tuple[Array, Array]:
        rows = self._rows if control.values is None else np.ascontiguousarray(control.values.T)
        return rows, control.weights / control.weights.sum()

    def _controlled(
        self, control: Control, rows: Array, weights: Array, shares: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Quantiles, less the error that the control's draws of the same ranks are known to have.

        With those draws, their exact normal scores, and how far a quantile moves for each unit of
        its control. The ``shares`` begin with those of ``_ends``.
        """
        found = drawn = self._ends if shares is self._shares else self.quantiles(shares)
        ways, n = np.where(shares <= 0.5, 1.0, -1.0), len(weights)

        def beyond(values: Array, weights: Array, places: Array) -> Array:
            masses = np.empty(places.shape)
            masses_beyond(values, weights, np.ascontiguousarray(places), ways, masses)
            return masses

        if rows is not self._rows:
            counts = beyond(self._rows, np.ones(n), found).astype(int).clip(1)
            drawn = np.sort(rows)[
                np.arange(len(rows)), np.where(ways > 0, counts.T - 1, -counts.T).T
            ]
        # A quantile is a draw, and so has a little more than its share beyond it.
        tails = np.minimum(shares, 1.0 - shares)[:, None] / beyond(self._rows, self._weights, found)
        tails = np.fmin(tails * beyond(rows, weights, drawn), 1.0 - 1e-16).clip(1e-20)
        scores, slopes = ways[:, None] * _normal_quantiles(tails), self._slopes(drawn[:6])
        ratios = np.where(slopes > 0, self.slopes / slopes, 1.0)[(ways < 0).astype(int)]
        ratios[~((np.abs(scores) < _FARTHEST_CONTROL) & (control.sds > 0))] = 0.0
        moved = found + ratios * (control.means + control.sds * scores - drawn)
        return moved, drawn, scores, ratios

    @np.errstate(all="ignore")
    def unseen_tails(self, scales: Array, is_bounded: Callable[[int], bool]) -> tuple[Array, Array]:
        """What each mean and sd would gain if the tails went on as they began, as (2, terms); and
        the Pareto k of each value's squares. An sd counts as its entry in ``scales``.

        Draws that have yet to reach a heavy tail agree with each other, and are all wrong. Where
        terms have a Pareto tail of shape k, those beyond the largest sum to 1 / (1 − k) times it.
        """
        (means, totals, _), weights = self._sums, self._weights
        gains, shapes = np.zeros((2, len(means))), np.zeros(len(means))
        is_long = (scales > 0) & (scales < math.inf)
        if self._is_even:
            is_long &= ~(totals[:, -1] < LIGHT_KURTOSIS * totals[:, SD] ** 2)
        if not is_long.any() or np.count_nonzero(weights) < 4 * _STEADY_RANK:
            return gains, shapes
        columns, kept = np.flatnonzero(is_long), tail_size(len(weights)) + 1
        if self._is_even:
            far = np.hstack([self.ordered[columns, :kept], self.ordered[columns, -kept:]])
            terms = (far - means[columns, None]) ** 2 * weights[0]
        else:
            terms = (self._rows[columns] - means[columns, None]) ** 2 * weights
        terms.partition(-kept)
        terms = np.sort(terms[:, -kept:]) / scales[columns, None] ** 2
        # An infinite k is of a few tied values, which have no tail.
        k = np.nan_to_num(tail_shapes(terms), posinf=0.0).clip(0.0)
        for at in np.flatnonzero(k > BOUNDED_K):
            k[at] = BOUNDED_K if is_bounded(int(columns[at])) else k[at]
        steady = terms[:, -_STEADY_RANK]
        gains[:, columns] = [np.sqrt(steady * (weights @ weights)), 0.5 * steady]
        gains[:, columns] *= tail_factors(k) * np.sqrt(totals[columns, SD])
        shapes[columns] = np.minimum(k, _HEAVIEST_K)
        return gains, shapes


def tail_factors(k: Array, samples: Array | float = 1.0) -> Array:
    """The factors (2, terms) by which the unseen tails of a mean and an sd grow with the squares'
    Pareto k, and shrink as ``samples`` of equal size are pooled.
    """
    ks = np.minimum([0.5 * k, k], _HEAVIEST_K)
    return (_STEADY_RANK * samples) ** ks / ((1.0 - ks) * samples)


def _block_sums(
    rows: Array, weights: Array, centres: Array, ends: Array, count: int = BLOCKS
) -> tuple[Array, Array]:
    totals, blocks = np.empty((len(rows), SUMS)), np.empty((len(rows), SUMS, count))
    block_sums(rows, weights, np.column_stack([centres, *ends[:2]]), totals, blocks)
    return totals, blocks


def _error_of_sum(blocks: Array) -> Array:
    """The standard error of a sum of independent, centred terms along the last axis."""
    return np.sqrt(np.vecdot(blocks, blocks) * blocks.shape[-1] / (blocks.shape[-1] - 1))


def _normal_quantiles(shares: Array) -> Array:
    """The standard normal's quantiles, without SciPy, which is slow to import."""
    return np.reshape(list(map(NormalDist().inv_cdf, shares.ravel().tolist())), shares.shape)


def summarise(
    values: Array, weights: Array | None = None, control: Control | None = None
) -> Figures:
    return WeightedDraws(values, weights).figures(control)


def mean_with_error(rows: Array) -> tuple[Array, Array]:
    """The mean of each row of equally weighted draws, and its standard error."""
    weights, zeros = np.full(rows.shape[1], 1.0 / rows.shape[1]), np.zeros((3, len(rows)))
    totals, blocks = _block_sums(np.ascontiguousarray(rows, float), weights, zeros[0], zeros)
    return totals[:, MEAN], _error_of_sum(blocks[:, MEAN])


def errors_to_allow(count: int) -> float:
    """The number of standard errors that bounds ``count`` figures at once, but for the chance
    ``RISK``.
    """
    return -NormalDist().inv_cdf(0.5 * RISK / count)


def as_numbers(values: Array, weights: Array | None) -> tuple[Array, Indices]:
    """The values with each NaN or ∞ replaced by its column's mean, and the columns in which those
    have more than negligible weight.
    """
    if (finite := np.isfinite(values)).all():
        return values, _NO_COLUMNS
    shares = np.full(len(values), 1.0 / len(values)) if weights is None else weights
    means = shares @ np.where(finite, values, 0.0) / (shares @ finite).clip(1e-300)
    return np.where(finite, values, means), np.flatnonzero(shares @ ~finite > UNDEFINED_SHARE)


def assess(
    target: Target,
    points: Array,
    values: Array,
    weights: Array | None,
    undefined: Indices,
    guard: Guard | None,
    control: Control | None = None,
    blocks: int = BLOCKS,
) -> Figures:
    """``summarise``, with errors that allow for what the draws have not seen.

    ``values`` and ``undefined`` are from ``as_numbers``. Importance draws come with a ``control``.
    """
    draws = WeightedDraws(values, weights, blocks=blocks)
    figures, steps = draws.figures(control), target.steps(values)
    if steps is not None:
        # The errors of a rare event must not vanish with it, so allow for one more than was seen.
        share = 1.0 / len(values) if weights is None else float(weights @ weights)
        step, sds = np.where(np.isfinite(steps), steps, 0.0), figures.values[SD]
        unseen = [step * share, np.sqrt(sds**2 + step**2 * share) - sds]
        figures.standard_errors[:LOWER] = np.hypot(figures.standard_errors[:LOWER], unseen)
    if len(undefined):
        steps = np.zeros(values.shape[1]) if steps is None else steps
        steps[undefined] = np.inf
    figures = figures._replace(steps=steps, undefined=undefined)
    if target.log_concave:
        return figures
    means, proposed = figures.values[MEAN], control is not None
    beyond = guard.variance_missed(points, weights, means, proposed) if guard else 0.0
    return _with_unseen_tails(figures, draws, beyond, target.is_bounded)


@np.errstate(all="ignore")
def _with_unseen_tails(
    figures: Figures, draws: WeightedDraws, beyond: Array | float, is_bounded: Callable[[int], bool]
) -> Figures:
    """Add to the errors the extrapolated tails, and the variance known to lie ``beyond``."""
    per_sd = figures._in_sds(np.ones_like(figures.values))[SD]
    gains, shapes = draws.unseen_tails(1.0 / per_sd, is_bounded)
    errors = figures.standard_errors.copy()
    errors[:LOWER] = np.hypot(errors[:LOWER], gains)
    # That is a bias, of half as much in the sd. A bound is two standard errors or more.
    errors[SD] = np.hypot(errors[SD], 0.25 * per_sd * beyond)
    far = np.nan_to_num(beyond * per_sd**2)
    heaviest, farthest = ((float(each.max()), int(each.argmax())) for each in (shapes, far))
    return figures._replace(standard_errors=errors, heaviest=heaviest, farthest=farthest)


def standard_error(replicates: Array) -> Array:
    """The standard error of the mean of replicates, which stand along the first axis."""
    return replicates.std(axis=0, ddof=1) / math.sqrt(len(replicates))

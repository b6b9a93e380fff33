"""A table's posterior summaries: draw until each row is within the limits, or say which are not.

Each round of draws gives its own figures, with standard errors from the spread between its blocks.
Those are pooled and the draws dropped, so that memory does not grow with their number.
"""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fisher.algorithms.monte_carlo_error import (
    Control,
    WeightedDraws,
    errors_to_allow,
    mean_with_error,
    tail_factors,
)
from fisher.results.draws.rounds import MOST_DRAWS, USUAL_DRAWS
from fisher.results.intervals import tails
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.support.threads import spread
from fisher.support.thresholds import LIMITS

FIGURES = MEAN, SD, LOWER, UPPER, MEDIAN, POSITIVE = range(6)
NAMES = ("mean", "sd", "lower", "upper", "median", "p_positive")
# A row is finished when it is within the limits but for the verdict's risk, or in a long table when
# so many standard errors are. If the draws end first, it is named unless the second number are.
_AIM, _ENOUGH = 4.0, 2.0
# Where each row is judged by itself, this share may miss the aim rather than cost a further round.
_STRAGGLERS = 0.002
# A moment of a long-tailed quantity is no estimate at all if it may be off by so many limits.
_ADRIFT = 3.0
# Beyond the usual draws, a table may compute so many values.
_MOST_CELLS = 2**29
# So many are computed at once: as the CPU's cache holds, or more where they share their work.
_PIECE_CELLS, _SHARED_CELLS = 2**18, 2**22
# A round with fewer draws is too short to judge a tail by itself.
_SHORT = 2**11
# Standard normals serve as a control variate where they explain this share of the variance.
_NEARLY_LINEAR = 0.98
_LIMITS = LIMITS[[0, 1, 2, 2], None]
# Why a row's draws ended: it needs more than any table may have, this table has done all the work
# that it may, or the fit gave no more.
HOPELESS, TOO_MANY_ROWS, NO_MORE = range(3)
UNBOUNDED = (-np.inf, np.inf)

R = TypeVar("R")


class Values(NamedTuple):
    """The draws of some quantities, as quantities × draws. ``normals`` are as in a ``Round``.

    If the values have noise of their own, ``means`` and perhaps ``variances`` are their exact
    moments given each posterior draw. With both, there may be many values to each such draw.
    """

    draws: Array
    means: Array | None = None
    normals: Array | None = None
    variances: Array | None = None


class Summaries(NamedTuple):
    """The posterior summaries of some quantities, with their Monte Carlo errors.

    ``figures`` has a row for each of NAMES and a column for each quantity. ``errors`` bound those
    of the mean, the sd and the two ends, in the quantity's units, and ``limits`` are the largest
    errors allowed. Of these four figures, ``beyond`` marks those beyond the limits, and ``precise``
    those that need no more draws. ``heavy`` marks the quantities with a moment that is NaN for its
    heavy tail. ``draws`` counts each quantity's draws, which ended for one of the ``causes`` above.
    """

    figures: Array
    errors: Array
    limits: Array
    heavy: np.ndarray
    beyond: np.ndarray
    draws: Array
    causes: Array
    precise: np.ndarray

    @classmethod
    def exact(cls, figures: Array) -> "Summaries":
        count = figures.shape[1]
        errors, limits, (draws, causes, *_) = np.zeros((3, 4, count))
        heavy = np.zeros(count, bool)
        return cls(figures, errors, limits, heavy, errors > 0, draws, causes, errors == 0)

    def taken(self, chosen: np.ndarray) -> "Summaries":
        return Summaries(*(each[..., chosen] for each in self))

    def put(self, chosen: Indices, other: "Summaries") -> None:
        """Overwrite the ``chosen`` quantities with those of ``other``."""
        for own, new in zip(self, other, strict=True):
            own[..., chosen] = new


def among(found: Summaries, present: np.ndarray) -> Summaries:
    """The summaries spread over all of a table's rows, with NaN in those not ``present``."""
    parts = []
    for part in found:
        blank = False if part.dtype == bool else np.nan
        parts.append(np.full((*part.shape[:-1], len(present)), blank))
        parts[-1][..., present] = part
    return Summaries(*parts)


def summarise_rounds(
    rounds: Iterable[tuple[R, int]],
    evaluate: Callable[[R, Indices], Values],
    count: int,
    level: float,
    *,
    cost: float = 1.0,
    threshold: float = 0.0,
    bounds: tuple[Any, Any] = UNBOUNDED,
    together: bool = False,
    known: Summaries | None = None,
    expect: Callable[[int], None] | None = None,
) -> Summaries:
    """Summarise ``count`` quantities, each made of about ``cost`` values in every draw.

    ``rounds`` come with their sizes. ``evaluate`` gives the chosen quantities in one of them.
    "Positive" is above ``threshold``. ``bounds`` are numbers, or have one for each quantity.
    Quantities are evaluated ``together`` in large numbers if they share their work. Figures that
    are ``known`` are kept unless the draws give better, and then each row is judged by itself.
    Before each round, ``expect`` is told how many quantities it has.
    """
    ranges = np.array([np.broadcast_to(each, count) for each in bounds], float)
    pool, waiting, drawn, spent = _Pool(ranges, known), np.arange(count), 0, 0.0
    tail = tails(level)[0]
    aim = min(_AIM, errors_to_allow(4 * (1 if known else max(1, count))))

    def measured(draws: R, chosen: Indices) -> _Measured:
        return _measure(evaluate(draws, chosen), tail, threshold, ranges[:, chosen])

    for draws, size in rounds if count else ():
        step = max(1, (_SHARED_CELLS if together else _PIECE_CELLS) // size)
        pieces = np.split(waiting, range(step, len(waiting), step))
        if expect:
            expect(len(waiting))
        with np.errstate(all="ignore"):
            for done, found in enumerate(spread(partial(measured, draws), pieces)):
                pool.add(pieces[done], size, found)
                progress.report(f"rows, after {drawn:,} draws,", done * step, len(waiting))
            drawn, spent = drawn + size, spent + cost * size * len(waiting)
            excess = pool.excess(aim)[:, waiting]
        # A heavy tail may yet show its end, but no budget would halve an error many times.
        hopeless = (drawn >= USUAL_DRAWS) & ~(excess <= aim / _ENOUGH * (MOST_DRAWS / drawn) ** 0.5)
        is_open = ((excess > 1) & ~hopeless).any(axis=0)
        if known and is_open.sum() <= _STRAGGLERS * count:
            is_open &= (excess > aim / _ENOUGH).any(axis=0)
        pool.causes[waiting[~is_open]] = HOPELESS
        waiting = waiting[is_open]
        if not len(waiting) or (drawn >= USUAL_DRAWS and spent > _MOST_CELLS):
            pool.causes[waiting] = TOO_MANY_ROWS
            break
    with np.errstate(all="ignore"):
        return pool.summaries(aim)


class _Measured(NamedTuple):
    """The figures of some quantities from one round of draws.

    The second of ``figures`` is the variance. After those of NAMES come the 95% width, and at each
    end the sd of a normal whose quantiles are as far apart there.

    ``errors`` are the standard errors of the first four. ``unseen`` is what the mean and the
    variance would gain beyond the farthest draws, where the squares have these Pareto ``shapes``.
    """

    figures: Array
    errors: Array
    unseen: Array
    shapes: Array
    whole: np.ndarray


class _Pool:
    def __init__(self, bounds: Array, known: Summaries | None) -> None:
        count, self._range, self._known = bounds.shape[1], bounds, known
        self.causes = np.full(count, float(NO_MORE))
        self._sizes, self._figures = np.zeros(count), np.zeros((len(NAMES) + 3, count))
        self._errors, self._unseen = np.zeros((4, count)), np.zeros((2, count))
        self._whole, self._short = np.ones(count, bool), np.zeros((4, count))

    def add(self, chosen: Indices, size: int, new: _Measured) -> None:
        self._sizes[chosen] += size
        share, old = size / self._sizes[chosen], self._figures[:, chosen]
        figures = (1 - share) * old + share * new.figures
        figures[SD] += np.where(share < 1, share * (1 - share) * (new.figures - old)[MEAN] ** 2, 0)
        self._figures[:, chosen] = figures
        self._errors[:, chosen] = np.hypot(
            (1 - share) * self._errors[:, chosen], share * new.errors
        )
        self._unseen[:, chosen] = (1 - share) * self._unseen[:, chosen] + share * new.unseen
        self._whole[chosen] &= new.whole
        if size < _SHORT:
            self._pool_tails(chosen, size, new)

    def _pool_tails(self, chosen: Indices, size: int, new: _Measured) -> None:
        """Pool the estimates of the unseen tails over short rounds.

        Where memory keeps all rounds short, each alone would make a mild tail seem endless.
        """
        scales = new.unseen / tail_factors(new.shapes)
        self._short[:, chosen] += [*scales, scales[SD] * new.shapes, np.ones(len(chosen))]
        scales, (products, rounds) = np.split(self._short[:, chosen], 2)
        pooled = scales / rounds * tail_factors(np.nan_to_num(products / scales[SD]), rounds)
        are_alike = rounds * size == self._sizes[chosen]
        self._unseen[:, chosen[are_alike]] = pooled[:, are_alike]

    def _bounds(self, multiple: float) -> Array:
        errors = self._errors.copy()
        errors[:LOWER] = np.hypot(errors[:LOWER], self._unseen)
        errors[SD] /= np.where(self._figures[SD] > 0, 2 * np.sqrt(self._figures[SD]), 1.0)
        return multiple * errors

    def _limits(self, multiple: float) -> Array:
        sds, (width, *local) = np.sqrt(self._figures[SD]), self._figures[len(NAMES) :]
        # An sd that a far tail has inflated would excuse any error, so half the width caps it.
        units = np.where((width > 0) & ~self._whole, np.fmin(sds, width / 2), sds)
        # The draws of a skewed quantity crowd at one end, where a far smaller error shows. That
        # asks more than the verdict does, so each end is held to it with a risk of its own.
        local = [x * max(1.0, multiple / errors_to_allow(1)) for x in local]
        ends = [np.where((x > 0) & ~self._whole, np.fmin(units, x), units) for x in local]
        return _LIMITS * [units, sds, *ends]

    def excess(self, multiple: float) -> Array:
        """Each figure's error bound divided by its limit. Zero for a constant or for NaN."""
        return np.fmin(self._own_excess(multiple), self._known_excess(multiple))

    def _known_excess(self, multiple: float) -> Array | float:
        known = self._known
        return np.nan if known is None else multiple / _ENOUGH * known.errors / known.limits

    def _own_excess(self, multiple: float) -> Array:
        mean, median, sds = *self._figures[[MEAN, MEDIAN]], np.sqrt(self._figures[SD])
        excess = np.nan_to_num(self._bounds(multiple) / self._limits(multiple), nan=np.inf)
        excess[LOWER:][np.isinf(self._figures[LOWER:MEDIAN])] = 0.0
        return np.where(
            np.isnan(median) | (sds <= 1e-12 * np.abs(mean)) & (sds < np.inf), 0, excess
        )

    def summaries(self, aim: float) -> Summaries:
        figures, beyond = self._figures[: len(NAMES)].copy(), self.excess(_ENOUGH) > 1
        figures[SD] = np.sqrt(figures[SD])
        ends = figures[LOWER : MEDIAN + 1]
        ends[:, self._whole] = np.rint(ends[:, self._whole])
        ends.clip(*self._range, out=ends)
        lost = (self.excess(_ENOUGH)[:2] > _ADRIFT) & (self._unseen[SD] != 0)
        lost &= np.isinf(self._range).any(axis=0)
        lost[SD] |= lost[MEAN]
        figures[:2][lost], beyond[:2][lost] = np.nan, False
        errors, limits = self._bounds(_ENOUGH), self._limits(_ENOUGH)
        if known := self._known:
            is_better = self._known_excess(_ENOUGH) < self._own_excess(_ENOUGH)
            for own, kept in zip((figures[:4], errors, limits), known, strict=False):
                np.copyto(own, kept[:4], where=is_better)
        precise = self.excess(aim) <= 1
        return Summaries(
            figures, errors, limits, lost[SD], beyond, self._sizes, self.causes, precise
        )


def _measure(values: Values, tail: float, threshold: float, bounds: Array) -> _Measured:
    draws, given, normals, variances = values
    sample = WeightedDraws(draws.T, None, tail)
    found, ordered = sample.figures(), sample.ordered
    (mean, sds, *ends), errors = found.values, found.standard_errors
    median, low, high = sample.quantiles([0.5, 0.025, 0.975])
    quantiles = np.array([*ends, median, high - low])
    quantiles[:, np.isnan(ordered[:, -1])] = np.nan
    probes = ordered[:, :: max(1, draws.shape[1] // 16)]
    whole = (probes == np.rint(probes)).all(axis=1) & (np.abs(probes).max(axis=1) < 2**52)
    # Of a yes or no, the mean fixes the sd.
    binary = whole & (ordered[:, -1] - ordered[:, 0] <= 1)
    is_bounded = np.isfinite(bounds[1] - bounds[0])
    scales = sds * ~binary * (variances is None)
    unseen, shapes = sample.unseen_tails(scales, is_bounded.item)
    # Values that overflow have a tail with no end in sight.
    unseen[:, np.isnan(sds)] = np.inf
    # Variances pool, and sds do not.
    variance, errors[SD], unseen[SD] = sds**2, 2 * sds * errors[SD], 2 * sds * unseen[SD]
    if given is not None:
        mean, errors[MEAN] = mean_with_error(given)
        if variances is not None:
            squares = variances + (given - mean[:, None]) ** 2
        else:
            squares = (draws - mean[:, None]) ** 2
            # The noise has the mean zero. This multiple of it evens out the squares at the two
            # whole numbers around the mean, so a rare count's variance needs no more draws than
            # its mean.
            squares[whole] -= (1 - 2 * (mean[whole, None] % 1)) * (draws[whole] - given[whole])
        variance, errors[SD] = mean_with_error(squares)
    errors[SD, binary] = 0.0

    # Between two whole numbers an end may flip for ever, so its share is judged as a normal's is.
    density = NormalDist().pdf(NormalDist().inv_cdf(tail))
    local = sample.slopes * density
    errors[LOWER:] *= np.where(whole, np.fmin(np.sqrt(variance) / local, 1.0), 1.0)
    if tail * draws.shape[1] < 2:
        errors[LOWER:] = np.where(whole, 0.0, np.sqrt(variance))
    if normals is not None and given is None:
        linear = (draws @ normals / len(normals)) @ normals.T
        # One that is far from linear gets no control, as that might take an end out of its range.
        if (nearly := ~whole & (linear.var(axis=1) > _NEARLY_LINEAR * variance)).any():
            own = linear.std(axis=1) * nearly
            control = Control(linear.T, np.ones(len(normals)), np.zeros(len(own)), own)
            moved = sample.controlled_quantiles(control, [tail, 1 - tail, 0.5])
            quantiles[:3, nearly] = moved[:, nearly]
    positive = np.count_nonzero(draws > threshold, axis=1) / draws.shape[1]
    positive[np.isnan(quantiles[2])] = np.nan
    figures = [mean, variance, *quantiles[:3], positive, quantiles[3], *local]
    return _Measured(np.array(figures), errors, unseen, shapes, whole)

"""What follows from a likelihood's distribution function: medians, and areas under its curve."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fisher.model.likelihoods.censoring import Censored
from fisher.model.likelihoods.likelihood import Likelihood, Row
from fisher.model.likelihoods.truncation import Truncated
from fisher.model.likelihoods.zeros import ZeroInflated
from fisher.support.arrays import Array

LOG_HALF = float(np.log(0.5))
# Gauss's rule on (0, 1), and Lobatto's of the same degree, whose error has the other sign.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_GAUSS = 0.5 * (1.0 + _ROOTS), 0.5 * _WEIGHTS
_LOBATTO = (
    0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9]),
    np.array([1, 5, 5, 1]) / 12,
)
# The error of an area, as a share of it or of the time that is lost; and the most panels added.
_AREA_ERROR, _MOST_SPLITS = 1e-4, 100
# Slopes are differences of nearby roots, so those must be far finer than any table.
_ROOT_ERROR, _MOST_STEPS, _FARTHEST = 1e-10, 100, 700.0


@runtime_checkable
class Exact(Protocol):
    """A likelihood with closed forms for its survival curve's area and its quantiles."""

    def area(self, row: Row, start: Any, end: Any, *values: Array) -> Array: ...

    def time_at(self, row: Row, log_survival: Any, *values: Array) -> Array: ...


class Lifetimes:
    """The survival distributions of some rows, given that they are alive at ``start``.

    ``arguments`` are the likelihood's, in each draw.

    A time is a number, rows × 1 or rows × draws.
    """

    def __init__(
        self, likelihood: Likelihood, row: Row, arguments: Sequence[Array], start: Any = None
    ) -> None:
        self._likelihood = likelihood.base if isinstance(likelihood, Censored) else likelihood
        self._row, self._arguments, self._is_given = row, arguments, start is not None
        self._shape = np.broadcast_shapes(*map(np.shape, arguments))
        lowest, highest = likelihood.response.bounds
        self._lowest = lowest if row.lb is None else np.maximum(row.lb, lowest)
        self._highest = highest if row.ub is None else np.minimum(row.ub, highest)
        self.start = lowest if start is None else start

    def _at(self, time: Any) -> Row:
        time = np.floor(time) if self._likelihood.response.discrete else time
        return self._row.at(
            np.clip(time + np.zeros((self._shape[0], 1)), self._lowest, self._highest)
        )

    def _above(self, time: Any) -> Array:
        above = self._likelihood.log_survival(self._at(time), *self._arguments)
        return above if self._row.lb is None else np.where(time < self._lowest, 0.0, above)

    @cached_property
    def _above_start(self) -> Any:
        return self._above(self.start) if self._is_given else 0.0

    def log_survival(self, time: Any) -> Array:
        return np.minimum(self._above(np.maximum(time, self.start)) - self._above_start, 0.0)

    def hazard(self, time: Any) -> Array:
        hazard = self._likelihood.hazard(self._at(time), *self._arguments)
        return np.where((time < self.start) | (time < self._lowest), 0.0, hazard)

    def mean(self) -> Array:
        likelihood, arguments = self._likelihood, self._arguments
        if not self._is_given:
            return likelihood.expected(self._row, *arguments)
        if isinstance(likelihood, ZeroInflated):  # A row that is above a time is no zero.
            likelihood, arguments = likelihood.base, arguments[:-1]
        if not isinstance(likelihood, Truncated):
            return likelihood.mean_within(self._at(self.start), None, *arguments)
        least = np.maximum(self._lowest, self._at(self.start).y + likelihood.response.discrete)
        return likelihood.expected(Row(**vars(self._row) | {"lb": least}), *arguments)

    def area(self, end: Any, edges: Array) -> Array:
        """The area under the survival curve from the start to ``end``, by panels at ``edges``."""
        total, end = np.zeros(self._shape), np.maximum(end, self.start)
        if isinstance(self._likelihood, Exact):
            start = self.start + 0.0 * end
            return self._likelihood.area(self._row, start, end, *self._arguments)
        for panel in pairwise(edges):
            if np.any(np.less(*(ends := [np.clip(x, self.start, end) for x in panel]))):
                total += self._panel(ends[0], ends[1], _GAUSS)
        return total

    def _panel(self, low: Any, high: Any, rule: tuple[Array, Array]) -> Array:
        heights = (
            weight * np.exp(self.log_survival(low + place * (high - low)))
            for place, weight in zip(*rule, strict=True)
        )
        return (high - low) * sum(heights)

    def edges(self, end: float) -> Array:
        """The panels' edges for ``area`` up to ``end``, as fine as these rows and draws need."""
        first = float(np.min(self.start))
        if isinstance(self._likelihood, Exact):
            return np.array([first, end])

        def measured(low: float, high: float) -> tuple[Array, Array]:
            ends = np.maximum(low, self.start), np.maximum(high, self.start)
            area = self._panel(*ends, _GAUSS)
            return area, np.abs(area - self._panel(*ends, _LOBATTO))

        panels = {pair: measured(*pair) for pair in pairwise([first, max(first, end)])}
        for _ in range(_MOST_SPLITS):
            total = sum(area for area, _ in panels.values())
            # Where few die, what matters is the little time that they lose.
            units = np.minimum(total, np.abs(end - self.start - total) + 1e-9 * total) + 1e-300
            errors = {pair: np.nan_to_num(own[1] / units).max() for pair, own in panels.items()}
            low, high = max(errors, key=errors.__getitem__)
            if errors[low, high] <= _AREA_ERROR:
                break
            del panels[low, high]
            # A hazard may be infinite at the start, which a far shorter first panel closes in on.
            middle = low + (high - low) * (0.2 if low == first else 0.5)
            panels |= {pair: measured(*pair) for pair in pairwise((low, middle, high))}
        return np.unique(list(panels))

    def time_at(self, log_survival: Any) -> Array:
        """The first time at which the log of the survival curve is at most ``log_survival``."""
        likelihood, low, high = (
            self._likelihood,
            np.maximum(self._lowest, self.start),
            self._highest,
        )
        if isinstance(likelihood, Exact):
            return likelihood.time_at(self._row, log_survival + self._above_start, *self._arguments)
        if likelihood.response.discrete:
            return self._count_at(log_survival, np.floor(low))

        def time(u: Array) -> Array:
            if np.all(np.isfinite(low)):
                finite = np.all(np.isfinite(high))
                return low + ((high - low) / (1.0 + np.exp(-u)) if finite else np.exp(u))
            if np.all(np.isfinite(high)):
                return high - np.exp(-u)
            return self._arguments[0] + np.sinh(u)

        def gap(u: Array) -> Array:
            """The log cumulative hazard less the wanted one, which is nearly linear in u."""
            ratio = np.nan_to_num(self.log_survival(time(u)) / log_survival, nan=1.0)
            return np.log(np.clip(ratio, 1e-30, 1e30))

        is_open = np.ones(self._shape, bool)
        if np.all(np.isfinite(low)):  # Zeros may have half of the chance.
            is_open &= ~(self.log_survival(low) <= log_survival)
        found = np.where(is_open, time(_root(gap, is_open)), low)
        return np.where(np.isnan(self._arguments[0]), np.nan, found)

    def mixture_median(self, shares: Array, guess: float) -> Array:
        """In each draw, the time at which the rows' survival curves, weighted by these ``shares``,
        average ½. The search begins at the ``guess``. Time must be continuous and have a start.
        """
        span = guess - self.start if self.start < guess < np.inf else 1.0

        def time(u: Array) -> Array:
            # The first step is short, as the guess is near, and later ones reach any time.
            return self.start + span * np.exp(0.25 * np.sinh(u.clip(-32.0, 32.0) / 4))

        def gap(u: Array) -> Array:
            alive = shares @ np.exp(self.log_survival(time(u)))
            return np.log(np.log(alive.clip(1e-300, 1 - 1e-16)) / LOG_HALF)

        found = time(_root(gap, np.ones(self._shape[1], bool)))
        return np.where(np.isnan(self._arguments[0]).any(axis=0), np.nan, found)

    def _count_at(self, log_survival: Any, least: Any) -> Array:
        low = np.broadcast_to(least - 1.0, self._shape)
        high, step = np.full(self._shape, np.inf), 1.0
        while np.any(is_open := high - low > np.maximum(1.0, 1e-12 * low)) and step < 1e150:
            trial = np.where(np.isinf(high), low + step, np.floor(0.5 * (low + high)))
            is_past = ~(self.log_survival(trial) > log_survival)
            low = np.where(is_open & ~is_past, trial, low)
            high, step = np.where(is_open & is_past, trial, high), 2.0 * step
        return high


def _root(rising: Callable[[Array], Array], wanted: np.ndarray) -> Array:
    """The root of a rising function, in each ``wanted`` entry of an array at once.

    It uses Chandrupatla's method, which bisects where the function jumps.
    """
    a = b = np.zeros(wanted.shape)
    at_a = at_b = rising(a)
    step = 4.0
    while np.any(is_open := wanted & (at_a * at_b > 0) & (np.abs(a) < _FARTHEST)):
        b, at_b = np.where(is_open, a, b), np.where(is_open, at_a, at_b)
        a = np.clip(a - is_open * step * np.sign(at_a), -_FARTHEST, _FARTHEST)
        at_a, step = rising(a), 2.0 * step
    wanted, share = wanted & (at_a * at_b < 0), np.full(a.shape, 0.5)
    for _ in range(_MOST_STEPS):
        wanted = wanted & (np.abs(a - b) > _ROOT_ERROR) & (np.abs(at_a) > _ROOT_ERROR)
        if not wanted.any():
            break
        new = np.where(wanted, a + share * (b - a), a)
        at_new = rising(new)
        stays = ~wanted | (at_new * at_a > 0)
        c, at_c = np.where(stays, a, b), np.where(stays, at_a, at_b)
        a, at_a, b, at_b = new, at_new, np.where(stays, b, a), np.where(stays, at_b, at_a)
        place, height = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        is_smooth = (height**2 < place) & ((1.0 - height) ** 2 < 1.0 - place)
        quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        quadratic += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        least = 0.4 * _ROOT_ERROR / np.abs(b - a)
        share = np.clip(np.where(is_smooth, quadratic, 0.5), least, 1.0 - least)
    return np.where(np.abs(at_a) <= np.abs(at_b), a, b)

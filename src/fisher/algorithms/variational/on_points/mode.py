"""Finding a target's mode and scales from its score alone, whatever its units.

There is no log density, so the line searches here find a zero of the slope.
"""

from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fisher.support.arrays import Array
from fisher.support.quasi_newton import Iterate, bfgs

# A score that is NaN or infinite where a search has gone too far.
Slope = Callable[[Array], Array]

_ROUNDS = 8
_FARTHEST = 1e30


class RoughMode(NamedTuple):
    """``curvature`` is the secant of −∇ log π across ± ``widths``, in units of the widths."""

    centre: Array
    widths: Array
    curvature: Array


def find_peak(score: Slope, origin: Array) -> RoughMode | None:
    """A point within about an sd of a mode, or None if the search finds none."""
    peak = measure(score, origin, np.ones(len(origin)))
    for attempt in range(_ROUNDS):
        centre = peak.centre
        if attempt:
            # Sharp ridges along the axes stall quasi-Newton steps; a search on each axis does not.
            for axis in np.diag(peak.widths):
                centre = centre + _line_search(score, centre, axis) * axis
            peak = measure(score, centre, peak.widths)
        centre = _climb(score, centre, peak.widths)
        if not np.abs(centre).max() < _FARTHEST:
            return None
        before, peak = peak, measure(score, centre, peak.widths)
        # Scales that have settled were measured on the peak, and not from afar.
        settled = np.abs(np.log(peak.widths / before.widths)).max() < 2.0
        if settled and np.abs(peak.widths * score(centre[None])).max() < 0.5:
            return peak
    return None


def measure(score: Slope, centre: Array, guess: Array) -> RoughMode:
    """On each axis, the distance w at which the slope has fallen by nearly 1 / w: a normal's sd.

    A proper tail falls faster than 1 / w, so a w far out in a heavy one is never accepted.
    """
    d = len(centre)
    widths, falls = guess.copy(), np.zeros((d, d))
    low, high, pending = np.zeros(d), np.full(d, np.inf), np.arange(d)
    for _ in range(60):
        offsets = np.diag(widths)[pending]
        left, right = np.split(score(np.vstack([centre - offsets, centre + offsets])), 2)
        falls[pending] = 0.5 * (left - right)
        ratios = np.nan_to_num(np.diag(falls) * widths, nan=np.inf)
        low, high = np.where(ratios < 0.5, widths, low), np.where(ratios > 1.0, widths, high)
        pending = np.flatnonzero(((ratios < 0.5) | (ratios > 1.0)) & (high > 1.2 * low))
        pending = pending[widths[pending] < _FARTHEST]
        if not len(pending):
            break
        proposals = widths / np.sqrt(np.clip(ratios / 0.9, 1e-2, 1e4))
        bracketed = (low > 0.0) & (high < np.inf)
        widths[pending] = np.where(bracketed, np.sqrt(low * high), proposals)[pending]
    return RoughMode(
        centre, np.where(np.isfinite(ratios) & (ratios < 1e300), widths, low), falls * widths
    )


def _climb(score: Slope, point: Array, widths: Array) -> Array:
    """BFGS in units of the widths."""

    def search(here: Iterate, direction: Array) -> Iterate | None:
        move = _line_search(score, here.state, widths * direction) * direction
        reached = here.state + widths * move
        slope = widths * score(reached[None])[0]
        moved = move.any() and np.isfinite(slope).all()
        return Iterate(here.place + move, slope, reached) if moved else None

    first = Iterate(np.zeros(len(point)), widths * score(point[None])[0], point)
    iterates = islice(bfgs(first, np.eye(len(point)), search, 1e-3), 20 + 2 * len(point))
    return np.asarray([first, *iterates][-1].state)


def _line_search(score: Slope, point: Array, direction: Array) -> float:
    """The multiple of ``direction`` at which the log density stops rising."""

    @cache
    def slope(distance: float) -> float:
        return float(score((point + distance * direction)[None])[0] @ direction)

    if not 0.0 < abs(slope(0.0)) < np.inf:
        return 0.0
    sign = np.sign(slope(0.0))

    def rise(distance: float) -> float:
        # Clipped, so that an overflow reads as "too far" and does not mislead the interpolation.
        ratio = slope(sign * distance) / slope(0.0)
        return float(np.clip(ratio, -1e3, 1e3)) if np.isfinite(ratio) else -1e3

    near, far = 0.0, 1.0
    while rise(far) > 0.0:
        if far > _FARTHEST:
            return sign * far
        near, far = far, 4.0 * far
    return sign * brentq(rise, near, far, xtol=1e-30, rtol=1e-3, disp=False)

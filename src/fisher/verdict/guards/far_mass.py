"""The check for far mass: posterior mass in a coordinate's tail that the draws have not reached.

Draws that miss a funnel, or the arm where an sd vanishes, agree with each other and are all wrong.
So a few densities look far out along each margin. Where they find more than a normal would have, a
walk follows the ridge, and measures that margin with no help from the draws.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fisher.support.arrays import Array, Indices
from fisher.support.optimise.ridges import RADIUS, STATIONS, follow, stencil
from fisher.support.thresholds import (
    ABOVE_THE_DRAWS,
    FIRST_LOOK,
    LEAP,
    MOST_DRIFT,
    NEGLIGIBLE_VARIANCE,
    SEEN_DRAWS,
    SUSPECT_VARIANCE,
    WELL_SEEN_DRAWS,
)
from fisher.targets.exemptions import Exemptions
from fisher.targets.protocols import Target
from fisher.verdict.guards.landscape import Landscape
from fisher.verdict.guards.straight_walks import StraightWalks, from_draws

# In sds of the margin: farther looks, which only the last few margins get.
_FARTHER, _LAST_FEW = np.array([8.0, 13.0, 20.0]), 8
# A step of a walk takes 2d gradients. At least two walks are made.
_WALKS_TIMES_D = 64
_MOST_PLACES = 12
# In sds. Between stations a density is taken to be exponential, and far beyond this a power law.
_POWER_LAW_BEYOND = 20.0
# In sds: where the reported values are watched for a leap. By the last two they are at any bounds.
_LEAP_DISTANCES = np.array([10.0, 30.0, 100.0, 300.0, 1e3, 1e4])
# In sds. A value that levels off farther out than this is an exponential that has been clipped.
_OVERFLOWED = 1e20


class _MarginStation(NamedTuple):
    """One stop of a walk: the marginal log density there, the reported values' conditional means
    and variances, and the normal fitted to the other coordinates.
    """

    height: float
    means: Array
    variances: Array
    centre: Array
    axes: Array


class FarMass:
    """The check for mass that draws around this normal miss. Nothing is evaluated until needed."""

    def __init__(self, target: Target, mean: Array, root: Array) -> None:
        self._target, self._mean, self._root = target, mean, root
        # Without an exact density, only draws know where the middle is.
        self._is_centred = target.has_density
        self._straight: StraightWalks | None = None

    def variance_missed(
        self, points: Array, weights: Array | None, means: Array, proposed: bool = False
    ) -> Array:
        """The part of each reported value's variance that lies where these draws are too few.

        They may have been ``proposed`` about this guard's normal.
        """
        on_ridges = self._missed_on_ridges(points, weights, means)
        # Along a straight line a bound on the density drifts, and nothing would correct it.
        if not (self._target.has_density and len(self._margins)):
            return on_ridges
        if self._straight is None:
            around = self._target, self._margins, self._mean, self._root
            self._straight = (
                StraightWalks(*around) if proposed else from_draws(*around, points, weights)
            )
        return np.maximum(on_ridges, self._straight.variance_beyond(points, proposed))

    def _missed_on_ridges(self, points: Array, weights: Array | None, means: Array) -> Array:
        """The variance that the walks along ridges find and the draws lack.

        The stretches that draws have seen well give a walk's heights their scale.

        An inexact density drifts, so there it is the last such stretch alone.
        """
        weights = np.full(len(points), 1.0 / len(points)) if weights is None else weights
        self.centre_on(points, weights)
        missed: dict[int, Array] = {}
        for (j, side), walk in self._walks.items():
            far = side * (points[:, j] - self._mean[j]) / np.linalg.norm(self._root[j])
            places = np.searchsorted(STATIONS[: len(walk)], far)
            seen, squares = (
                np.bincount(places, each, len(walk) + 1)[1:-1] for each in (weights, weights**2)
            )
            draws = seen**2 / squares.clip(1e-300)
            heights = np.array([[station.height] for station in walk])
            with np.errstate(all="ignore"):
                moments = [(station.means - means) ** 2 + station.variances for station in walk]
                masses = _integrals(heights)[:, 0]
                parts = _integrals(heights + np.log(np.fmax(moments, 1e-300)))
                known = max(np.flatnonzero(draws >= WELL_SEEN_DRAWS), default=0)
                ratios = seen / masses
                scale = ratios[0 if self._land.exact else known : known + 1].max()
                scale = min(scale, MOST_DRIFT * ratios[0])
                lacking = (scale - ratios).clip(0.0) / (1.0 + (draws / SEEN_DRAWS) ** 2)
                missed[j] = missed.get(j, 0.0) + np.nan_to_num(lacking[:, None] * parts).sum(axis=0)
        # Several margins may lead to the same mass.
        return np.max([np.zeros(len(means)), *missed.values()], axis=0)

    def places(self) -> list[Array]:
        """The distant regions that add most variance, each as a ``stencil`` (1 + 2d, d) of its
        normal.
        """
        return self._places if self._is_centred else []

    @cached_property
    def _places(self) -> list[Array]:
        found = []
        for walk in self._walks.values():
            for at in range(2, len(walk)):
                before, here, after = walk[at - 1], walk[at], walk[min(at + 1, len(walk) - 1)]
                along = 0.4 * (after.centre - before.centre) * (1 + (after is here))
                share = self._share(here.height, here.means, here.variances) * STATIONS[at]
                found.append((share, here.centre[None], np.vstack([here.axes, along])[None]))
        found = sorted(found, key=lambda each: -each[0])[:_MOST_PLACES]
        with np.errstate(all="ignore"):
            return [
                self._land.points(stencil(*own))[0] for x, *own in found if x > SUSPECT_VARIANCE
            ]

    def centre_on(self, points: Array, weights: Array) -> None:
        """Take the centre from the first draws, if the density is inexact."""
        if self._is_centred:
            return
        self._mean, self._is_centred = weights @ points, True
        white = np.linalg.solve(self._root, (points - self._mean).T)
        cov = (white * weights) @ white.T
        ridge = 1e-9 * max(1.0, cov.diagonal().max()) * np.eye(len(cov))
        # Upper triangular, so that the last coordinates stay free of the first ones' z.
        self._root = self._root @ np.linalg.cholesky((cov + ridge)[::-1, ::-1])[::-1, ::-1]

    @cached_property
    def _exempt(self) -> Exemptions:
        return self._target.exemptions(self._mean, self._root)

    @cached_property
    def _margins(self) -> Indices:
        return np.array(self._exempt.margins(len(self._mean)), int)

    @cached_property
    def _land(self) -> Landscape:
        return Landscape(self._target, self._mean, self._root)

    @cached_property
    def _typical(self) -> tuple[Array, Array]:
        """The reported values at the centre, and their variances if they were linear."""
        d = len(self._mean)
        values = self._target.reported(stencil(self._mean[None], self._root.T[None] / RADIUS)[0])
        return values[0], 0.25 * ((values[1 : 1 + d] - values[1 + d :]) ** 2).sum(axis=0)

    def _share(self, heights: Array | float, means: Array, variances: Array | float = 0.0) -> Array:
        """The largest share of any reported variance that a stretch one sd long holds, where the
        marginal log density is ``heights`` relative to the centre.
        """
        middle, usual = self._typical
        with np.errstate(all="ignore"):
            ratios = ((means - middle) ** 2 + variances) / np.where(usual > 0, usual, np.inf)
            largest = np.nan_to_num(ratios).max(axis=-1)
            return np.asarray(np.exp(np.minimum(heights, 0.0)) * largest / math.sqrt(2.0 * math.pi))

    @cached_property
    def _walks(self) -> dict[tuple[int, float], list[_MarginStation]]:
        """The walks along ridges, by coordinate and side, with log densities relative to the
        centre.
        """
        margins, d = self._margins, len(self._mean)
        if not len(margins) or d > self._target.effort.most_for_ridges:
            return {}
        coordinates, sides = np.repeat(margins, 2), np.tile([1.0, -1.0], len(margins))
        lines = self._root[coordinates]
        lines *= (sides / np.linalg.norm(lines, axis=1))[:, None]
        with np.errstate(all="ignore"):
            shares, heights, reaches, tilts = self._look(lines)
            stakes = self._stakes(coordinates, sides)
            shares = np.maximum(shares, _mass_beyond(FIRST_LOOK, heights) * stakes)
            count = min(np.count_nonzero(shares > SUSPECT_VARIANCE), max(2, _WALKS_TIMES_D // d))
            cornered = np.flatnonzero(np.isin(coordinates, self._exempt.cornered))
            chosen = np.argsort(-shares)[:count]
            chosen = np.append(chosen, np.setdiff1d(cornered, chosen))
            own = (each[chosen] for each in (lines, reaches, tilts, stakes))
            walks = self._walk(*own) if len(chosen) else []
        return {
            (coordinates[at], sides[at]): walk
            for at, walk in zip(chosen, walks, strict=True)
            if self._land.exact or max(station.height for station in walk) < ABOVE_THE_DRAWS
        }

    def _stakes(self, coordinates: Indices, sides: Array) -> Array:
        """For each side of a margin: the multiple of its variance by which a bounded value leaps
        far out, or 0. Only the last few margins are watched.

        Where x is far from zero, the effects at x = 0 are nearly a multiple of the slopes, and
        their correlation is ±1 to many digits. But were the slopes' sd nearly zero it could be
        anything, and a chance of one in a billion for that can outweigh the rest of its variance.
        """
        stakes, (middle, usual), d = np.zeros(len(sides)), self._typical, len(self._mean)
        last = slice(-2 * _LAST_FEW, None)
        moves = (
            np.eye(d)[coordinates[last]] * np.linalg.norm(self._root, axis=1) * sides[last, None]
        )
        points = self._mean + _LEAP_DISTANCES[:, None, None] * moves
        values = self._target.reported(points.reshape(-1, d)).reshape(*points.shape[:2], -1)
        sds = np.abs(values - middle) / np.sqrt(np.where(usual > 0, usual, np.inf))
        leaps = (sds > LEAP * _LEAP_DISTANCES[:, None, None]).any(axis=0)
        is_bounded = (np.abs(sds[-1] - sds[-2]) < 0.1 * sds[-2]) & (sds[-1] < _OVERFLOWED)
        stakes[last] = np.where(leaps & is_bounded, sds[-1] ** 2, 0.0).max(axis=1)
        return stakes

    def _look(self, lines: Array) -> tuple[Array, Array, Array, Array]:
        """Probe each line at a few far points. Returns, for each: the largest share of a variance
        that may lie along it; its log density at the first probe; the distance up to which it is
        suspect; and the slope by which an inexact density overrates it.

        Each look is from two typical points, as a scale can shrink at the centre as nowhere else.
        """
        land, (count, d) = self._land, lines.shape
        pair = np.outer([1.0, -1.0], np.random.default_rng(0).choice([-1.0, 1.0], d))[:, None]
        along = (pair * lines).sum(axis=2)
        feet = pair - along[..., None] * lines
        values, slopes = land.heights(np.hstack([pair, feet + FIRST_LOOK * lines]), slopes=True)
        levels = values[:, 0].mean() + 0.5 * along[0] ** 2
        # The ridge may lie to one side, and be wider. How the slope has changed says by how much.
        changes = slopes[:, 1:] - slopes[:, :1]
        changes -= (changes * lines).sum(axis=2, keepdims=True) * lines
        gains = (changes**2).sum(axis=2).mean(axis=0) if land.has_slopes else 2.0
        distances = np.append(FIRST_LOOK, _FARTHER)
        heights = np.full((len(distances), count), -np.inf)
        heights[0] = values[:, 1:].mean(axis=0) - levels + gains
        last = slice(-2 * _LAST_FEW, None)
        others = np.append(_FARTHER, [] if land.exact else RADIUS)[:, None, None, None]
        found = land.heights(feet[:, last] + others * lines[last])[0].mean(axis=1) - levels[last]
        heights[1:, last], tilts = found[: len(_FARTHER)], np.zeros(count)
        if not land.exact:
            # At √3 sds either side of its mean a density is equally high, even if it is skewed.
            opposite = found[-1].reshape(-1, 2)[:, ::-1].ravel()
            tilts[last] = ((found[-1] - opposite) / (2.0 * RADIUS)).clip(0.0)
            heights -= distances[:, None] * tilts
        reported = land.reported(distances[:, None, None] * lines)
        shares = np.nan_to_num(0.4 * distances[:, None] * self._share(heights, reported))
        reaches = (distances[:, None] * (shares > SUSPECT_VARIANCE)).max(axis=0)
        return shares.max(axis=0), heights[0], reaches, tilts

    def _walk(
        self, lines: Array, reaches: Array, tilts: Array, stakes: Array
    ) -> list[list[_MarginStation]]:
        walks: list[list[_MarginStation]] = [[] for _ in lines]
        m = lines.shape[1] - 1
        for far, at, (centres, axes, heights), going in follow(self._land, lines):
            heights = heights - far * tilts[at]
            values = self._land.reported(stencil(centres, axes))
            changes = (values[:, 1 : 1 + m] - values[:, 1 + m :]) / (2.0 * RADIUS)
            means, variances = values[:, 0], (changes**2).sum(axis=1)
            for each, *station in zip(at, heights, means, variances, centres, axes, strict=True):
                walks[each].append(_MarginStation(*station))
            matters = 0.25 * far * self._share(heights, means, variances) > NEGLIGIBLE_VARIANCE
            matters |= _mass_beyond(far, heights) * stakes[at] > NEGLIGIBLE_VARIANCE
            going &= matters | (far < np.where(reaches[at] > FIRST_LOOK, reaches[at], STATIONS[2]))
        return walks


def _mass_beyond(far: float, heights: Array) -> Array:
    """A rough bound on the mass beyond so many sds, where the margin has these log heights."""
    return 0.1 * far * np.exp(np.minimum(heights, 0.0))


def _integrals(logs: Array) -> Array:
    """The integrals between stations of functions with these logarithms (stations, any) there."""
    places = np.arcsinh(STATIONS[: len(logs), None] / _POWER_LAW_BEYOND)
    logs = logs + np.log(_POWER_LAW_BEYOND * np.cosh(places))
    rises = np.abs(np.diff(logs, axis=0)).clip(1e-9)
    highest = np.exp(np.maximum(logs[1:], logs[:-1]).clip(max=600.0))
    return np.diff(places, axis=0) * highest * -np.expm1(-rises) / rises

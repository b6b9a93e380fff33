"""Walks along the ridges of a posterior, which may bend and narrow far from any normal.

A walk moves one coordinate outwards. At each station a normal is fitted to all the others, and its
evidence lower bound stands for that coordinate's marginal density.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fisher.support.arrays import Array, Indices

# Two points so many sds out along each axis have a normal's second and fourth moments there.
RADIUS = math.sqrt(3.0)
# In sds of the coordinate that moves. The far ones are for a tail that a change of coordinates has
# crushed, and so stretched out in these.
STATIONS = np.array([0.0, RADIUS, 3.0, 4.2, 5.5, 7.0, 9.0, 11.5, 14.5, 18.0, 23.0, 29.0])
STATIONS = np.append(STATIONS, [40.0, 60.0, 100.0, 200.0, 500.0, 1500.0, 5000.0])
# A slice's fit ends when it could gain less than this, or could not come this near the highest.
_SETTLED, _HOPELESS, _MOST_STEPS = 0.15, 40.0, 10
# In one step: the least and the most curvature that the axes adapt to, and the most sds moved.
_FLATTEST, _STEEPEST, _LONGEST_STEP = 0.2, 25.0, 30.0
_IMPOSSIBLE = -1e30


class Terrain(Protocol):
    has_slopes: bool

    def heights(self, z: Array, slopes: bool = False) -> tuple[Array, Array]:
        """The log densities at points (..., d), and their gradients if it ``has_slopes``."""


def possible(values: Array, gradients: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Log densities and gradients in the shapes that ``Terrain.heights`` returns, with finite
    stand-ins at impossible points. The gradients are given in columns.
    """
    is_finite = np.isfinite(values + gradients.sum(axis=0))
    values = np.where(is_finite, values.clip(_IMPOSSIBLE), _IMPOSSIBLE)
    gradients = np.where(is_finite, gradients, 0.0).clip(_IMPOSSIBLE, -_IMPOSSIBLE)
    return values.reshape(shape[:-1]), gradients.T.reshape(shape)


class Slices(NamedTuple):
    """For each walk, a normal over the other coordinates: its ``centres`` (walks, d), its ``axes``
    (walks, d − 1, d), and the log of the mass there.
    """

    centres: Array
    axes: Array
    heights: Array


def stencil(centres: Array, axes: Array) -> Array:
    """Points (walks, 1 + 2 axes, d) that stand for normals: each centre, and ``RADIUS`` sds from it
    along each axis, forwards and then backwards.
    """
    zero = np.zeros((len(axes), 1, centres.shape[1]))
    return centres[:, None] + RADIUS * np.concatenate([zero, axes, -axes], axis=1)


def follow(land: Terrain, lines: Array) -> Iterator[tuple[float, Indices, Slices, np.ndarray]]:
    """Walk out from z = 0 along these unit vectors, and keep to the ridge.

    At each station it gives the distance, which walks have come so far, their slices, with heights
    that count from the first, and a mask. The caller ends a walk by clearing its entry in that.
    """
    at: Indices = np.arange(len(lines))
    tops: Array = np.full(len(lines), -np.inf)
    centres, axes, headings = 0.0 * lines, _across(lines), lines
    for far, step in zip(STATIONS, np.diff(STATIONS, prepend=0.0), strict=True):
        # Each begins where the last two point, with the last one's shape.
        found = _fit_slices(land, centres + step * headings, axes, tops.min())
        headings = (found.centres - centres) / step if step else headings
        tops, going = tops if step else found.heights, np.ones(len(at), bool)
        yield far, at, found._replace(heights=found.heights - tops), going
        centres, axes, headings, tops = (each[going] for each in (*found[:2], headings, tops))
        if not len(at := at[going]):
            return


def _across(lines: Array) -> Array:
    """Orthonormal axes (walks, d − 1, d) across these lines, close to the coordinates' own.

    Without slopes a slice can only stretch along its axes, and it is often one coordinate that
    widens or narrows. So each coordinate that a line does not move keeps an axis to itself.
    """
    pivots = np.abs(lines).argmax(axis=1)[:, None] == np.arange(d := lines.shape[1])
    normals = lines + np.copysign(pivots, lines)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reflections = np.eye(d) - 2.0 * normals[:, :, None] * normals[:, None]
    return reflections[~pivots].reshape(len(lines), d - 1, d)


def _fit_slices(land: Terrain, centres: Array, axes: Array, top: float) -> Slices:
    """Fit every slice's normal at once, from these, by Newton's steps on its evidence lower
    bound.
    """
    best = Slices(centres.copy(), axes.copy(), np.full(len(centres), -np.inf))
    at, m = np.arange(len(centres)), axes.shape[1]
    for _ in range(_MOST_STEPS):
        values, gradients = land.heights(stencil(centres, axes), slopes=True)
        up, down = values[:, 1 : 1 + m], values[:, 1 + m :]
        bends = ((2.0 * values[:, :1] - up - down) / RADIUS**2).clip(0.0)
        volumes = 0.5 * np.linalg.slogdet(axes @ axes.mT)[1]
        heights = values[:, 0] - 0.5 * bends.sum(axis=1) + volumes
        # Beside a wall the bound is very low however the normal shrinks, until it is clear of it.
        rose = (heights > best.heights[at]) | (best.heights[at] < 1e-3 * _IMPOSSIBLE)
        for kept, new in zip(best, (centres, axes, heights), strict=True):
            kept[at[rose]] = new[rose]
        slopes, curvatures = (up - down) / (2.0 * RADIUS), np.zeros((len(at), m, m))
        if land.has_slopes:
            own = gradients @ axes.mT
            slopes = own[:, 0] + (own - own[:, :1]).sum(axis=1) / (2.0 * RADIUS**2)
            curvatures = (own[:, 1 + m :] - own[:, 1 : 1 + m]) / (2.0 * RADIUS)
        diagonal = np.einsum("wii->wi", curvatures)
        np.maximum(diagonal, bends.clip(max=1e6), out=diagonal)
        sizes, turns = np.linalg.eigh(0.5 * (curvatures + curvatures.mT))
        sizes, pulls = np.abs(sizes).clip(_FLATTEST), np.einsum("wi,wij->wj", slopes, turns)
        gains = 0.5 * (pulls**2 / sizes + sizes - 1.0 - np.log(sizes)).sum(axis=1)
        steps = (pulls / sizes).clip(-_LONGEST_STEP, _LONGEST_STEP)
        moved = centres + (steps[:, None] @ turns.mT @ axes)[:, 0]
        scaled = (turns / np.sqrt(sizes.clip(max=_STEEPEST))[:, None]) @ turns.mT @ axes
        centres = np.where(rose[:, None], moved, 0.5 * (centres + best.centres[at]))
        axes = np.where(rose[:, None, None], scaled, 0.5 * (axes + best.axes[at]))
        is_done = (gains < _SETTLED) | (heights + 4.0 * gains < top - _HOPELESS)
        going = np.where(rose, ~is_done, heights < best.heights[at] - _SETTLED)
        at, centres, axes = at[going], centres[going], axes[going]
        if not len(at):
            break
    return best

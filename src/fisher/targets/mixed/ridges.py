"""Follow the posterior's ridge towards large values of each scale.

In small binary groups a larger sd can be made up for by larger coefficients, so the posterior has
a long, curved ridge. Draws around a normal leave it, and look as if there were no mass out there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fisher.support.arrays import Array

# In sds of the normal.
_DISTANCES = 2.0, 3.5, 5.0, 7.0, 10.0, 14.0
# A walk ends where the ridge holds less than this share of its scale's variance.
_NEGLIGIBLE = 0.005
# Draws cover a ridge that stays within so many sds of the straight line, and ends this near.
_WIDEST_BEND, _FARTHEST = 2.5, 7.0
# Newton's steps across the ridge, in sds, end with one this short.
_NEAR, _LONGEST_STEP, _MOST_STEPS = 0.7, 3.0, 6


class Ridges(NamedTuple):
    """``points`` (count, d) lie on the ridges. ``covered`` says if draws would reach them all."""

    points: Array
    covered: bool


def follow_ridges(
    log_density: Callable[[Array], Array],
    scales: Callable[[Array], Array],
    centre: Array,
    root: Array,
    first: int,
) -> Ridges:
    """Walk out from N(centre, root rootᵀ), along the coordinates from ``first`` on.

    ``scales`` maps points (count, d) to the values (count, scales) of those coordinates.
    """
    d, found = len(centre), []
    top, middle = log_density(centre[None])[0], scales(centre[None])[0]
    for j in range(len(middle)):
        line = root[first + j] / np.linalg.norm(root[first + j])
        across = np.linalg.svd(line[None])[2][1:] @ root.T
        along = root @ line
        sd = 0.5 * np.ptp(scales(np.array([centre - along, centre + along]))[:, j])
        bend: Array = np.zeros(d - 1)
        before = 1.0
        for distance in _DISTANCES:
            foot = centre + distance * along
            bend, height = _crest(log_density, foot, across, bend * distance / before)
            found.append(foot + bend @ across)
            deviation = (scales(found[-1][None])[0, j] - middle[j]) / sd
            mass = np.exp(min(height - top, 0.0)) * (distance - before) / np.sqrt(2.0 * np.pi)
            if not mass * deviation**2 > _NEGLIGIBLE:
                break
            if np.linalg.norm(bend) > _WIDEST_BEND or distance > _FARTHEST:
                return Ridges(np.array(found), False)
            before = distance
    return Ridges(np.array(found), True)


def _crest(
    log_density: Callable[[Array], Array], foot: Array, across: Array, bend: Array
) -> tuple[Array, float]:
    """Where in ``foot + bend @ across`` the density is highest, and the log of the mass there."""
    count = len(across)
    stencil = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    for _ in range(_MOST_STEPS):
        values = log_density(foot + (bend + stencil) @ across)
        if not np.isfinite(values).all():
            return bend, float(values.max())
        up, down = values[1:].reshape(2, count)
        slopes, curvatures = 0.5 * (up - down), np.maximum(2.0 * values[0] - up - down, 0.05)
        step = slopes / curvatures
        length = np.sqrt(step @ slopes)
        bend = bend + step * min(1.0, _LONGEST_STEP / max(length, _NEAR))
        if length < _NEAR:
            break
    return bend, float(values[0] + 0.5 * (step @ slopes - np.log(curvatures).sum()))

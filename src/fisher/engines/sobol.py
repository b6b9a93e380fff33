"""Randomised quasi-Monte Carlo points for integrals against something near a standard normal."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from fisher.arrays import Array
from fisher.kernels.elementary import to_normal

# The points are spread so widely that a standard normal's weights keep this share of them. The
# weighted integrand then vanishes smoothly at the faces of the cube, which Sobol points reward
# with errors ten times smaller; and the posterior's heavier tail is covered.
EFFICIENCY = 0.4


def widening(d: int) -> float:
    """The sd of the points, from the efficiency √(2s² − 1) / s² in each dimension."""
    square = EFFICIENCY ** (2 / max(d, 3))
    return math.sqrt((1.0 + math.sqrt(1.0 - square)) / square)


def random_shifts(rng: np.random.Generator, replicates: int, d: int) -> Any:
    return rng.integers(2**32, size=(replicates, d, 1), dtype=np.uint32)


def normal_points(shifts: Any, first: int, count: int) -> Array:
    """Standard normal points (replicates × d × count) from a digitally shifted Sobol sequence."""
    points = (_integers(shifts.shape[1], first, count) ^ shifts) + 0.5
    points *= 2.0**-32
    to_normal(points.reshape(-1))
    return points


@lru_cache(maxsize=256)
def _integers(d: int, first: int, count: int) -> Any:
    from scipy.stats import qmc

    sequence = qmc.Sobol(d, scramble=False, bits=30)
    if first:
        sequence.fast_forward(first)
    return np.ascontiguousarray((sequence.random(count).T * 2.0**32).astype(np.uint32))

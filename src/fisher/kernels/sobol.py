"""Randomised quasi-Monte Carlo points for integrals against something near a standard normal."""

import math
from functools import lru_cache

import numpy as np

from fisher.arrays import Array, Words
from fisher.kernels.simd import LANES
from fisher.kernels.tiles import aligned_empty, as_rows
from fisher.kernels.weighing import place_points

# The points are spread so widely that a standard normal's weights keep this share of them. The
# weighted integrand then vanishes smoothly at the faces of the cube, which Sobol points reward
# with errors ten times smaller; and the posterior's heavier tail is covered.
EFFICIENCY = 0.5


def widening(d: int) -> float:
    """The sd of the points, from the efficiency √(2s² − 1) / s² in each dimension."""
    square = EFFICIENCY ** (2 / max(d, 2))
    return math.sqrt((1.0 + math.sqrt(1.0 - square)) / square)


def random_shifts(rng: np.random.Generator, replicates: int, d: int) -> Words:
    return rng.integers(2**32, size=(replicates, d), dtype=np.uint32)


def widened_points(shifts: Words, first: int, count: int) -> tuple[Array, Array]:
    """Tiles of ``count`` points for each digital shift, and minus their log densities."""
    if count % LANES:
        raise ValueError(f"the number of points must be a multiple of {LANES}, not {count}")
    replicates, d = shifts.shape
    points = aligned_empty(replicates * count // LANES, d, LANES)
    half_squares = np.empty(replicates * count)
    place_points(_integers(d, first, count), shifts, widening(d), points, half_squares)
    return points, half_squares


def normal_rule(rng: np.random.Generator, d: int, pairs: int) -> tuple[Array, Array]:
    """Antithetic nodes, one a row, and weights that sum to 1, for a standard normal."""
    tiles, half_squares = widened_points(random_shifts(rng, 1, d), 0, pairs)
    half = as_rows(tiles)
    log_weights = np.tile((1.0 - widening(d) ** 2) * half_squares, 2)
    weights = np.exp(log_weights - log_weights.max())
    return np.vstack([half, -half]), weights / weights.sum()


@lru_cache(maxsize=256)
def _integers(d: int, first: int, count: int) -> Words:
    from scipy.stats import qmc

    sequence = qmc.Sobol(d, scramble=False, bits=30)
    if first:
        sequence.fast_forward(first)
    return np.ascontiguousarray((sequence.random(count).T * 2.0**32).astype(np.uint32))

"""One pass over the data: the expected log likelihood, gradient and curvature under a normal q.

q is held in an iterate: one array, so that a call from Python stays cheap. Its d × d slices are
named below. The slice VECTORS holds three vectors instead, so slices have at least three rows.
"""

import numpy as np

from fisher.kernels import simd
from fisher.kernels.logistic.expectations import AT_MEAN, START
from fisher.kernels.rows.templates import expect_rows
from fisher.kernels.simd import LANES
from fisher.kernels.simd.tiles import TILES_PER_BLOCK, margins
from fisher.support.arrays import Array

# The lower-triangular FACTOR U has cov = UᵀU. CURVATURE is E_q[−∇² log π]. Of the symmetric
# matrices only the lower triangle is kept. The other three are the IRLS step's own.
VECTORS, PRECISION, FACTOR, CURVATURE, RESIDUAL, SCRATCH = range(6)
MEAN, GRADIENT, WHITE_GRADIENT = range(3)


def new_iterates(count: int, d: int) -> Array:
    return np.zeros((count, 6, max(d, 3), d))


def sweep_tiles(
    tiles: Array, columns: Array, row: int, work: Array, rule: int, iterate: Array
) -> float:
    """A template: add these rows' terms to the iterate's gradient and curvature.

    Returns their value. The tiles begin at ``row`` of the ``columns``. ``work`` has three rows,
    each as long as a block.
    """
    d = tiles.shape[1]
    means, variances, weighted = work[0], work[1], work[2]
    value = 0.0
    for first in range(0, len(tiles), TILES_PER_BLOCK):
        count = min(TILES_PER_BLOCK, len(tiles) - first)
        for t in range(count):
            variance = simd.splat(0.0)
            if rule != AT_MEAN and rule != START:
                for k in range(d):
                    white = margins(tiles, first + t, iterate[FACTOR, k], k + 1)
                    variance += white * white
            simd.store(means, t * LANES, margins(tiles, first + t, iterate[VECTORS, MEAN], d))
            simd.store(variances, t * LANES, variance)
        start = row + first * LANES
        value += expect_rows(rule, means, variances, count * LANES, columns, start, 0.0)[0]
        for j in range(d):
            total = simd.splat(0.0)
            for t in range(count):
                column = simd.load(tiles, ((first + t) * d + j) * LANES)
                total += column * simd.load(means, t * LANES)
                simd.store(weighted, t * LANES, column * simd.load(variances, t * LANES))
            iterate[VECTORS, GRADIENT, j] += simd.lane_sum(total)
            for k in range(j + 1):
                total = simd.splat(0.0)
                for t in range(count):
                    column = simd.load(tiles, ((first + t) * d + k) * LANES)
                    total += column * simd.load(weighted, t * LANES)
                iterate[CURVATURE, j, k] += simd.lane_sum(total)
    return value

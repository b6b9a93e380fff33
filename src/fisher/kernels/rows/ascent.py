"""Stochastic gradient steps on the evidence lower bound (Titsias and Lázaro-Gredilla, 2014)."""

import math

from fisher.kernels import simd
from fisher.kernels.compiling import inlined, kernel
from fisher.kernels.rows.templates import row_slopes
from fisher.kernels.simd import LANES
from fisher.kernels.simd.loops import add_multiple, dot
from fisher.kernels.simd.tiles import margins
from fisher.support.arrays import Array


def ascend(
    tiles: Array,
    columns: Array,
    prior_mean: Array,
    prior_variance: float,
    origin: Array,
    axes: Array,
    normals: Array,
    step_sizes: Array,
    parameters: Array,
    total: Array,
    vectors: Array,
    residuals: Array,
) -> None:
    """A template: take a step for each row z of ``normals``, and add the iterates to ``total``.

    The draw is θ = origin + axesᵀ(μ + C z). Row j of ``parameters`` is row j of the Cholesky
    factor C, followed by μⱼ. ``vectors`` (2 × d) and ``residuals`` (a value a row) are scratch.
    """
    d = len(origin)
    theta, score = vectors[0], vectors[1]
    for step in range(len(normals)):
        z = normals[step]
        for j in range(d):
            theta[j] = origin[j]
        for j in range(d):
            add_multiple(theta, parameters[j, d] + dot(parameters[j], z, j + 1), axes[j], d)
        for tile in range(len(tiles)):
            residual = row_slopes(margins(tiles, tile, theta, d), columns, tile * LANES)
            simd.store(residuals, tile * LANES, residual)
        for j in range(d):
            terms = simd.splat(0.0)
            for tile in range(len(tiles)):
                column = simd.load(tiles, (tile * d + j) * LANES)
                terms += column * simd.load(residuals, tile * LANES)
            score[j] = simd.lane_sum(terms) + (prior_mean[j] - theta[j]) / prior_variance
        _update(axes, z, score, step_sizes[step], parameters, total)


@inlined
def _update(
    axes: Array, z: Array, score: Array, size: float, parameters: Array, total: Array
) -> None:
    d = len(z)
    for j in range(d):
        change = size * dot(axes[j], score, d)
        # A step of more than half an sd is an accident of one draw.
        limit = 0.5 * parameters[j, j]
        change = math.copysign(min(abs(change), limit), change)
        growth = min(size / parameters[j, j], limit)
        add_multiple(parameters[j], change, z, j + 1)
        parameters[j, j] = max(parameters[j, j] + growth, limit)
        parameters[j, d] += change
        add_multiple(total[j], 1.0, parameters[j], d + 1)


@kernel
def take_step(
    axes: Array, z: Array, score: Array, size: float, parameters: Array, total: Array
) -> None:
    """One step of ``ascend``, given the score at its draw."""
    _update(axes, z, score, size, parameters, total)

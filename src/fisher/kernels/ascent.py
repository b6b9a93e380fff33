"""Stochastic gradient steps on the evidence lower bound (Titsias and Lázaro-Gredilla, 2014)."""

import math

from fisher.arrays import Array
from fisher.kernels import simd
from fisher.kernels.compiling import kernel
from fisher.kernels.logistic import residual_and_weight
from fisher.kernels.loops import add_multiple, dot
from fisher.kernels.simd import LANES
from fisher.kernels.tiles import margins


@kernel
def ascend(
    tiles: Array,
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
    """Take a step for each row z of ``normals``, and add each new iterate to ``total``.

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
            residual, _, _ = residual_and_weight(margins(tiles, tile, theta, d))
            simd.store(residuals, tile * LANES, residual)
        for j in range(d):
            terms = simd.splat(0.0)
            for tile in range(len(tiles)):
                column = simd.load(tiles, (tile * d + j) * LANES)
                terms += column * simd.load(residuals, tile * LANES)
            score[j] = simd.lane_sum(terms) + (prior_mean[j] - theta[j]) / prior_variance
        for j in range(d):
            change = step_sizes[step] * dot(axes[j], score, d)
            # A step of more than half an sd is an accident of one draw.
            limit = 0.5 * parameters[j, j]
            change = math.copysign(min(abs(change), limit), change)
            growth = min(step_sizes[step] / parameters[j, j], limit)
            add_multiple(parameters[j], change, z, j + 1)
            parameters[j, j] = max(parameters[j, j] + growth, limit)
            parameters[j, d] += change
            add_multiple(total[j], 1.0, parameters[j], d + 1)

"""The linear algebra of an IRLS step, on the iterates of ``sweep``."""

import math

from fisher.arrays import Array
from fisher.kernels import sweep
from fisher.kernels.compiling import kernel
from fisher.kernels.loops import add_multiple, dot
from fisher.kernels.sweep import CURVATURE, FACTOR, PRECISION, RESIDUAL, SCRATCH, VECTORS


@kernel
def assess(
    iterate: Array, previous: Array, prior_mean: Array, prior_precision: float
) -> tuple[float, float, float, float, float]:
    """Add the prior to a swept iterate, and measure how far it is from a fixed point.

    The residual is the undamped step in the Fisher metric of q. Returns E_q log prior but for its
    constant, split into the mean's part and the covariance's; the entropy but for its constant;
    the residual's squared length; and its inner product with the previous iterate's.
    """
    d = len(prior_mean)
    gradient, white = iterate[VECTORS, sweep.GRADIENT], iterate[VECTORS, sweep.WHITE_GRADIENT]
    factor, curvature, row = iterate[FACTOR], iterate[CURVATURE], iterate[SCRATCH, 0]
    distance = spread = entropy = square = overlap = 0.0
    for j in range(d):
        offset = iterate[VECTORS, sweep.MEAN, j] - prior_mean[j]
        distance += offset * offset
        gradient[j] -= prior_precision * offset
        curvature[j, j] += prior_precision
        for k in range(j):
            curvature[k, j] = curvature[j, k]
    for j in range(d):
        spread += dot(factor[j], factor[j], j + 1)
        entropy += math.log(factor[j, j])
        white[j] = dot(factor[j], gradient, j + 1)
        square += white[j] * white[j]
        overlap += white[j] * previous[VECTORS, sweep.WHITE_GRADIENT, j]
        for k in range(j + 1):
            row[k] = dot(factor[j], curvature[k], j + 1)
        for k in range(j + 1):
            entry = dot(row, factor[k], k + 1)
            if k == j:
                entry = (entry - 1.0) * math.sqrt(0.5)
            iterate[RESIDUAL, j, k] = entry
            square += entry * entry
            overlap += entry * previous[RESIDUAL, j, k]
    scale = -0.5 * prior_precision
    return scale * distance, scale * spread, entropy, square, overlap


@kernel
def move(iterate: Array, rho: float, target: Array) -> bool:
    """Write ψ ← ρ M⁻¹v + (1 − ρ) ψ into ``target``, ready for a sweep. False if it is no normal."""
    d = iterate.shape[2]
    cholesky, factor = target[SCRATCH], target[FACTOR]
    gradient, mean = iterate[VECTORS, sweep.GRADIENT], target[VECTORS, sweep.MEAN]
    for j in range(d):
        mean[j] = iterate[VECTORS, sweep.MEAN, j]
        target[VECTORS, sweep.GRADIENT, j] = 0.0
    for j in range(d):
        for k in range(j + 1):
            entry = rho * iterate[CURVATURE, j, k] + (1.0 - rho) * iterate[PRECISION, j, k]
            target[PRECISION, j, k] = entry
            target[CURVATURE, j, k] = factor[j, k] = 0.0
            entry -= dot(cholesky[j], cholesky[k], k)
            if k < j:
                cholesky[j, k] = entry * factor[k, k]
            elif 0.0 < entry < math.inf:
                factor[j, j] = 1.0 / math.sqrt(entry)
            else:
                return False
        for k in range(j):
            add_multiple(factor[j], -cholesky[j, k] * factor[j, j], factor[k], k + 1)
        add_multiple(mean, rho * dot(factor[j], gradient, j + 1), factor[j], j + 1)
    return True

"""Metropolis–Hastings steps that mix a random walk with an independent multivariate t.

Randomness arrives as uniform numbers in tiles of sixteen steps: d rows for the direction, then
the rows named below. Proposals are made from them sixteen at a time, before the serial steps.
"""

import math

from fisher.arrays import Array
from fisher.kernels import simd
from fisher.kernels.compiling import inlined, kernel
from fisher.kernels.elementary import log, normal_quantile
from fisher.kernels.likelihood import block_log_likelihood, log_prior
from fisher.kernels.loops import dot
from fisher.kernels.simd import LANES
from fisher.kernels.tiles import TILES_PER_BLOCK, margins

# The t's degrees of freedom. Its χ² is minus twice the logarithm of four uniform numbers.
FREEDOM = 8
_KIND, _THRESHOLD, _CHI_SQUARE = range(3)
EXTRA_ROWS = _CHI_SQUARE + FREEDOM // 2
_LOG_PROPOSAL = _CHI_SQUARE


@kernel
def make_proposals(random: Array, factor: Array, t_share: float, walk_scale: float) -> None:
    """Turn uniform numbers into offsets, log proposal densities and log thresholds, in place.

    ``factor`` is the lower Cholesky factor of the t's scale matrix. A negative kind marks a t step.
    """
    d = len(factor)
    for tile in range(len(random)):
        start = tile * (d + EXTRA_ROWS) * LANES
        extra = start + d * LANES
        square = simd.splat(0.0)
        for j in range(d):
            z = normal_quantile(simd.load(random, start + j * LANES))
            simd.store(random, start + j * LANES, z)
            square += z * z
        product = simd.splat(1.0 - 2.0**-40)
        for row in range(_CHI_SQUARE, EXTRA_ROWS):
            product *= 1.0 - simd.load(random, extra + row * LANES)
        chi_square = -2.0 * log(product)
        kind = simd.load(random, extra + _KIND * LANES) - t_share
        scale = simd.where_negative(kind, simd.square_root(FREEDOM / chi_square), walk_scale)
        for j in range(d - 1, -1, -1):
            simd.store(random, start + j * LANES, scale * margins(random, tile, factor[j], j + 1))
        log_proposal = -0.5 * (FREEDOM + d) * log(1.0 + square / chi_square)
        threshold = log(1.0 - simd.load(random, extra + _THRESHOLD * LANES))
        simd.store(random, extra + _KIND * LANES, kind)
        simd.store(random, extra + _LOG_PROPOSAL * LANES, log_proposal)
        simd.store(random, extra + _THRESHOLD * LANES, threshold)


@inlined
def _log_density(tiles: Array, theta: Array, prior_mean: Array, prior_variance: float) -> float:
    total = log_prior(theta, prior_mean, prior_variance)
    for first in range(0, len(tiles), TILES_PER_BLOCK):
        total += block_log_likelihood(tiles, first, theta)
    return total


@inlined
def _log_proposal(theta: Array, centre: Array, whitener: Array, offset: Array) -> float:
    square = 0.0
    for j in range(len(theta)):
        offset[j] = theta[j] - centre[j]
        white = dot(whitener[j], offset, j + 1)
        square += white * white
    return -0.5 * (FREEDOM + len(theta)) * math.log(1.0 + square / FREEDOM)


@kernel
def take_steps(
    tiles: Array,
    prior_mean: Array,
    prior_variance: float,
    centre: Array,
    whitener: Array,
    proposals: Array,
    state: Array,
    draws: Array,
    first: int,
    count: int,
) -> tuple[int, int, int]:
    """Advance ``state[0]``, and record it in ``draws[:, first : first + count]``.

    ``state[1]`` is scratch. Returns the t steps tried, those accepted, and the walks accepted.
    """
    d = len(centre)
    theta, trial = state[0], state[1]
    density = _log_density(tiles, theta, prior_mean, prior_variance)
    proposal = _log_proposal(theta, centre, whitener, trial)
    t_steps = t_accepted = walks_accepted = 0
    for step in range(count):
        tile, lane = step // LANES, step % LANES
        independent = proposals[tile, d + _KIND, lane] < 0.0
        for j in range(d):
            trial[j] = (centre[j] if independent else theta[j]) + proposals[tile, j, lane]
        trial_density = _log_density(tiles, trial, prior_mean, prior_variance)
        trial_proposal = proposals[tile, d + _LOG_PROPOSAL, lane]
        log_ratio = trial_density - density
        if independent:
            t_steps += 1
            log_ratio += proposal - trial_proposal
        if proposals[tile, d + _THRESHOLD, lane] < log_ratio:
            for j in range(d):
                theta[j] = trial[j]
            density = trial_density
            if independent:
                t_accepted += 1
                proposal = trial_proposal
            else:
                walks_accepted += 1
                proposal = _log_proposal(theta, centre, whitener, trial)
        for j in range(d):
            draws[j, first + step] = theta[j]
    return t_steps, t_accepted, walks_accepted

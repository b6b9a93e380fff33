"""Run and tune the Metropolis–Hastings kernel."""

import math
from typing import NamedTuple

import numpy as np

from fisher import progress
from fisher.arrays import Array
from fisher.kernels import metropolis
from fisher.kernels.chains import fill_random
from fisher.kernels.simd import LANES
from fisher.kernels.tiles import aligned_empty, padded
from fisher.targets.logistic import Logistic

# The t's scale matrix is this share of the posterior's covariance. Its own is then a little larger.
_T_SCALE = 0.85
_MOST_PILOT_ROUNDS = 40


class Proposal(NamedTuple):
    """A t around ``centre`` in a share of the steps, and in the rest a normal random walk."""

    centre: Array
    cov: Array
    t_share: float
    walk_scale: float


class Run(NamedTuple):
    """The draws are d × steps."""

    draws: Array
    t_steps: int
    t_accepted: int
    walks_accepted: int


def run(
    model: Logistic, proposal: Proposal, start: Array, steps: int, rng: np.random.Generator
) -> Run:
    d = model.d
    factor = np.linalg.cholesky(_T_SCALE * proposal.cov)
    whitener = np.linalg.inv(factor)
    state, draws = np.array([start, start]), np.empty((d, steps))
    # Chunks are small enough to stay in the cache, and for progress and Ctrl-C to get through.
    chunk = padded(min(2048, steps, 1 + 2**27 // (model.n * d)))
    proposals = aligned_empty(chunk // LANES + 1, d + metropolis.EXTRA_ROWS, LANES)
    target = model.tiles, model.prior_mean, model.prior_variance
    shape = proposal.centre, factor, proposal.t_share, proposal.walk_scale
    screen = model.screen(proposal.centre, factor) if proposal.t_share > 0.3 else None
    unscreened = np.full((2, chunk), np.inf)
    stream = np.random.SFC64(rng.integers(2**63, size=4)).state["state"]["state"]
    words = np.empty(chunk * (d + metropolis.EXTRA_WORDS) // 2, np.uint64)
    counts = np.zeros(3, dtype=np.int64)
    for first in range(0, steps, chunk):
        progress.report("Metropolis–Hastings steps", first, steps)
        fill_random(stream, words)
        metropolis.make_proposals(words.view(np.uint32), *shape, proposals[:-1])
        screened = screen(proposals[:-1]) if screen else unscreened
        span = first, min(chunk, steps - first)
        counts += metropolis.take_steps(
            *target, proposal.centre, whitener, proposals.ravel(), screened, state, draws, *span
        )
    return Run(draws, *counts.tolist())


def tune(
    model: Logistic,
    mean: Array,
    cov: Array,
    mixture: bool,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Proposal, Array]:
    """Refit the proposal to pilot runs of ``steps`` until it settles. Also gives a draw."""
    d, state = model.d, mean
    proposal = Proposal(mean, cov, 0.8 if mixture else 0.0, 2.38 / math.sqrt(_T_SCALE * d))
    for rounds in range(1, _MOST_PILOT_ROUNDS + 1):
        pilot = run(model, proposal, state, steps, rng)
        state = pilot.draws[:, -1]
        # A round counts as far as it holds independent draws, against the 10 d it takes to
        # estimate a covariance: in high dimension a short pilot would only add noise.
        independent = 0.5 * pilot.t_accepted + pilot.walks_accepted / d
        trust = independent / (independent + 10 * d)
        shift = trust * (pilot.draws.mean(axis=1) - proposal.centre)
        deviations = pilot.draws - (proposal.centre + shift)[:, None]
        cov = trust * (deviations @ deviations.T) / steps + (1.0 - trust) * proposal.cov
        walk_rate = (pilot.walks_accepted + 1) / (steps - pilot.t_steps + 4)
        walk_scale = proposal.walk_scale * math.sqrt(walk_rate / (0.234 + 0.2 / d))
        change = np.abs(np.log(np.diag(cov) / np.diag(proposal.cov))).max()
        proposal = Proposal(proposal.centre + shift, cov, proposal.t_share, walk_scale)
        if rounds >= 2 and change < (0.2 if mixture else 0.4) and 0.15 < walk_rate < 0.6:
            break
    if mixture:
        # Where the t is seldom accepted the walk does the work, and gets most of the steps.
        t_rate = pilot.t_accepted / max(pilot.t_steps, 1)
        proposal = proposal._replace(t_share=min(0.95, max(0.1, 3.0 * t_rate)))
    return proposal, state

"""Metropolis–Hastings. A pilot starts at the mode; nothing comes from a variational fit."""

from typing import Annotated, Any

import numpy as np

from fisher.arrays import Array
from fisher.engines import chain, irls
from fisher.engines.chain_diagnostics import mixing
from fisher.engines.estimate import Estimate
from fisher.kernels.expectations import AT_MEAN
from fisher.limits import MAX_CELLS
from fisher.methods.options import Count, Seed, at_least, generator, one_of
from fisher.models.logistic import LogisticModel

BATCHES = 50
SMALLEST_ESS = 400
LARGEST_RHAT = 1.01


def fit(
    model: LogisticModel,
    seed: Seed,
    *,
    iterations: Annotated[int, at_least(100)] = 100_000,
    proposal: Annotated[str, one_of("mixture", "random_walk")] = "mixture",
    pilot: Annotated[int, at_least(100)] = 1024,
    thin: Count = 10,
) -> Estimate:
    """Moments and diagnostics use the whole chain; every ``thin``-th draw is kept."""
    if iterations * model.d > MAX_CELLS:
        raise ValueError(f"iterations × coefficients must be at most {MAX_CELLS:,}")
    rng = generator(seed)
    mode = irls.solve(model, AT_MEAN, tolerance=0.01)
    pilot_steps = pilot * max(1, model.d // 5)
    tuned, state = chain.tune(
        model, mode.mean, mode.root @ mode.root.T, proposal == "mixture", pilot_steps, rng
    )
    run = chain.run(model, tuned, state, iterations, rng)
    kept = np.ascontiguousarray(run.draws[:, ::thin].T)
    mean, deviations = run.draws.mean(axis=1), run.draws
    deviations -= mean[:, None]
    root = _root(deviations @ deviations.T / (iterations - 1), tuned.cov)
    info = _diagnostics(deviations if model.basis is None else model.basis @ deviations)
    info["acceptance"] = (run.t_accepted + run.walks_accepted) / iterations
    ess, rhat = info["ess"].min(), info["rhat"].max()
    failure = None
    if ess < SMALLEST_ESS or rhat > LARGEST_RHAT:
        failure = f"the chain mixed poorly (effective sample size {ess:.0f}, R-hat {rhat:.3f})"
    return Estimate(mean, root, iterations, failure, kept, info=info)


def _root(cov: Array, proposal_cov: Array) -> Array:
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        # Fewer moves than dimensions. Such a chain is flagged as poor.
        return np.linalg.cholesky(cov + 1e-6 * proposal_cov)


def _diagnostics(deviations: Array) -> dict[str, Any]:
    """The mean's error comes from the effective sample size, the covariance's from batch means."""
    ess, rhat = np.array([mixing(values) for values in deviations]).T
    length = deviations.shape[1] // BATCHES
    total = squares = np.zeros((len(deviations), len(deviations)))
    for first in range(0, BATCHES * length, length):
        batch = deviations[:, first : first + length]
        cov = batch @ batch.T / length
        total, squares = total + cov, squares + cov * cov
    cov = total / BATCHES
    return {
        "ess": ess,
        "rhat": rhat,
        "mean_se": np.sqrt(np.diag(cov) / ess),
        "cov_se": np.sqrt(np.maximum(squares / BATCHES - cov * cov, 0.0) / (BATCHES - 1)),
    }

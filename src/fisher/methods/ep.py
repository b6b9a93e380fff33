"""Expectation propagation (Minka, 2001), with sequential, damped updates."""

import numpy as np

from fisher import progress
from fisher.algorithms import irls
from fisher.algorithms.estimate import Estimate
from fisher.arrays import Array
from fisher.kernels.expectations import AT_MEAN
from fisher.kernels.sites import update_sites
from fisher.methods.options import Count, Fraction, Positive, Seed
from fisher.targets.logistic import Logistic


def fit(
    model: Logistic,
    seed: Seed,
    *,
    damping: Fraction = 0.9,
    tolerance: Positive = 1e-6,
    max_iterations: Count = 1000,
) -> Estimate:
    """Sweep until q moves by less than ``tolerance`` sds. The damping falls if sweeps stall."""
    rows = model.X * model.signs[:, None]
    precisions, shifts = _sites_at_mode(model, rows)
    mean, root = _combine(model, rows, precisions, shifts)
    previous_change = np.inf
    identity = np.eye(model.d)
    for sweep in range(1, max_iterations + 1):
        progress.report("EP sweeps", sweep)
        # In q's standard coordinates the rank-one updates lose no digits, whatever the scales.
        shift, cov = np.zeros(model.d), identity.copy()
        scratch = np.empty(model.d)
        update_sites(
            rows @ root, rows @ mean, precisions, shifts, float(damping), shift, cov, scratch
        )
        mean, root = _combine(model, rows, precisions, shifts)
        change = max(np.abs(shift).max(), np.abs(cov - identity).max()) / damping
        if change < tolerance:
            return Estimate(mean, root, sweep)
        if change > previous_change and sweep > 20:
            damping = max(0.9 * damping, min(damping, 0.2))
        previous_change = change
    return Estimate(mean, root, sweep, f"it was still moving after {sweep} sweeps")


def _sites_at_mode(model: Logistic, rows: Array) -> tuple[Array, Array]:
    """Each factor's second-order expansion at the posterior mode."""
    margins = rows @ irls.solve(model, AT_MEAN, tolerance=0.01).mean
    residuals = np.exp(-np.logaddexp(0.0, margins))
    precisions = residuals * (1.0 - residuals)
    return precisions, residuals + precisions * margins


def _combine(model: Logistic, rows: Array, precisions: Array, shifts: Array) -> tuple[Array, Array]:
    """The mean and a root of the covariance of the prior times all sites."""
    precision = (rows.T * precisions) @ rows + np.eye(model.d) / model.prior_variance
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    shift = shifts @ rows + model.prior_mean / model.prior_variance
    return root @ (root.T @ shift), root

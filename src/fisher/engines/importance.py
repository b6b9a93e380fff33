"""Posterior moments and evidence by randomised quasi-Monte Carlo importance sampling.

Points come from a widened copy of a normal q = N(centre, root rootᵀ), and q serves as a control
variate: what is estimated is the difference between the posterior's moments and q's known ones,
so the noise shrinks with that difference. Independent replicates give the errors.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fisher import progress
from fisher.arrays import Array
from fisher.engines import sobol
from fisher.engines.pareto import USABLE_K, pareto_k
from fisher.models.logistic import LogisticModel

REPLICATES = 8
_BATCH_CELLS = 2**16
# Weights are poor when they keep less than this share of the points.
POOR_EFFICIENCY = 0.3 * sobol.EFFICIENCY


class Batch(NamedTuple):
    """Points in q's standard coordinates (replicates × d × count), with their log weights."""

    points: Array
    posterior_weights: Array
    normal_weights: Array


class Moments(NamedTuple):
    """Each replicate's mean and covariance in q's standard coordinates, and the pooled ones."""

    means: Array
    covs: Array
    mean: Array
    cov: Array

    def mean_noise(self) -> float:
        """The expected squared length of the mean's Monte Carlo error."""
        return float(((self.means - self.mean) ** 2).sum()) / (REPLICATES * (REPLICATES - 1))

    def cov_noise(self) -> float:
        return float(((self.covs - self.cov) ** 2).sum()) / (REPLICATES * (REPLICATES - 1))

    def error(self) -> float:
        """The root mean square error in sds of a mean, or of an sd (half a variance's): the larger."""
        d = len(self.mean)
        return math.sqrt(max(self.mean_noise() / d, self.cov_noise() / (2 * d) ** 2))

    def far_from_q(self) -> bool:
        """Whether the posterior reaches further than the widened points cover well."""
        return max(np.abs(self.mean).max(), np.abs(np.diag(self.cov) - 1.0).max()) > 0.6


@dataclass(frozen=True)
class Integral:
    """The result, in the model's coordinates. ``draws`` are the first points of each replicate."""

    mean: Array
    cov_root: Array | None
    axes: Array
    moments: Moments
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float
    count: int
    poor: bool
    draws: Array
    weights: Array

    @property
    def usable(self) -> bool:
        return self.cov_root is not None and self.pareto_k <= USABLE_K and self.ess >= 100

    def standard_errors(self, basis: Array | None) -> dict[str, Array]:
        """Of each entry of the mean and the covariance, in the user's coordinates."""
        axes = self.axes if basis is None else basis @ self.axes
        means, covs = self.moments.means @ axes.T, axes @ self.moments.covs @ axes.T
        return {"mean_se": standard_error(means), "cov_se": standard_error(covs)}


def standard_error(replicates: Array) -> Array:
    return replicates.std(axis=0, ddof=1) / math.sqrt(len(replicates))


def draw_batch(
    model: LogisticModel, centre: Array, root: Array, shifts: Array, first: int, count: int
) -> Batch:
    d, width = model.d, sobol.widening(model.d)
    points = sobol.normal_points(shifts, first, count)
    half_squares = 0.5 * np.einsum("rjk,rjk->rk", points, points)
    points *= width
    thetas = points.transpose(0, 2, 1) @ root.T
    thetas += centre
    densities = model.log_density(thetas.reshape(-1, d)).reshape(half_squares.shape)
    return Batch(points, densities + half_squares, (1.0 - width * width) * half_squares)


def weighted_sums(points: Array, weights: Array) -> Array:
    """Σ w (1, z)(1, z)ᵀ for each replicate."""
    weighted = points * weights[:, None, :]
    sums = np.empty((len(points), points.shape[1] + 1, points.shape[1] + 1))
    sums[:, 0, 0] = weights.sum(axis=1)
    sums[:, 0, 1:] = sums[:, 1:, 0] = weighted.sum(axis=2)
    sums[:, 1:, 1:] = weighted @ points.transpose(0, 2, 1)
    return sums


def controlled_moments(posterior_sums: Array, normal_sums: Array) -> Moments:
    both = np.stack([posterior_sums, normal_sums])
    both = np.concatenate([both, both.sum(axis=1, keepdims=True)], axis=1)
    both /= np.maximum(both[:, :, :1, :1], 1e-300)
    difference = both[0] - both[1]
    means = difference[:, 0, 1:]
    covs = np.eye(means.shape[1]) + difference[:, 1:, 1:] - means[:, :, None] * means[:, None, :]
    return Moments(means[:-1], covs[:-1], means[-1], covs[-1])


def cholesky_or_none(cov: Array) -> Array | None:
    try:
        return np.linalg.cholesky(cov) if np.isfinite(cov).all() else None
    except np.linalg.LinAlgError:
        return None


def integrate(
    model: LogisticModel,
    centre: Array,
    root: Array,
    rng: np.random.Generator,
    *,
    tolerance: float,
    min_draws: int,
    max_draws: int,
    keep: int,
    stop_if_poor: bool = False,
) -> Integral:
    """Double the points until the error is at most ``tolerance`` sds, or hope is lost."""
    d = model.d
    # Principal axes, the widest first, where the Sobol sequence is at its best.
    root = root @ np.linalg.svd(root)[2].T
    shifts = sobol.random_shifts(rng, REPLICATES, d)
    largest_batch = power_of_two(max(16, _BATCH_CELLS // (REPLICATES * d)))
    goal = power_of_two(max(16, min(min_draws, max_draws) // REPLICATES))
    sums = np.zeros((2, REPLICATES, d + 1, d + 1))
    kept: list[Batch] = []
    log_weights: list[Array] = []
    done, peak, squares = 0, -math.inf, 0.0
    while True:
        while done < goal:
            count = min(goal - done, largest_batch)
            batch = draw_batch(model, centre, root, shifts, done, count)
            previous, peak = peak, max(peak, float(batch.posterior_weights.max()))
            rescale, weights = math.exp(previous - peak), np.exp(batch.posterior_weights - peak)
            sums[0] = rescale * sums[0] + weighted_sums(batch.points, weights)
            sums[1] += weighted_sums(batch.points, np.exp(batch.normal_weights))
            squares = rescale**2 * squares + float(np.vdot(weights, weights))
            log_weights.append(batch.posterior_weights.ravel())
            if done * REPLICATES < max(keep, 1):
                kept.append(batch)
            done += count
            progress.report("importance draws", done * REPLICATES)
        moments = controlled_moments(sums[0], sums[1])
        total = done * REPLICATES
        ess = float(sums[0, :, 0, 0].sum()) ** 2 / squares
        poor = ess < POOR_EFFICIENCY * total or moments.far_from_q()
        hopeless = poor if stop_if_poor else ess < 0.002 * total
        if moments.error() <= tolerance or 2 * total > max_draws or hopeless:
            break
        goal *= 2

    per_replicate = max(1, keep // REPLICATES)
    points = np.concatenate([batch.points for batch in kept], axis=2)[:, :, :per_replicate]
    kept_weights = np.concatenate([batch.posterior_weights for batch in kept], axis=1)
    weights = np.exp(kept_weights[:, :per_replicate] - kept_weights[:, :per_replicate].max())
    ratios = sums[0, :, 0, 0] / sums[1, :, 0, 0]
    log_volume = 0.5 * d * math.log(2 * math.pi) + np.linalg.slogdet(root)[1]
    factor = cholesky_or_none(moments.cov)
    return Integral(
        mean=centre + root @ moments.mean,
        cov_root=None if factor is None else root @ factor,
        axes=root,
        moments=moments,
        log_evidence=peak + math.log(ratios.mean()) + float(log_volume),
        log_evidence_error=float(standard_error(ratios) / ratios.mean()),
        ess=ess,
        pareto_k=pareto_k(np.concatenate(log_weights)),
        count=total,
        poor=poor,
        draws=centre + (points.transpose(0, 2, 1) @ root.T).reshape(-1, d),
        weights=(weights / weights.sum()).ravel(),
    )


def power_of_two(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)

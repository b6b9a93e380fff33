"""Posterior moments and evidence by randomised quasi-Monte Carlo importance sampling.

Points come from a widened copy of a normal q = N(centre, root rootᵀ), and q serves as a control
variate: what is estimated is the difference between the posterior's moments and q's known ones,
so the noise shrinks with that difference. Independent replicates give the errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fisher import progress
from fisher.algorithms.estimate import Draws
from fisher.algorithms.pareto import USABLE_K, pareto_k
from fisher.arrays import Array
from fisher.kernels import sobol, tiles, weighing
from fisher.kernels.simd import LANES
from fisher.targets.logistic import Logistic

REPLICATES = 8
# Single precision can move a moment by some 1e-5 sds, which replicates would not show.
_FINEST_IN_SINGLE = 2e-4
_BATCH_CELLS = 2**15
# Weights are poor when they keep less than this share of the points.
POOR_EFFICIENCY = 0.3 * sobol.EFFICIENCY


class Batch(NamedTuple):
    """Tiles of points, in q's standard coordinates and in the model's, with their log weights."""

    points: Array
    thetas: Array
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
        """The larger root mean square error, in sds: a mean's, or an sd's (half a variance's)."""
        d = len(self.mean)
        return math.sqrt(max(self.mean_noise() / d, self.cov_noise() / (2 * d) ** 2))

    def far_from_q(self) -> bool:
        """Whether the posterior reaches further than the widened points cover well."""
        return max(np.abs(self.mean).max(), np.abs(np.diag(self.cov) - 1.0).max()) > 0.6


@dataclass(frozen=True)
class Integral:
    """The result, in the model's coordinates. ``draws`` are the first points of each replicate.

    ``evidence`` works out the log marginal likelihood and its error, which few callers need.
    """

    mean: Array
    cov_root: Array | None
    axes: Array
    moments: Moments
    evidence: Callable[[], tuple[float, float]]
    ess: float
    pareto_k: float
    count: int
    poor: bool
    draws: Callable[[], Draws]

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


class Sampler:
    """Points around N(centre, root rootᵀ), from a random shift of one sequence per replicate."""

    def __init__(
        self,
        model: Logistic,
        centre: Array,
        root: Array,
        rng: np.random.Generator,
        exact: bool = False,
    ) -> None:
        self._model, self._centre, self._root = model, centre, np.ascontiguousarray(root)
        self._shifts = sobol.random_shifts(rng, REPLICATES, model.d)
        self._screen = None if exact else model.screen(centre, root)
        self._work = tiles.block_scratch(2)

    def draw(self, first: int, count: int) -> Batch:
        points, half_squares = sobol.widened_points(self._shifts, first, count)
        thetas = tiles.aligned_empty(*points.shape)
        weighing.transform(points, self._centre, self._root, thetas)
        if self._screen:
            densities = self._screen(thetas)[0] + self._model.log_density_constant
        else:
            densities = self._model.log_density(tiles.as_rows(thetas))
        densities += half_squares
        half_squares *= 1.0 - sobol.widening(self._model.d) ** 2
        return Batch(points, thetas, densities, half_squares)

    def rounding_error(self, thetas: Array) -> float:
        """The largest error that single precision makes in the log density, on the first tile."""
        if not self._screen:
            return 0.0
        rough = self._screen(thetas[:1])[0] + self._model.log_density_constant
        return float(np.abs(rough - self._model.log_density(thetas[0].T)).max())

    def add_moments(self, batch: Batch, log_weights: Array, peak: float, sums: Array) -> float:
        """Add to ``sums`` under these weights, then under q's. Returns the former's Σ w²."""
        weighing.add_moments(batch.points, batch.normal_weights, 0.0, self._work, sums[1])
        return weighing.add_moments(batch.points, log_weights, peak, self._work, sums[0])


def new_sums(d: int) -> Array:
    """Σ w (1, z)(1, z)ᵀ for each replicate, under the posterior's weights and under q's."""
    return np.zeros((2, REPLICATES, d + 1, d + 1))


def controlled_moments(sums: Array) -> Moments:
    both = np.concatenate([sums, sums.sum(axis=1, keepdims=True)], axis=1)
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
    model: Logistic,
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
    sampler = Sampler(model, centre, root, rng, exact=tolerance < _FINEST_IN_SINGLE)
    largest_batch = power_of_two(max(16, _BATCH_CELLS // (REPLICATES * d)))
    goal = power_of_two(max(16, min(min_draws, max_draws) // REPLICATES))
    sums = new_sums(d)
    kept: list[Array] = []
    log_weights: list[Array] = []
    done, peak, squares = 0, -math.inf, 0.0
    while True:
        while done < goal:
            count = min(goal - done, largest_batch)
            batch = sampler.draw(done, count)
            previous, peak = peak, max(peak, float(batch.posterior_weights.max()))
            rescale = math.exp(previous - peak)
            sums[0] *= rescale
            squares *= rescale**2
            squares += sampler.add_moments(batch, batch.posterior_weights, peak, sums)
            log_weights.append(batch.posterior_weights)
            if done * REPLICATES < max(keep, 1):
                kept.append(batch.thetas)
            done += count
            progress.report("importance draws", done * REPLICATES)
        moments = controlled_moments(sums)
        total = done * REPLICATES
        ess = float(sums[0, :, 0, 0].sum()) ** 2 / squares
        poor = ess < POOR_EFFICIENCY * total or moments.far_from_q()
        hopeless = poor if stop_if_poor else ess < 0.002 * total
        if moments.error() <= tolerance or 2 * total > max_draws or hopeless:
            break
        goal *= 2

    def evidence() -> tuple[float, float]:
        ratios = sums[0, :, 0, 0] / sums[1, :, 0, 0]
        log_volume = 0.5 * d * math.log(2 * math.pi) + float(np.linalg.slogdet(root)[1])
        error = math.hypot(standard_error(ratios) / ratios.mean(), sampler.rounding_error(kept[0]))
        return peak + math.log(ratios.mean()) + log_volume, error

    factor = cholesky_or_none(moments.cov)
    return Integral(
        mean=centre + root @ moments.mean,
        cov_root=None if factor is None else root @ factor,
        axes=root,
        moments=moments,
        evidence=evidence,
        ess=ess,
        pareto_k=pareto_k(np.concatenate(log_weights)),
        count=total,
        poor=poor,
        draws=partial(_first_draws, kept, log_weights[: len(kept)], keep),
    )


def _first_draws(thetas: list[Array], log_weights: list[Array], keep: int) -> Draws:
    """Whole tiles from the start of each replicate, about ``keep`` draws in all."""
    d = thetas[0].shape[1]
    count = min(max(1, keep // (REPLICATES * LANES)), sum(map(len, thetas)) // REPLICATES)
    # By coefficient, so that whole lanes are copied at a time.
    draws, logs = np.empty((d, REPLICATES, count, LANES)), np.empty((REPLICATES, count, LANES))
    first = 0
    for batch, batch_logs in zip(thetas, log_weights, strict=True):
        taken = batch.reshape(REPLICATES, -1, d, LANES)[:, : count - first]
        place = slice(first, first + taken.shape[1])
        draws[:, :, place] = taken.transpose(2, 0, 1, 3)
        logs[:, place] = batch_logs.reshape(REPLICATES, -1, LANES)[:, : count - first]
        first = place.stop
    weights = np.exp(logs.ravel() - logs.max())
    return Draws(draws.reshape(d, -1).T, weights / weights.sum())


def power_of_two(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)

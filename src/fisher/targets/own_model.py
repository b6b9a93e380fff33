"""A user's own model as a target."""

import math

import numpy as np

from fisher.adapters.definition import Definition
from fisher.support.arrays import Array
from fisher.targets.effort import SPARING
from fisher.targets.far_tails import FarTails
from fisher.targets.target import Target

# A point this far below the typical log density is of no account.
_NEGLIGIBLE = 12.0


class OwnModel(Target):
    """It counts its evaluations, and gives every impossible point the density 0 and no pull.

    Once it is centred it also keeps the ``outlier``: of the points of some account that it has
    seen, the one that this normal explains worst. That may be a glimpse of another mode.
    """

    effort, fewest_draws = SPARING, 512
    full_support, starts_at_mode = False, True
    cure_for_funnels = "Give the model a non-centred form, or tighter priors"

    def __init__(self, definition: Definition) -> None:
        self.definition, self.d = definition, len(definition.origin)
        self.linear = definition.natural is None
        self.names, self.evaluations = definition.terms, 0
        self.outlier: Array | None = None
        self._tails: FarTails | None = None
        self._centre = definition.origin
        self._root: Array = np.eye(self.d)
        self._inverse: Array = np.eye(self.d)
        self._floor, self._surprise = math.inf, -math.inf

    @property
    def may_have_long_tails(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        """Unknown, and never timed, so that a seed fixes the result. This is some 50 µs."""
        return 4e6

    def centre_on(self, mean: Array, root: Array) -> None:
        """Make this normal the start of every method."""
        self._centre, self._root, self._inverse = mean, root, np.linalg.pinv(root)
        self._floor = self.log_density(mean[None])[0] - 0.5 * self.d - _NEGLIGIBLE
        self.outlier, self._surprise, self._tails = None, -math.inf, None

    def start(self) -> tuple[Array, Array]:
        return self._centre, self._root

    def density_and_score(self, points: Array) -> tuple[Array, Array]:
        densities, scores = np.full(len(points), -np.inf), np.zeros(points.shape)
        if len(rows := self._worth_trying(points)):
            with np.errstate(all="ignore"):
                values, slopes = self.definition.density_and_score(points[rows])
            possible = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
            densities[rows[possible]], scores[rows[possible]] = values[possible], slopes[possible]
        return self._watched(points, densities), scores

    def log_density(self, points: Array) -> Array:
        if self.definition.log_density is None:
            return super().log_density(points)
        densities, rows = np.full(len(points), -np.inf), self._worth_trying(points)
        with np.errstate(all="ignore"):
            densities[rows] = self.definition.log_density(points[rows])
        return self._watched(points, np.where(np.isfinite(densities), densities, -np.inf))

    def reported(self, points: Array) -> Array:
        if self.definition.natural is None:
            return points
        if not points.size:
            return np.empty((0, len(self.definition.terms)))
        with np.errstate(all="ignore"):
            values = self.definition.natural(np.ascontiguousarray(points).reshape(-1, self.d))
        return values.reshape(*points.shape[:-1], -1)

    def variance_beyond(self, points: Array, proposed: bool) -> Array | float:
        self._tails = self._tails or FarTails(self, *self.start())
        return self._tails.variance_beyond(points, proposed)

    def _worth_trying(self, points: Array) -> np.ndarray:
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        self.evaluations += len(rows)
        return rows

    def _watched(self, points: Array, densities: Array) -> Array:
        if (high := densities > self._floor).any():
            z = (points[high] - self._centre) @ self._inverse.T
            surprises = densities[high] + 0.5 * np.einsum("ij,ij->i", z, z)
            if surprises.max() > self._surprise:
                self._surprise, self.outlier = surprises.max(), points[high][surprises.argmax()]
        return densities

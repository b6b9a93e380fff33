"""How values that were found at some points of t, such as the unknowns' means, vary with t."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fisher.support.arrays import Array
from fisher.targets.latent.nested.surface import Surface, polynomials

# With many parts, a slope is kept if it is so many standard errors.
_CLEAR = 3.5
# A point counts by this power of the posterior's density, and by no less than that of this fall.
_POWER, _DEEPEST = 0.7, 14.0


class Trend(NamedTuple):
    """A regression on t: ``coefficients`` (features, values), ``residuals`` (typical points,
    values).
    """

    coefficients: Array
    residuals: Array


class Trends:
    """Polynomials in the surfaces' standard coordinates, through ``points`` (count, k), where
    the log posterior has these ``heights``.

    With several parts there are too few points for that. Each value then gets a line in the
    coordinates that clearly move it among the ``typical`` points, which are draws of t.
    """

    def __init__(
        self, surfaces: Sequence[Surface], points: Array, heights: Array, typical: np.ndarray
    ) -> None:
        self._surfaces, self._typical = surfaces, typical
        z, self._degree = self._standard(points), 1
        if len(surfaces) == 1:
            self._degree = 3 if len(polynomials(z, 3)) < 0.8 * len(z) else 2
        self._known = self.features(points)
        if len(surfaces) == 1:
            # Least squares, in which low points count for less and curvature must show itself.
            # Distance would mislead: where a walk's sd is too small, a point is near and yet low.
            heights = heights + surfaces[0].log_jacobians(points)
            weights = np.exp(-_POWER * np.fmin(np.nanmax(heights) - heights, _DEEPEST))
            ridge = np.where(np.arange(len(self._known)) > z.shape[1], 1e-4, 1e-10)
            weighted = self._known * weights
            self._solver = np.linalg.solve(weighted @ self._known.T + np.diag(ridge), weighted)

    def _standard(self, points: Array) -> Array:
        return np.hstack([each.standard(points[:, each.part.places]) for each in self._surfaces])

    def features(self, points: Array) -> Array:
        """The regressors (features, count) at these points: 1, the standard coordinates, and any
        powers.
        """
        return polynomials(self._standard(points), self._degree)

    def fit(self, values: Array) -> Trend:
        """The trend of ``values`` (count, any), which were found at the points."""
        known, typical = self._known[:, self._typical], values[self._typical]
        middle = values[0]
        if len(self._surfaces) == 1:
            coefficients = self._solver @ (values - middle)
            coefficients[0] += middle
        else:
            z, apart = known[1:].T - known[1:].mean(axis=1), typical - typical.mean(axis=0)
            squares = (z * z).sum(axis=0)[:, None].clip(1e-300)
            slopes = z.T @ apart / squares
            slopes *= slopes**2 * squares > _CLEAR**2 * apart.var(axis=0)
            coefficients = np.vstack(
                [typical.mean(axis=0) - known[1:].mean(axis=1) @ slopes, slopes]
            )
        return Trend(coefficients, typical - known.T @ coefficients)

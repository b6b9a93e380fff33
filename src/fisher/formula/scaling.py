"""Centre and scale a design matrix, so that a prior means the same in any units."""

from dataclasses import dataclass

import numpy as np

from fisher.arrays import Array


@dataclass(frozen=True)
class Scaling:
    """A fitted column is (original - center) / scale. Only an intercept allows a center."""

    center: Array
    scale: Array

    def apply(self, X: Array) -> Array:
        """Standardise ``X`` in place, and return it."""
        X -= self.center
        X /= self.scale
        return X

    @property
    def to_original(self) -> Array:
        """The matrix that maps fitted coefficients to original ones; any intercept is first."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.center / self.scale
        return matrix


def learn_scaling(X: Array, has_intercept: bool) -> Scaling:
    """Give each column mean 0 and sd 1, or with no intercept a root mean square of 1."""
    constant = np.ptp(X, axis=0) == 0
    center = np.zeros(X.shape[1])
    if has_intercept:
        center[1:] = np.where(constant, X[0], X.mean(axis=0))[1:]
    scale = np.where(constant, np.abs(X[0]), _spread(X, center))
    return Scaling(center, np.where(scale > 0, scale, 1.0))


def column_sds(X: Array) -> Array:
    return _spread(X, X.mean(axis=0))


def _spread(X: Array, center: Array) -> Array:
    squares = np.zeros(X.shape[1])
    for rows in np.array_split(X, 1 + X.size // 2**20):  # in pieces, to avoid a copy of X
        squares += ((rows - center) ** 2).sum(axis=0)
    return np.sqrt(squares / len(X))

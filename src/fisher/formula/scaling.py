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


def learn_scaling(X: Array, has_intercept: bool, repeats: Array | None = None) -> Scaling:
    """Give each column mean 0 and sd 1, or with no intercept a root mean square of 1.

    A row counts ``repeats`` times.
    """
    constant = np.ptp(X, axis=0) == 0
    center = np.zeros(X.shape[1])
    if has_intercept:
        center[1:] = np.where(constant, X[0], _means(X, repeats))[1:]
    scale = np.where(constant, np.abs(X[0]), _spread(X, center, repeats))
    return Scaling(center, np.where(scale > 0, scale, 1.0))


def column_sds(X: Array, repeats: Array | None = None) -> Array:
    return _spread(X, _means(X, repeats), repeats)


def _means(X: Array, repeats: Array | None) -> Array:
    return X.mean(axis=0) if repeats is None else repeats @ X / repeats.sum()


def _spread(X: Array, center: Array, repeats: Array | None) -> Array:
    repeats = np.ones(len(X)) if repeats is None else repeats
    squares, step = np.zeros(X.shape[1]), 1 + 2**16 // X.shape[1]
    for start in range(0, len(X), step):  # in pieces, to avoid a copy of X
        squares += repeats[start : start + step] @ (X[start : start + step] - center) ** 2
    return np.sqrt(squares / repeats.sum())

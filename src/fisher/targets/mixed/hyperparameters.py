"""The parameters that are no coefficients: any log scale, the groups' log sds, their correlations.

A correlation's coordinate is the atanh of a partial correlation. Under the LKJ prior those are
independent, each with a beta distribution (Lewandowski, Kurowicka and Joe, 2009).
"""

import math
from collections.abc import Sequence

import numpy as np

from fisher.support.arrays import Array

_COMPLEX_STEP = 1e-30


class Hyperparameters:
    """For the group columns, which vary together within ``blocks`` and independently between.

    The first ``scales`` of the k coordinates are logarithms, and those of the columns' sds begin
    at ``first_sd``. The others belong to the ``pairs`` of columns. Points are rows.
    """

    def __init__(
        self, blocks: Sequence[range], scale_prior: float | None, sd_prior: float, lkj_shape: float
    ) -> None:
        self.columns = sum(map(len, blocks))
        own = [] if scale_prior is None else [scale_prior]
        self.prior_means = np.array(own + [sd_prior] * self.columns)
        self.first_sd, self.scales = len(own), len(self.prior_means)
        pairs = [
            (i, j, lkj_shape + 0.5 * (block.stop - 2 - j))
            for block in blocks
            for i in block
            for j in range(block.start, i)
        ]
        self.pairs = [pair[:2] for pair in pairs]
        self.shapes = np.array([pair[2] for pair in pairs], float)
        self.k = self.scales + len(pairs)
        self.log_constant = float(-np.log(self.prior_means).sum()) + sum(
            math.lgamma(shape + 0.5) - math.lgamma(shape) - math.lgamma(0.5)
            for shape in self.shapes
        )

    def roots(self, points: Array) -> Array:
        """The Cholesky factor of the columns' covariance, with the points along the last axis."""
        roots = np.zeros((self.columns, self.columns, len(points)), points.dtype)
        left = np.exp(points.T[self.first_sd : self.scales])
        for at, (i, j) in enumerate(self.pairs, self.scales):
            roots[i, j] = left[i] * np.tanh(points[:, at])
            left[i] /= np.cosh(points[:, at])
        roots.reshape(-1, len(points))[:: self.columns + 1] = left
        return roots

    def root(self, point: Array) -> Array:
        return self.roots(point[None])[:, :, 0]

    def log_prior(self, points: Array) -> Array:
        logs = points[:, : self.scales]
        total = (logs - np.exp(logs) / self.prior_means).sum(axis=1) + self.log_constant
        if self.pairs:
            total -= 2.0 * np.log(np.cosh(points[:, self.scales :])) @ self.shapes
        return total

    def pull_back(self, point: Array, by_root: Array) -> Array:
        """The gradient of the log prior, plus that of a function with this gradient in the root."""
        moved = point + _COMPLEX_STEP * 1j * np.eye(self.k)
        change = by_root.ravel() @ self.roots(moved).reshape(-1, self.k) + self.log_prior(moved)
        return change.imag / _COMPLEX_STEP

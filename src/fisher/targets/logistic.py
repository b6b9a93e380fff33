"""Bayesian logistic regression, in working coordinates that make the prior N(m, τ² I)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fisher import progress
from fisher.arrays import Array
from fisher.kernels import logistic, tiles
from fisher.kernels.elementary import LN2
from fisher.kernels.simd import LANES

# Rows are packed in pieces of about this many cells. Data that fit in one piece stay packed.
_PIECE_CELLS = 2**17
# Arrays of points × rows are kept to this many cells, so that they stay in the CPU's cache.
_PANEL_CELLS = 2**15


@dataclass(eq=False)
class LogisticModel:
    """The posterior of u, where P(y = 1) = σ(X u) and u ~ N(prior_mean, prior_variance · I).

    ``signs`` is 2y − 1. The coefficients that users see are ``basis @ u``, or u if there is no
    basis. ``metric @ u`` are those that the prior was stated for, in which a Fisher divergence
    takes its norm: for a formula the standardised ones, so that units do not matter.
    """

    X: Array
    signs: Array
    prior_mean: Array
    prior_variance: float
    basis: Array | None = None
    metric: Array | None = None

    def __post_init__(self) -> None:
        self.n, self.d = self.X.shape
        self.piece_rows = max(512, _PIECE_CELLS // self.d // LANES * LANES)
        # What takes the filling rows of the last tile out of a log likelihood.
        self.filling_correction = (tiles.padded(self.n) - self.n) * LN2

    def reported(self, points: Array) -> Array:
        """A point, or one in each row, in the user's coordinates."""
        return points if self.basis is None else points @ self.basis.T

    def pack(self, first: int, last: int) -> Array:
        rows = self.X[first:last]
        packed = tiles.aligned_empty(tiles.padded(len(rows)) // LANES, self.d, LANES)
        tiles.pack(rows, self.signs[first:last], packed)
        return packed

    @cached_property
    def tiles(self) -> Array:
        """All rows, packed. This is as large as X."""
        return self.pack(0, self.n)

    def pieces(self) -> Iterator[Array]:
        """All rows, packed a piece at a time."""
        if self.n <= self.piece_rows:
            yield self.tiles
        else:
            for first in range(0, self.n, self.piece_rows):
                yield self.pack(first, first + self.piece_rows)

    @property
    def log_density_constant(self) -> float:
        """What turns a kernel's log likelihood plus the prior's exponent into log p(y, u)."""
        return self.filling_correction - 0.5 * self.d * math.log(2 * math.pi * self.prior_variance)

    def log_density(self, points: Array) -> Array:
        """log p(y, u) for each row u of ``points``, with every constant."""
        points = np.ascontiguousarray(points)
        totals = np.full(len(points), self.log_density_constant)
        logistic.add_log_priors(points, self.prior_mean, self.prior_variance, totals)
        for done, piece in enumerate(self.pieces()):
            if done:
                progress.report("rows", done * self.piece_rows, self.n)
            logistic.add_log_likelihoods(piece, points, totals)
        return totals

    def score(self, points: Array) -> Array:
        """The gradient of the log density at each row of ``points``."""
        scores = (self.prior_mean - points) / self.prior_variance
        for chosen, rows, residuals, _ in self._panels(points):
            scores[chosen] += residuals @ rows
        return scores

    def curvature_times(self, points: Array, directions: Array) -> Array:
        """Minus the Hessian of the log density at each point, times that point's direction."""
        products = directions / self.prior_variance
        for chosen, rows, _, weights in self._panels(points):
            weights *= directions[chosen] @ rows.T
            products[chosen] += weights @ rows
        return products

    def _panels(self, points: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Some of the points, some signed rows, and σ(−a) and σ′(a) for each pair of the two."""
        for first in range(0, self.n, 512):
            rows = tiles.as_rows(self.pack(first, first + 512))
            columns = np.ascontiguousarray(rows.T)
            step = _PANEL_CELLS // len(rows)
            for start in range(0, len(points), step):
                chosen = slice(start, start + step)
                residuals = points[chosen] @ columns
                weights = np.empty_like(residuals)
                logistic.to_residuals(residuals.ravel(), weights.ravel())
                yield chosen, rows, residuals, weights

"""Coordinates in which a mixed model's posterior has no funnel, learnt at the spreads' peak.

Where the sds are large the coefficients are less certain. So the working coordinates are the
warped spreads, and the coefficients standardised by a mean and sds that change with the spreads.
``kernels/sparse/group_effects.py`` does the same for each level's effects.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fisher.kernels.rows.batches import AT_ONCE, BLOCK_ROWS
from fisher.kernels.simd import LANES
from fisher.kernels.simd.tiles import aligned_empty
from fisher.kernels.sparse.group_chains import Data
from fisher.kernels.sparse.group_effects import Levels, Parameters, Placed, Work
from fisher.support.arrays import Array, Indices
from fisher.targets.mixed.conditional import Conditional, Conditioner
from fisher.targets.mixed.peak import Peak, level_information
from fisher.targets.mixed.warping import Warp

# No variance is taken to vanish altogether with the scales.
_LEAST_SHARE = 1e-4
_SMALL_STEP = 1e-4
# Secants reach so many of a log scale's sds above the peak, within these limits.
_REACH, _STEPS = 4.0, (0.1, 3.5)


class Coordinates:
    """The coefficients here are counted from their prior mean."""

    def __init__(self, conditioner: Conditioner, peak: Peak) -> None:
        self._conditioner, self._fit = conditioner, peak.fit
        self._design, self._spreads = conditioner.design, conditioner.spreads
        self.p, count = self._design.p, self._spreads.scales
        scales = np.exp(peak.fit.spreads[:count])
        doubts, base = np.linalg.norm(peak.root, axis=1), peak.fit
        # A correlation that may have either sign should not turn the axes.
        unsure = (np.arange(len(doubts)) >= count) & (np.abs(base.spreads) < _REACH * doubts)
        if unsure.any():
            base = conditioner.fit(np.where(unsure, 0.0, base.spreads), base.predictors)
        doubts = doubts[:count]
        slopes, covs, noises = _secants(conditioner, base, (_REACH * doubts).clip(*_STEPS))
        level = peak.fit.mean[-self.p :] - slopes.sum(axis=1)
        self._drift = np.column_stack([slopes / scales, level])
        root = base.factor.coefficient_root()
        inverse = np.linalg.inv(root)
        # The part of the covariance that each scale's square accounts for.
        parts = inverse @ covs @ inverse.T
        turn = np.linalg.eigh(np.tensordot(doubts, parts, 1))[1]
        self._axes = root @ turn
        of_axes = np.einsum("ai,jab,bi->ij", turn, parts, turn)
        shares = np.vstack([of_axes, noises]).clip(0.0)
        shares /= np.maximum(1.0, shares.sum(axis=1, keepdims=True) + _LEAST_SHARE)
        self._dilution = np.column_stack([shares / scales**2, 1.0 - shares.sum(axis=1)])
        self.warp = Warp(conditioner, peak, shares[: self.p].sum(axis=0))
        # The log density's terms that the kernels leave out, but for the likelihood's.
        prior = conditioner.regression.log_prior_constant + self._spreads.log_constant
        self.log_constant = prior + self.warp.log_constant + float(np.linalg.slogdet(self._axes)[1])

    def _means_and_stretches(self, spreads: Array) -> tuple[Array, Array]:
        """A column of each for every row of ``spreads``."""
        scales = np.ones((self._spreads.scales + 1, len(spreads)))
        np.exp(spreads.T[: self._spreads.scales], out=scales[:-1])
        return self._drift @ scales, np.sqrt(self._dilution[: self.p] @ scales**2)

    def coefficients_and_spreads(self, points: Array) -> tuple[Array, Array]:
        spreads = self.warp(points[:, self.p :])
        means, stretches = self._means_and_stretches(spreads)
        return (means + self._axes @ (stretches * points.T[: self.p])).T, spreads

    def normal(self, peak: Peak, tilted: bool = False) -> tuple[Array, Array]:
        """The mean and the root, in working coordinates, of the normal at any peak.

        The ``tilted`` one is for samplers to start from.
        """
        p, k = self.p, self._spreads.k
        steps = _SMALL_STEP * np.eye(p + k + 1, p + k, -1)
        moves = steps[:, p:] @ peak.root.T
        coefficients = peak.fit.mean[-p:] + moves @ peak.drifts
        coefficients += steps[:, :p] @ peak.fit.factor.coefficient_root().T
        means, stretches = self._means_and_stretches(peak.fit.spreads + moves)
        standard = np.linalg.solve(self._axes, coefficients.T - means) / stretches
        tops = np.column_stack([self._fit.spreads, peak.fit.spreads])
        shifts = [np.diff(self.warp.inverse(tops[j], j))[0] for j in range(k)]
        centres, sds = (0.0, 1.0) if tilted else self.warp.plain
        points = np.hstack([standard.T, centres + sds * (moves / self.warp.sds) + shifts])
        return points[0], (points[1:] - points[0]).T / _SMALL_STEP

    def parameters(self, dtype: Any, *normal: Array) -> Parameters:
        """For the kernels. Only chains give a centre and a root, and only they see the tilts."""
        spreads, d = self._spreads, self.p + self._spreads.k
        tilts = self.warp.tilts * bool(normal)
        normal = normal or (np.zeros(d), np.eye(d))
        maps = *normal, self.warp.table, self._drift, self._axes, self._dilution
        rates, tilts, shapes = _copies(dtype, 1.0 / spreads.prior_means, tilts, spreads.shapes)
        pairs = np.array(spreads.pairs, np.int64).reshape(-1, 2)
        precision = 1.0 / self._conditioner.regression.prior_variance
        return Parameters._make([*_copies(dtype, *maps), precision, rates, tilts, pairs, shapes])

    def _runs(self) -> Indices:
        design, rows, corner = self._design, [], 0
        for f, run in design.runs:
            span, count = design.spans[f], run.stop - run.start
            reflected = span.levels if span in design.reflected and run.start == 0 else 0
            first = span.first + run.start * span.q
            rows.append([first, count, span.column, span.q, corner, reflected])
            corner += count * span.q**2
        return np.array(rows, np.int64)

    @cached_property
    def _levels(self) -> Levels:
        fit, design = self._fit, self._design
        starts, partners, coupling = fit.factor.coupling()
        pivots, information = level_information(self._conditioner, fit)
        pulls = np.empty(design.effects)
        for span, pivot in zip(design.spans, pivots, strict=True):
            mean, own = fit.mean.copy(), span.unknowns
            if span in design.reflected:
                mean[own] = span.reflect(mean[own])
            rows = slice(starts[own.start], starts[own.stop])
            later = np.add.reduceat(coupling[rows] * mean[partners[rows]], starts[own] - rows.start)
            pulls[own] = later + (pivot @ (pivot.mT @ mean[own].reshape(-1, span.q, 1))).ravel()
        flat = np.concatenate([blocks.ravel() for blocks in information])
        return Levels(self._runs(), flat, pulls, starts, partners, coupling)

    def levels(self, dtype: Any) -> Levels:
        spans, information, pulls, starts, partners, coupling = self._levels
        information, pulls, coupling = _copies(dtype, information, pulls, coupling)
        return Levels(spans, information, pulls, starts, partners, coupling)

    def data(self, dtype: Any) -> Data:
        design, columns = self._design, self._conditioner.columns
        groups = self._spreads.columns
        X = np.zeros(columns.shape[1] * self.p + AT_ONCE, dtype)
        X[: design.n * self.p] = design.values[:, groups:].ravel()
        index, Z = (np.zeros((groups, columns.shape[1]), kind) for kind in (np.int32, dtype))
        index[:, : design.n] = design.index[:, :groups].T
        Z[:, : design.n] = design.values[:, :groups].T
        return Data(X, index, Z, columns.astype(dtype))

    def placed(self, dtype: Any) -> Placed:
        d, size, diluted = self.p + self._spreads.k, self._design.size, len(self._dilution)
        square, k, scales = (self._spreads.columns,) * 2, self._spreads.k, self._spreads.scales
        shapes = d, d, 2 * k, scales, diluted, diluted, square, square, size, size + AT_ONCE
        return Placed._make([*(lanes(dtype, shape) for shape in shapes), lanes(np.float64, 2)])

    def work(self, dtype: Any) -> tuple[Work, Array]:
        """Space for the levels, and for a block of rows."""
        q = max(span.q for span in self._design.spans)
        sizes = 3 * self._design.effects, len(self._levels.information), 2 * q * q + q
        return Work(*(lanes(dtype, size) for size in sizes)), lanes(dtype, BLOCK_ROWS)


def _secants(
    conditioner: Conditioner, fit: Conditional, steps: Array
) -> tuple[Array, Array, Array]:
    """How things change with each scale, in units of its size at the peak.

    They are the coefficients' mean; then, with the scale's square, their covariance and the
    relative noise of each run of levels. Tangents would overrate changes that soon level off.
    """

    def features(fit: Conditional) -> tuple[Array, Array, Array]:
        root, blocks = fit.factor.coefficient_root(), level_information(conditioner, fit)[1]
        told = [np.einsum("lii->", blocks[f][run]) for f, run in conditioner.design.runs]
        return fit.mean[-len(root) :], root @ root.T, np.maximum(told, 1e-100)

    (mean, cov, told), rows = features(fit), []
    for move, step in zip(np.eye(len(fit.spreads)), steps, strict=False):
        with np.errstate(all="ignore"):
            far = features(conditioner.fit(fit.spreads + step * move, fit.predictors))
        rise, square = np.expm1([step, 2.0 * step])
        rows.append([(far[0] - mean) / rise, (far[1] - cov) / square, (told / far[2] - 1) / square])
    means, covs, noises = (np.nan_to_num(np.array(part)) for part in zip(*rows, strict=True))
    return means.T, covs, noises.T


def lanes(dtype: Any, shape: int | tuple[int, ...]) -> Array:
    """Zeros, with a last axis of lanes that lies on a cache line's boundary."""
    shape = (shape,) if isinstance(shape, int) else shape
    space = aligned_empty(*shape, LANES * np.dtype(dtype).itemsize // 8).view(dtype)
    space.fill(0.0)
    return space


def _copies(dtype: Any, *arrays: Array) -> list[Array]:
    return [np.array(array, dtype, order="C") for array in arrays]

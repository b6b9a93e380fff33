"""Coordinates in which a mixed model's posterior has no funnel, learnt at the first fit.

Where the sds are large the coefficients are less certain. So the working coordinates are the
warped hyperparameters, and the coefficients standardised by a mean and sds that change with those.
``kernels/sparse/group_effects.py`` does the same for each level's effects.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fisher.kernels.rows.batches import AT_ONCE, BLOCK_ROWS
from fisher.kernels.simd.tiles import lanes
from fisher.kernels.sparse.group_chains import GroupedRows
from fisher.kernels.sparse.group_effects import Levels, ParameterMap, ParameterSpace, Work
from fisher.support.arrays import Array, Indices
from fisher.targets.mixed.conditional import Conditional, SparseIrls
from fisher.targets.mixed.peak import Peak, level_information
from fisher.targets.mixed.propagation import Propagation
from fisher.targets.mixed.warping import Warp

# No variance is taken to vanish altogether with the scales.
_LEAST_SHARE = 1e-4
_SMALL_STEP = 1e-4
# Secants reach so many of a log scale's sds above the peak, within these limits.
_REACH, _STEPS = 4.0, (0.1, 3.5)
# A log scale with a larger sd may be far below its peak, so the variances are found there too.
_VAGUE, _STEP_DOWN = 0.5, 2.0


class Coordinates:
    """The coefficients here are counted from their prior mean."""

    def __init__(self, irls: SparseIrls, peak: Peak) -> None:
        self._irls, self._fit = irls, peak.fit
        self._design, self._hyper = irls.design, irls.hyper
        self.p, count = self._design.p, self._hyper.scales
        scales = np.exp(peak.fit.hyper[:count])
        doubts, base = np.linalg.norm(peak.root, axis=1), peak.fit
        # A correlation that may have either sign should not turn the axes.
        unsure = (np.arange(len(doubts)) >= count) & (np.abs(base.hyper) < _REACH * doubts)
        if unsure.any():
            base = irls.fit(np.where(unsure, 0.0, base.hyper), base)
        doubts = doubts[:count]
        within_prior = np.log1p(_REACH * self._hyper.prior_means / scales)
        steps = np.minimum(_REACH * doubts, within_prior).clip(*_STEPS)
        slopes, covs, falls, information = _secants(irls, base, steps)
        noises, self._shares = _noise_growth(irls, information, steps)
        level = peak.fit.mean[-self.p :] - slopes.sum(axis=1)
        self._drift = np.column_stack([slopes / scales, level])
        root = base.factor.coefficient_root()
        inverse = np.linalg.inv(root)
        # The part of the covariance that each scale's square accounts for.
        parts = inverse @ covs @ inverse.T
        turn = np.linalg.eigh(np.tensordot(doubts, parts, 1))[1]
        self._axes = root @ turn
        of_axes = np.einsum("ai,jab,bi->ij", turn, parts, turn)
        for j in np.flatnonzero(doubts > _VAGUE):
            below = irls.fit(base.hyper - _STEP_DOWN * np.eye(len(base.hyper))[j], base)
            left = np.square(np.linalg.solve(self._axes, below.factor.coefficient_root())).sum(1)
            of_axes[:, j] = _compromise(of_axes[:, j], steps[j], left)
        shares = np.vstack([of_axes, noises]).clip(0.0)
        shares /= np.maximum(1.0, shares.sum(axis=1, keepdims=True) + _LEAST_SHARE)
        self._inflation = np.column_stack([shares / scales**2, 1.0 - shares.sum(axis=1)])
        if isinstance(irls, Propagation):
            self._bend_drift(base, slopes, steps)
        self.warp = Warp(irls, peak, shares[: self.p].sum(axis=0), steps, falls)
        # The log density's terms that the kernels leave out, but for the likelihood's.
        prior = irls.regression.log_prior_constant + self._hyper.log_constant
        self.log_constant = prior + self.warp.log_constant + float(np.linalg.slogdet(self._axes)[1])

    def _bend_drift(self, base: Conditional, slopes: Array, steps: Array) -> None:
        """In small binary groups the coefficients grow as √(c + sd²), just as their stretches do.

        So a working coordinate that is constant, but not zero, follows that curve. Least squares
        on a step up and down each scale finds it, and leaves the rest to the linear drift.
        """
        moves = np.eye(len(base.hyper))[: len(steps)] * steps[:, None]
        hyper = base.hyper + np.vstack([moves, -moves])
        lower = [self._irls.fit(each, base).mean[-self.p :] for each in hyper[len(steps) :]]
        middle = base.mean[-self.p :]
        changes = np.vstack([(slopes * np.expm1(steps)).T, lower - middle])
        scales = np.exp(base.hyper[: len(steps)])
        rises = np.exp(hyper[:, : len(steps)]) - scales
        penalty = np.append(np.zeros(len(steps)), 1e-3)
        stretches, found = self._means_and_stretches(hyper)[1], []
        for change, stretch in zip(np.linalg.solve(self._axes, changes.T), stretches, strict=True):
            design = np.vstack(
                [np.column_stack([rises, stretch - 1.0]) / stretch[:, None], penalty]
            )
            found.append(np.linalg.lstsq(design, np.append(change / stretch, 0.0), rcond=None)[0])
        both = self._axes @ found
        if np.isfinite(both).all():
            level = self._fit.mean[-self.p :] - both @ np.append(scales, 1.0)
            self._drift = np.column_stack([both[:, :-1], level])

    def _means_and_stretches(self, hyper: Array) -> tuple[Array, Array]:
        """A column of each for every row of ``hyper``."""
        scales = np.ones((self._hyper.scales + 1, len(hyper)))
        np.exp(hyper.T[: self._hyper.scales], out=scales[:-1])
        return self._drift @ scales, np.sqrt(self._inflation[: self.p] @ scales**2)

    def coefficients_and_hyper(self, points: Array) -> tuple[Array, Array]:
        hyper = self.warp(points[:, self.p :])
        means, stretches = self._means_and_stretches(hyper)
        return (means + self._axes @ (stretches * points.T[: self.p])).T, hyper

    def normal(self, peak: Peak, tilted: bool = False) -> tuple[Array, Array]:
        """The mean and the root, in working coordinates, of the normal at any peak.

        The ``tilted`` one is for samplers to start from.
        """
        p, k = self.p, self._hyper.k
        steps = _SMALL_STEP * np.eye(p + k + 1, p + k, -1)
        moves = steps[:, p:] @ peak.root.T
        coefficients = peak.fit.mean[-p:] + moves @ peak.drifts
        coefficients += steps[:, :p] @ peak.fit.factor.coefficient_root().T
        means, stretches = self._means_and_stretches(peak.fit.hyper + moves)
        standard = np.linalg.solve(self._axes, coefficients.T - means) / stretches
        tops = np.column_stack([self._fit.hyper, peak.fit.hyper])
        shifts = [np.diff(self.warp.inverse(tops[j], j))[0] for j in range(k)]
        centres, sds = (0.0, 1.0) if tilted else self.warp.plain
        points = np.hstack([standard.T, centres + sds * (moves / self.warp.sds) + shifts])
        return points[0], (points[1:] - points[0]).T / _SMALL_STEP

    def parameters(self, dtype: Any, *normal: Array) -> ParameterMap:
        """For the kernels. Only chains give a centre and a root, and only they see the tilts."""
        hyper, d = self._hyper, self.p + self._hyper.k
        tilts = self.warp.tilts * bool(normal)
        normal = normal or (np.zeros(d), np.eye(d))
        maps = *normal, self.warp.table, self._drift, self._axes, self._inflation
        rates, tilts, shapes = _copies(dtype, 1.0 / hyper.prior_means, tilts, hyper.shapes)
        pairs = np.array(hyper.pairs, np.int64).reshape(-1, 2)
        precision = 1.0 / self._irls.regression.prior_variance
        return ParameterMap._make([*_copies(dtype, *maps), precision, rates, tilts, pairs, shapes])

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
        pivots, information = level_information(self._irls, fit)
        pulls = np.empty(design.effects)
        for span, pivot in zip(design.spans, pivots, strict=True):
            mean, own = fit.mean.copy(), span.unknowns
            if span in design.reflected:
                mean[own] = span.reflect(mean[own])
            rows = slice(starts[own.start], starts[own.stop])
            later = np.add.reduceat(coupling[rows] * mean[partners[rows]], starts[own] - rows.start)
            pulls[own] = later + (pivot @ (pivot.mT @ mean[own].reshape(-1, span.q, 1))).ravel()
        flat = np.concatenate([blocks.ravel() for blocks in information])
        return Levels(self._runs(), flat, pulls, starts, partners, coupling, self._shares)

    def levels(self, dtype: Any) -> Levels:
        return Levels._make(
            array.astype(dtype) if array.dtype.kind == "f" else array for array in self._levels
        )

    def data(self, dtype: Any, merged: tuple[Indices, Array] | None = None) -> GroupedRows:
        """Of all rows, or of the ``merged`` ones, given as their places and their columns."""
        rows, columns = merged or (slice(None), self._irls.columns)
        values, groups = self._design.values[rows], self._hyper.columns
        X, n = np.zeros(columns.shape[1] * self.p + AT_ONCE, dtype), len(values)
        X[: n * self.p] = values[:, groups:].ravel()
        index, Z = (np.zeros((groups, columns.shape[1]), kind) for kind in (np.int32, dtype))
        index[:, :n] = self._design.index[rows, :groups].T
        Z[:, :n] = values[:, :groups].T
        return GroupedRows(X, index, Z, columns.astype(dtype))

    def placed(self, dtype: Any) -> ParameterSpace:
        d, size, inflated = self.p + self._hyper.k, self._design.size, len(self._inflation)
        square, k, scales = (self._hyper.columns,) * 2, self._hyper.k, self._hyper.scales
        shapes = d, d, 2 * k, scales, inflated, inflated, square, square, size, size + AT_ONCE
        return ParameterSpace._make(
            [*(lanes(dtype, shape) for shape in shapes), lanes(np.float64, 2)]
        )

    def work(self, dtype: Any) -> tuple[Work, Array]:
        """Space for the levels, and for a block of rows."""
        q = max(span.q for span in self._design.spans)
        sizes = 3 * self._design.effects, len(self._levels.information), 2 * q * q + q
        return Work(*(lanes(dtype, size) for size in sizes)), lanes(dtype, BLOCK_ROWS)


def _secants(
    irls: SparseIrls, fit: Conditional, steps: Array
) -> tuple[Array, Array, Array, list[list[Array]]]:
    """How things change with each scale, in units of its size at the peak.

    They are the coefficients' mean, and with the scale's square their covariance. Tangents would
    overrate changes that soon level off. Then come the falls in the log evidence, and each run's
    levels' information at the peak and after each step.

    A step that is too long for the fit is shortened, in place.
    """

    def features(fit: Conditional) -> tuple[Array, Array, list[Array]]:
        root, blocks = fit.factor.coefficient_root(), level_information(irls, fit)[1]
        told = [np.einsum("lii->l", blocks[f][run]) for f, run in irls.design.runs]
        return fit.mean[-len(root) :], root @ root.T, told

    (mean, cov, told), rows = features(fit), []
    information, falls = [told], []
    for j, (move, step) in enumerate(zip(np.eye(len(fit.hyper)), steps, strict=False)):
        with np.errstate(all="ignore"):
            moved = irls.fit(fit.hyper + step * move, fit)
            while not moved.converged and step > _STEPS[0]:
                step *= 0.5
                moved = irls.fit(fit.hyper + step * move, fit)
            far = features(moved)
        rise, square = np.expm1([step, 2.0 * step])
        rows.append([(far[0] - mean) / rise, (far[1] - cov) / square])
        falls.append(fit.log_evidence - moved.log_evidence)
        steps[j] = step
        information.append(far[2])
    means, covs = (np.nan_to_num(np.array(part)) for part in zip(*rows, strict=True))
    return means.T, covs, np.array(falls), information


def _compromise(shares: Array, step: float, left: Array) -> Array:
    """The shares of the axes' variances that best suit both the ``step`` up and the step down.

    The first gave these ``shares``, and the second ``left`` these parts of the variances. Upwards
    the coefficients' prior caps a variance, which would hide a funnel's neck.
    """
    trials = 1.0 / (1.0 + np.exp(np.linspace(-7.0, 7.0, 57)))[:, None]
    rise, fall = np.expm1([2.0 * step, -2.0 * _STEP_DOWN])
    above = np.log1p(trials * rise) - np.log1p(shares.clip(0.0) * rise)
    below = np.log1p(trials * fall) - np.log(np.fmax(left, 1e-300))
    best = trials[(above**2 + 2.0 * below**2).argmin(axis=0), 0]
    return np.where(best > shares + 0.05, best, shares)


def _noise_growth(
    irls: SparseIrls, information: list[list[Array]], steps: Array
) -> tuple[Array, Array]:
    """How each run's relative noise grows with each squared scale, (runs, scales).

    Second, if levels differ in that, the share (effects,) of that growth which each one has.
    """
    rates, shares, squares = [], [], np.expm1(2.0 * steps)
    for (f, _), run in zip(irls.design.runs, zip(*information, strict=True), strict=True):
        told = np.fmax(run, 1e-100)
        if not isinstance(irls, Propagation):
            rates.append((told[0].sum() / told[1:].sum(axis=1) - 1.0) / squares)
            continue
        own = ((told[0] / told[1:] - 1.0) / squares[:, None]).clip(0.0, 1.0)
        rates.append(np.quantile(own, 0.75, axis=1))
        share = own.sum(axis=0) / (rates[-1].sum() + 1e-100)
        shares += np.repeat(share.clip(max=1.0), irls.design.spans[f].q).tolist()
    return np.array(rates), np.array(shares, float)


def _copies(dtype: Any, *arrays: Array) -> list[Array]:
    return [np.array(array, dtype, order="C") for array in arrays]

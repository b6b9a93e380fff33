"""Whether a smooth's basis is too stiff, judged from a fit's residuals.

The smooth is fitted again to its own partial residuals, once on its basis and once on a larger one.
Rows are pooled in cells and taken for normal, so both fits have closed forms.
"""

from typing import Any, NamedTuple

import numpy as np

from fisher.model.terms.places import distinct_rows
from fisher.support.arrays import Array, Indices

# The prior variances that are tried, in units of that at which the best-measured bend is half
# shrunk; and for a tensor, the ratios of its two penalties.
_VARIANCES, _RATIOS = np.geomspace(1e-2, 1e14, 100), np.geomspace(1e-4, 1e4, 5)
_NOISE_ROUNDS = 3


class BinnedRows(NamedTuple):
    """Rows pooled in cells: their mean ``points``, and sums over each cell.

    A row's score is the slope of its log likelihood in the smooth's value, and its weight is minus
    the second derivative. ``squares`` sums the rows' score², score × weight and weight², as (3,
    cells), with a row that has a frequency counted as so many single ones.
    """

    points: Array
    scores: Array
    weights: Array
    squares: Array
    counts: Array

    def dispersion(self, change: Array, variances: Array) -> float:
        """The scores' variance over that which the likelihood expects, but at least 1.

        It is for the curve after a ``change``, whose ``variances`` say how much noise it has taken
        up. It is a ratio of sums, since rows with next to no weight would rule a mean of ratios.
        """
        factors = np.array([np.ones(len(change)), -2.0 * change, change**2 + variances])
        return max(1.0, (factors * self.squares).sum() / self.weights.sum())


def binned_rows(
    points: Array, scores: Array, weights: Array, frequencies: Array, steps: int
) -> BinnedRows:
    """Each column is cut at ``steps`` even steps, and at as many quantiles for where rows crowd."""
    firsts, cells = distinct_rows(np.column_stack([_bins(x, steps) for x in points.T]))
    sums: list[Any] = [np.bincount(cells, each) for each in (scores, weights, frequencies)]
    products = np.array([scores**2, scores * weights, weights**2]) / frequencies
    squares = np.array([np.bincount(cells, each) for each in products], float)
    # Under a heavy tail a cell's weight may be negative.
    kept = (sums[1] > 0) | (squares[0] > 0)
    # From each cell's first row, or rounding would make tied values differ, and each get a knot.
    sizes, gaps = np.abs(weights) + 1e-300, points - points[firsts][cells]
    shifts = [np.bincount(cells, sizes * x) / np.bincount(cells, sizes) for x in gaps.T]
    means = points[firsts] + np.transpose(shifts)
    scores, weights, counts = (each[kept] for each in sums)
    return BinnedRows(means[kept], scores, weights, squares[:, kept], counts)


def _bins(x: Array, steps: int) -> Indices:
    shares = np.linspace(0.0, 1.0, steps + 1)[1:-1]
    sample = x[:: 1 + len(x) // (100 * steps)]
    edges = np.concatenate([np.quantile(sample, shares), x.min() + np.ptp(x) * shares])
    return np.searchsorted(np.sort(edges), x)


class Spline(NamedTuple):
    """A basis at the cells: its unpenalised ``lines``, its ``columns``, and their ``penalties``."""

    lines: Array
    columns: Array
    penalties: Array


class _Curve(NamedTuple):
    log_evidence: float
    values: Array
    sds: Array


class _Smoother:
    """A spline's fits to the cells' values ``y``, at any dispersion."""

    def __init__(self, spline: Spline, weights: Array, y: Array) -> None:
        self._roots, penalties = np.sqrt(weights), spline.penalties
        self._y, self._lines = self._roots * y, np.linalg.qr(self._roots[:, None] * spline.lines)[0]
        columns = self._roots[:, None] * spline.columns
        self._columns = columns - self._lines @ (self._lines.T @ columns)
        gram, self._systems = self._columns.T @ self._columns, []
        for ratio in _RATIOS if len(penalties) > 1 else [0.0]:
            sds = (penalties[0] + ratio * penalties[-1]) ** -0.5
            sizes, axes = np.linalg.eigh(gram * np.outer(sds, sds))
            kept = sizes > 1e-14 * sizes[-1]
            self._systems.append(
                (
                    sizes[kept] / sizes[-1],
                    (sds[:, None] * axes / np.sqrt(sizes.clip(1e-300)))[:, kept],
                )
            )

    def fit(self, dispersion: float) -> _Curve:
        """The posterior at the likeliest prior variance."""
        products, best = self._y @ self._columns, []
        for sizes, axes in self._systems:
            growth = np.outer(_VARIANCES, sizes)
            shares = growth / (1.0 + growth)
            logs = 0.5 * (
                shares @ (products @ axes) ** 2 / dispersion - np.log1p(growth).sum(axis=1)
            )
            best.append((logs.max(), shares[logs.argmax()], axes))
        log_evidence, shares, axes = max(best, key=lambda each: each[0])
        bends, lines = self._columns @ axes, self._lines
        values = bends @ (shares * (products @ axes)) + lines @ (self._y @ lines)
        sds = np.sqrt(dispersion * (bends**2 @ shares + (lines**2).sum(axis=1)))
        return _Curve(log_evidence, values / self._roots, sds / self._roots)


class Change(NamedTuple):
    """What a larger basis does: the curve's ``largest`` move in posterior sds, its ``typical`` one
    (a root mean square over the rows), and the gain in log ``evidence``.
    """

    largest: float
    typical: float
    evidence: float


def change_on(larger: Spline, own: Spline, rows: BinnedRows, fitted: Array) -> Change:
    """From the smooth's ``own`` basis, on which it has the ``fitted`` values, to a larger one.

    The dispersion is estimated, so that overdispersed counts are not taken for a pattern.
    """
    dispersion = rows.dispersion(0.0 * fitted, 0.0 * fitted)
    # Where a log likelihood is nearly straight, as at a negative binomial's zeros, its curvature
    # understates the noise. The scores' own size then stands in, up to the rows' mean weight.
    usual = rows.counts * rows.weights.sum() / rows.counts.sum()
    weights = np.maximum(rows.weights, np.minimum(rows.squares[0] / dispersion, usual))
    y = fitted + rows.scores / weights
    smoother = _Smoother(larger, weights, y)
    for _ in range(_NOISE_ROUNDS):
        curve = smoother.fit(dispersion)
        dispersion = rows.dispersion(curve.values - fitted, curve.sds**2)
    supple, stiff = smoother.fit(dispersion), _Smoother(own, weights, y).fit(dispersion)
    moves = np.abs(supple.values - stiff.values) / supple.sds
    typical = np.sqrt(np.average(moves**2, weights=rows.counts))
    return Change(moves.max(), typical, supple.log_evidence - stiff.log_evidence)

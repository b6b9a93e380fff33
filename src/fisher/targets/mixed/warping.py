"""For each hyperparameter, a monotone map from a coordinate whose posterior is nearly N(0, 1).

A log sd is far from normal. Its posterior has a long tail towards an sd of zero wherever the data
allow one, and with few groups another towards large sds. Draws around a normal miss those tails
without noticing. So each margin is modelled from the curvature at the peak, and a warp is
fitted to that model's quantiles (see ``targets/warps.py``).

With three or four groups, an sd's own posterior sd comes from rare large values. Samplers then draw
from the posterior times 1 + tilt · sd², which the warp is fitted to, and weigh their draws back.
"""

import math

import numpy as np

from fisher.kernels.sparse.group_effects import KNEE
from fisher.support.arrays import Array
from fisher.targets import warps
from fisher.targets.mixed.conditional import SparseIrls
from fisher.targets.mixed.peak import Peak, shown_shares

# Places on a margin, in sds from its peak.
_GRID = 2.0 * np.sinh(np.linspace(-4.0, 4.0, 241))
_FARTHEST = 30.0
_LINE = np.sinh(np.linspace(-8.0, 8.0, 321))
# Above this, a scale's posterior sd is mostly due to values that plain draws seldom reach.
_LARGEST_KURTOSIS = 8.0


class Warp:
    """``table`` has a row of a, b, λ₊ and λ₋ for each hyperparameter. Points are rows."""

    def __init__(
        self, irls: SparseIrls, peak: Peak, absorbed: Array, steps: Array, falls: Array
    ) -> None:
        """``absorbed`` says how many coefficients' worth of variance each scale accounts for.

        Over these ``steps`` up each log scale, the log evidence was seen to have these ``falls``.
        """
        hyper, tops = irls.hyper, peak.fit.hyper
        self.sds = np.linalg.norm(peak.root, axis=1)
        # The slope and the curvature of each margin's logarithm.
        curvatures = self.sds**-2
        slopes = curvatures * (peak.root @ peak.root.T @ peak.score).clip(-self.sds, self.sds)
        freedoms, margins = _freedoms(irls, peak, absorbed), []
        moves = np.outer(self.sds, _GRID).clip(-_FARTHEST, _FARTHEST)
        for j, top in enumerate(tops):
            local = moves[j], slopes[j], curvatures[j]
            if j < hyper.scales:
                prior = math.exp(top) / hyper.prior_means[j]
                margin = _scale_margin(*local, prior, freedoms[j])
                margins.append(_lifted(margin, moves[j], steps[j], falls[j]))
            else:
                shape, pair = hyper.shapes[j - hyper.scales], hyper.pairs[j - hyper.scales]
                nu = min(freedoms[hyper.first_sd + column] for column in pair)
                margins.append(_correlation_margin(*local, top, shape, nu))
        places, densities = tops[:, None] + moves, np.exp(margins - np.max(margins, 1)[:, None])
        masses = densities * np.gradient(places, axis=1)
        masses /= masses.sum(axis=1, keepdims=True)
        scales = np.exp(places[: hyper.scales])
        self.tilts = _tilts(scales, masses[: hyper.scales])
        densities[: hyper.scales] *= 1.0 + self.tilts[:, None] * scales**2
        self.table = np.array([warps.fitted(*each) for each in zip(places, densities, strict=True)])
        # The mean and the sd of each coordinate without its tilt.
        self.plain = np.array([np.zeros(hyper.k), np.ones(hyper.k)])
        for j in np.flatnonzero(self.tilts).tolist():
            scores = self.inverse(places[j], j)
            mean = masses[j] @ scores
            self.plain[:, j] = mean, math.sqrt(masses[j] @ (scores - mean) ** 2)

    def __call__(self, points: Array) -> Array:
        # A row for each hyperparameter, as NumPy is slow along a short axis.
        return warps.apply(np.ascontiguousarray(points.T), self.table).T

    def inverse(self, values: Array, j: int) -> Array:
        """For hyperparameter j, roughly."""
        a, b, upper, lower = self.table[j]
        return np.interp(values, a + b * warps.shape(_LINE, upper, lower), _LINE)

    @property
    def log_constant(self) -> float:
        """The part of the Jacobian that the kernels leave out."""
        return float(np.log(self.table[:, 1] / KNEE).sum())


def _freedoms(irls: SparseIrls, peak: Peak, absorbed: Array) -> Array:
    """Each scale's degrees of freedom. A level counts as far as the data show its effect."""
    hyper, (total, squares) = irls.hyper, shown_shares(irls, peak.fit)
    of_sds = (total - absorbed[hyper.first_sd :]) * total / squares
    residual = irls.regression.rows.repeats.sum() - total.sum()
    return np.append([residual] * hyper.first_sd, of_sds).clip(1.0)


def _scale_margin(moves: Array, slope: float, curvature: float, prior: float, nu: float) -> Array:
    """As if ν normal numbers had this scale's square plus a constant for their variance.

    ``prior`` is the scale over its prior mean. The scale's ``share`` of that variance, and the
    ``ratio`` of the numbers' mean square to it, are those that give the slope and the curvature.
    """
    slope += prior - 1.0
    excess = curvature - prior + 2.0 * slope
    nu = max(nu, 0.5 * excess - 2.0 * slope)
    share = (math.sqrt(max(0.0, slope**2 + 0.5 * nu * excess)) - slope) / nu
    share = min(max(share, 1e-6), 1.0 - 1e-9)
    ratio = max(0.0, 1.0 + slope / (nu * share))
    growth = share * np.expm1(2.0 * moves)
    likelihood = -0.5 * nu * (np.log1p(growth) - ratio * growth / (1.0 + growth))
    return likelihood + moves - prior * np.expm1(moves)


def _lifted(margin: Array, moves: Array, step: float, fall: float) -> Array:
    """If the model falls much faster than was seen, an exponential tail through that point."""
    if not (np.interp(step, moves, margin) < -fall - 1.0 and fall > 0):
        return margin
    tail = moves - (fall + step) * np.expm1(moves) / math.expm1(step)
    return np.where(moves > 0, np.maximum(margin, tail), margin)


def _correlation_margin(
    moves: Array, slope: float, curvature: float, top: float, shape: float, nu: float
) -> Array:
    """As if ν normal pairs had this correlation, times the ``share`` that gives the curvature."""
    tanh, steepness = math.tanh(top), math.cosh(top) ** -2
    slope += 2.0 * shape * tanh
    curvature -= 2.0 * shape * steepness
    pace = math.sqrt(min(max((curvature - 2.0 * tanh * slope) / nu, 1e-6), 1.0))
    share = 2.0 * pace / (steepness + math.hypot(steepness, 2.0 * pace * tanh))
    share = min(share, 1.0 - 1e-12)
    change = np.arctanh(share * np.tanh(top + moves)) - math.atanh(share * tanh)
    likelihood = slope * np.tanh(change) / pace - max(nu, curvature) * np.log(np.cosh(change))
    return likelihood - 2.0 * shape * np.log(np.cosh(top + moves))


def _tilts(scales: Array, masses: Array) -> Array:
    """Together they give the long tails about half of the draws."""
    squares = (scales - (masses * scales).sum(axis=1, keepdims=True)) ** 2
    kurtoses = (masses * squares**2).sum(axis=1) / (masses * squares).sum(axis=1) ** 2
    long = kurtoses > _LARGEST_KURTOSIS
    return long / (max(1, long.sum()) * (masses * scales**2).sum(axis=1))

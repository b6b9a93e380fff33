"""Each row's log likelihood as a quadratic in its predictors: the W and b of the kernel."""

from typing import NamedTuple

import numpy as np

from fisher.model.likelihoods.likelihood import NearNormal, Row
from fisher.model.missing_cells import MissingCells
from fisher.support.arrays import Array
from fisher.targets.latent.density import Density, Followed
from fisher.targets.latent.placement import Sites

_DIFFERENCE, _ROUNDING = 1e-3, 1e-6
_PIECE_CELLS = 2**14
# Where rows bend the wrong way, the others' weights are scaled down, to no less than this share.
_LEAST_SHARE = 0.3
# With fewer effects, the rows that share one keep the scale from vanishing.
_EFFECTS_A_ROW = 0.75


class RowSites(NamedTuple):
    """W and b for one predictor, as (2, rows): at one t, and the second set of ``Sites``."""

    weights: Array
    pulls: Array
    trend: Array


class SiteFitter:
    def __init__(self, density: Density) -> None:
        self._density, self._arrangement = density, density.arrangement
        # Whether, at the last update, some row's log likelihood was convex in the main predictor.
        self.bends_wrongly = False
        # The main predictor's W and b then, as (2, rows).
        self.latest: Array = np.empty((2, 0))
        self._pace = self._exact_pace()
        density.has_exact_sites = self._pace is not None
        density.has_sites_at_peaks = not density.has_exact_sites and self._may_lose_its_noise()

    def _may_lose_its_noise(self) -> bool:
        """Whether a factor has about an effect for each row, under a family with a scale.

        The effects can then take the noise's part, and the posterior has a plateau where the scale
        vanishes. Sites that were fitted elsewhere would narrow about the wrong place there.
        """
        density, model = self._density, self._density.model
        if not (model.is_linear and len(model.predictors) == 1 and model.likelihood.is_traceable):
            return False
        most = max((term.size for term in model.predictors[0].groups), default=0)
        if most < _EFFECTS_A_ROW * self._arrangement.n or not density.parameters.first_of_terms:
            return False
        at = density.following(density.parameters.start)
        symbols = density.symbols(at, 0.0 * at.shared[None])(slice(1))
        near = self._near_normal(symbols | {density.functions.predictors[0]: np.zeros(1)})
        # A known standard error is a column, and lacks the shared values' axes.
        return near is not None and np.ndim(near.variance) > 1

    def _near_normal(self, symbols: dict[str, Array]) -> NearNormal | None:
        functions = self._density.functions
        values = (symbols[name] for name in [*functions.predictors, *functions.shared])
        return self._density.model.likelihood.near_normal(Row(**symbols), *values)

    def _of_peaks(self, symbols: dict[str, Array]) -> list[Array]:
        """The slopes and weights of the normals about the rows' peaks. An outlier counts less."""
        near = self._near_normal(symbols)
        assert near is not None
        weights = symbols.get("row weight", 1.0) * near.weight / near.variance
        if near.degrees is not None:
            misfit = np.mean(near.residual**2 / near.variance[:1], axis=1, keepdims=True)
            weights = weights * (near.degrees[:1] + 1.0) / (near.degrees[:1] + misfit)
        return [weights * near.residual, weights]

    def _exact_pace(self) -> float | None:
        """The κ for which each row's log likelihood is exp(κδ) times one quadratic, if any is."""
        density = self._density
        if not density.functions.is_quadratic or density.parameters.shared > 1:
            return None
        at = density.following(density.parameters.start)
        moves = np.array([[0.0], [1.0], [-2.0]])
        nodes = np.zeros((1, *self._arrangement.offsets.shape))
        slopes, weights = self._derivatives(nodes, at, moves[:, : len(at.shared)])
        both = np.hstack([slopes[:, 0], weights[:, 0, 0]])
        if not weights.min() > 0:
            return None
        pace = float(np.log(both[1, -1] / both[0, -1]))
        return pace if np.allclose(both, both[0] * np.exp(pace * moves), 1e-10, 0.0) else None

    def update(self, t: Array, x: Array, matched: RowSites | None = None) -> None:
        """Refit the sites at t, on average over draws x of the unknowns, as (size, draws).

        If the sites of the only predictor are ``matched`` already, the draws say only how they
        change with the shared values.
        """
        density, arrangement = self._density, self._arrangement
        if density.has_exact_sites or (x == x[:, :1]).all():
            x = x.mean(axis=1, keepdims=True)
        followed = density.following(t)
        shared, given, _ = followed
        draws = arrangement.predictors(x).transpose(2, 0, 1)
        of_given = arrangement.predictors(np.append(np.zeros(len(x)), given)[:, None])[..., 0]
        own, nodes = draws.mean(axis=0), draws + (of_given + arrangement.offsets)
        if matched:
            weights, by_row = matched.weights[None, None, :1], [matched.pulls[:1]]
        else:
            slopes, weights = self._derivatives(nodes, followed, 0 * shared[None])
            by_row = [slopes[0] + np.einsum("kln,ln->kn", weights[0], own)]
        self.latest = np.array([weights[0, 0, 0], by_row[0][0]])
        dependence = np.tile([1.0, self._pace or 0.0, 1.0], (len(shared), 1))
        # The coordinates of unknown values narrow with the scales themselves. Sites that did so too
        # would run away from them.
        if density.has_exact_sites or any(type(x) is MissingCells for x in density.model.terms):
            by_row += [0.0 * own] * len(shared)
        elif len(shared):
            # How they change with the shared values matters less, so one pair of draws does.
            moves = _DIFFERENCE * np.eye(len(shared))
            pair, moves = nodes[:: max(1, len(nodes) // 2)], np.vstack([0 * shared, moves, -moves])
            near_slopes, near_weights = self._derivatives(pair, followed, moves)
            traces = np.log(np.einsum("vkkn->v", near_weights).clip(1e-300))
            # W only follows ω, so b must not follow a row's own W, or the mean would drift.
            up, down = np.split((near_slopes * np.exp(traces[0] - traces)[:, None, None])[1:], 2)
            by_row += list((up - down) / (2.0 * _DIFFERENCE))
            dependence = dependence_on_shared(traces)
        by_given = np.zeros((len(given), *own.shape))
        for k, first, matrix in arrangement.panels:
            if (at := first - arrangement.size) >= 0:
                by_given[at : at + matrix.shape[1]] -= weights[0, :, k] * matrix.T[:, None]
        by_row += list(by_given)
        changes = np.zeros((len(shared) + len(given), 4))
        changes[:, 0], changes[: len(shared), 1:] = np.append(shared, given), dependence
        information = [arrangement.information(weights[0])]
        if matched:
            information.append(arrangement.information(matched.weights[None, 1:]))
            by_row.append(matched.pulls[1:])
        pulls = np.array(list(map(arrangement.transposed, by_row)))
        trend = matched.trend if matched else None
        density.set_sites(t, Sites(np.array(information), pulls, changes, trend))

    def wobble(self, t: Array, x: Array) -> float:
        """How much a typical row's weight differs between two draws, as a share of both."""
        arrangement, followed = self._arrangement, self._density.following(t)
        pair = np.vstack([x[:, :: x.shape[1] // 2], np.outer(followed.given, [1.0, 1.0])])
        nodes = arrangement.predictors(pair).transpose(2, 0, 1) + arrangement.offsets
        still = 0.0 * followed.shared[None]
        one, other = (self._derivatives(each[None], followed, still)[1][0, 0, 0] for each in nodes)
        return float(np.mean(np.abs(one - other) / (one + other + 1e-300)))

    def _derivatives(self, nodes: Array, at: Followed, moves: Array) -> tuple[Array, Array]:
        """The rows' derivatives averaged over ``nodes`` (nodes, K, rows), with the shared values
        moved by each row of ``moves``.

        Returns the slopes as (values, K, rows) and the weights as (values, K, K, rows).
        """
        functions, (_, count, n) = self._density.functions, nodes.shape
        found = np.empty((len(moves), count + count * count, n))
        step = max(64, _PIECE_CELLS // (len(nodes) * len(moves)))
        of_rows = self._density.symbols(at, moves)
        derivatives = self._of_peaks if self._density.has_sites_at_peaks else functions.curvatures
        for first in range(0, n, step):
            part = slice(first, first + step)
            symbols = of_rows(part)
            symbols |= zip(functions.predictors, nodes[:, :, part].swapaxes(0, 1), strict=True)
            shape = (len(moves), *nodes[:, 0, part].shape)
            for k, values in enumerate(derivatives(symbols)):
                found[:, k, part] = np.broadcast_to(values, shape).sum(axis=1) / len(nodes)
        found[~np.isfinite(found)] = 0.0
        self.bends_wrongly = bool(found[0, count].min() < -_ROUNDING * found[0, count].max())
        return found[:, :count], _positive(found[:, count:].reshape(-1, count, count, n))


def _positive(weights: Array) -> Array:
    """Make each row's K × K matrix positive semi-definite, and keep their diagonal sums."""
    count = weights.shape[1]
    raw = np.einsum("vkkn->vkn", weights)
    diagonal = raw.clip(0.0)
    shares = (raw.sum(axis=2) / diagonal.sum(axis=2).clip(1e-300)).clip(_LEAST_SHARE)[:, :, None]
    if count == 1:
        return (shares * diagonal)[:, None]
    roots = np.sqrt(diagonal)
    products = roots[:, :, None] * roots[:, None]
    correlations = (weights / products.clip(1e-300)).clip(-1.0, 1.0)
    correlations[:, range(count), range(count)] = 1.0
    if count > 2:
        lowest = np.linalg.eigvalsh(correlations.transpose(0, 3, 1, 2))[:, None, None, :, 0]
        correlations /= 1.0 - lowest.clip(max=0.0)
        correlations[:, range(count), range(count)] = 1.0
    return correlations * products * np.sqrt(shares[:, :, None] * shares[:, None])


def dependence_on_shared(traces: Array) -> Array:
    """The s, κ and power of each shared value, from log tr W at it, above it, and below it.

    The logarithm of 1 − s + s exp(κδ) has the slope sκ and the curvature s (1 − s) κ² at 0.
    """
    up, down = np.split(traces[1:] - traces[0], 2)
    slope, curvature = (up - down) / (2.0 * _DIFFERENCE), (up + down) / _DIFFERENCE**2
    power, steepness = np.where(curvature > 0, 1.0, -1.0), np.abs(slope).clip(1e-9, 4.0)
    pace = np.minimum(steepness + np.abs(curvature) / steepness, np.maximum(steepness, 2.0))
    return np.column_stack([steepness / pace, np.copysign(pace, power * slope), power])

"""The density of a mixed model's parameters alone, where its effects can be integrated out.

For normal rows that is exact. With one grouping factor, each level has an integral of its own.
"""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fisher.kernels.compiling import kernel_for
from fisher.kernels.rows.templates import OFFSET, RESPONSE, WEIGHT
from fisher.kernels.simd import LANES
from fisher.kernels.simd.tiles import lanes, padded
from fisher.kernels.sparse import group_integrals
from fisher.kernels.sparse.group_integrals import Rule, Squares
from fisher.support import progress
from fisher.support.arrays import Array, Indices, equal_rows
from fisher.targets.mixed.ridges import follow_ridges

if TYPE_CHECKING:
    from fisher.targets.mixed.mixed_model import MixedModel

# A call to a kernel takes about this many operations, so that Ctrl-C gets through.
_CALL_WORK = 2**31
# Nodes along each axis. A rule serves if the next one changes no log density by more than this,
# beside a shift of them all.
_NODES, _AGREEMENT = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112), 0.02
_PROBE_SDS, _MOST_HERMITE = 2.5, 14
# That shift counts in the evidence. Up to so many finer rules measure it, until it is this steady.
_FINER_RULES, _STEADY_SHIFT = 4, 1e-3
# Singles serve if their rounding errors in the log density have no larger sd.
_LARGEST_NOISE = 1e-3
# Draws come from a grid with this spacing at most, in a level's own sds.
_WIDEST_SPACING = 0.9
# What chains cost however small the data, in rows times nodes.
_CHAINS_OVERHEAD, _NODES_FOR_FEW = 15_000, 100
# The exact integral needs a residual variance above this share of the squared responses, and
# correlations whose atanh are below this. The peak must be clear of both.
_ROUNDING, _STEEPEST, _CLEARANCE = 1e-14, 12.0, 4.0
# Newton's steps for the mode end with one this short, in posterior sds.
_NEAR, _MOST_STEPS = 0.5, 12


class Integral(ABC):
    """``normal`` lies on the posterior, even where the sparse IRLS is far off.

    ``error`` is that of the log density where the posterior lies, and so of the log evidence.
    """

    dtype: Any
    cost: float
    error = 0.0
    _shift = 0.0

    def __init__(self, model: "MixedModel") -> None:
        self._model, self.normal = model, model.coordinates.normal(model.peak, tilted=True)
        self._parameters = model.coordinates.parameters(self.dtype)
        self._placed = model.coordinates.placed(self.dtype)

    @abstractmethod
    def _evaluate(self, tiles: Array, densities: Array) -> None: ...

    @abstractmethod
    def _draw(self, tiles: Array, rng: np.random.Generator) -> Array:
        """Tiles of effects."""

    def margins(self, hyper: Array) -> Array:
        """Positive where the density can be trusted. Elsewhere it is taken to be zero."""
        return np.ones(len(hyper))

    def _pieces(self, points: Array) -> Any:
        step = LANES * max(1, int(_CALL_WORK / (LANES * self.cost)))
        for first in range(0, len(points), step):
            if first:
                progress.report("densities", first, len(points))
            part = points[first : first + step]
            tiles = np.zeros((padded(len(part)), part.shape[1]), self.dtype)
            tiles[: len(part)] = part
            yield first, tiles.reshape(-1, LANES, part.shape[1]).swapaxes(1, 2).copy()

    def log_density(self, points: Array) -> Array:
        model, densities = self._model, np.empty(padded(len(points)))
        for first, tiles in self._pieces(points):
            self._evaluate(tiles, densities[first:])
        hyper = model.coordinates.warp(points[:, model.p :])
        rest = model.regression.normaliser(hyper[:, 0])[0] + model.coordinates.log_constant
        densities = densities[: len(points)] + rest + self._shift
        return np.where(np.isfinite(densities) & (self.margins(hyper) > 0), densities, -math.inf)

    def effects(self, points: Array, rng: np.random.Generator) -> Array:
        """For each point, a row of effects from their exact posterior given that point."""
        effects = np.empty((padded(len(points)), self._model.design.effects), np.float32)
        for first, tiles in self._pieces(points):
            drawn = self._draw(tiles, rng).swapaxes(1, 2).reshape(len(tiles) * LANES, -1)
            effects[first : first + len(drawn)] = drawn
        return effects[: len(points)]


class ExactIntegral(Integral):
    dtype = np.float64

    def __init__(self, model: "MixedModel") -> None:
        super().__init__(model)
        design, columns = model.design, model.irls.columns
        p, size, counts = design.p, design.effects, design.counts
        y, weights = columns[RESPONSE] - columns[OFFSET], columns[WEIGHT]
        entries, starts = design.products(weights), design.pattern.starts
        # Each effect's column ends with the coefficients' rows.
        across = entries[(starts + counts)[:size, None] + np.arange(-p, 0)]
        corner = np.tril(design.dense_part(entries)[-p:, -p:])
        edges = np.append(0, np.cumsum(counts[:size] - p))
        owners = np.repeat(np.arange(size), counts[:size] - p)
        below = np.arange(edges[-1]) - edges[owners]
        places, rows = starts[owners] + below, owners + below
        rows[: edges[design.sparse]] = design.pattern.rows[places[: edges[design.sparse]]]
        self._sums = Squares(
            *(np.array(design.spans, np.int64), edges, rows, entries[places]),
            np.vstack([across, corner + np.tril(corner, -1).T]),
            *(design.transposed_times(weights * y), float(weights @ y**2)),
        )
        q = max(span.q for span in design.spans)
        self._work = [lanes(self.dtype, count) for count in (q * q, len(rows), design.size)]
        self.cost = self.work(model)
        squares = self._sums.response * math.exp(-2.0 * model.peak.fit.hyper[0])
        self.error = np.finfo(float).eps * squares
        self._least_log_scale = 0.5 * math.log(_ROUNDING * self._sums.response + 1e-300)
        self._rows = np.eye(model.hyper.columns)[[i for i, _ in model.hyper.pairs]]

    def margins(self, hyper: Array) -> Array:
        """How many factors of e remain before rounding spoils the density at each point.

        The residuals' squares are a difference, and the prior's precision is an inverse.
        """
        correlations = np.abs(hyper[:, self._model.hyper.scales :]) @ self._rows
        return np.minimum(hyper[:, 0] - self._least_log_scale, _STEEPEST - correlations.max(1))

    @staticmethod
    def work(model: "MixedModel") -> float:
        design = model.design
        below = design.counts[: design.effects] - float(design.p)
        return 2.0 * below @ below + design.size * (80.0 + 4.0 * design.p)

    def _run(self, tiles: Array, effects: Array, densities: Array) -> None:
        own = self._parameters, self._sums, self._placed, *self._work
        group_integrals.integrate_exactly(*own, tiles, effects, densities)

    def _evaluate(self, tiles: Array, densities: Array) -> None:
        self._run(tiles, tiles[:0], densities)

    def _draw(self, tiles: Array, rng: np.random.Generator) -> Array:
        effects = rng.standard_normal((len(tiles), self._model.design.effects, LANES))
        self._run(tiles, effects, np.empty(len(tiles) * LANES))
        return effects


class Quadrature(Integral):
    """Gauss–Hermite rules about each level's normal, which moves with the parameters."""

    def __init__(self, model: "MixedModel") -> None:
        # About the size of the terms in each row's log likelihood, such as y a for a count.
        columns = model.irls.columns
        predictors = model.peak.fit.predictors.means + columns[OFFSET]
        sizes = columns[WEIGHT] * (1.0 + np.abs(columns[RESPONSE]) * (1.0 + np.abs(predictors)))
        single = bool(0.5 * np.finfo(np.float32).eps * np.linalg.norm(sizes) < _LARGEST_NOISE)
        self.dtype = np.float32 if single else np.float64
        # The rows' errors may all lean one way. Doubles are held back by the polynomials for eˣ.
        self._rounding = (3e-8 if single else 1e-13) * float(sizes.sum())
        super().__init__(model)
        coordinates, design = model.coordinates, model.design
        self._q = design.spans[0].q
        self._kernel = partial(
            kernel_for(group_integrals.integrate_levels, Q=self._q, SINGLE=single),
            model.likelihood.compiled.address("values", single=single),
        )
        merged = _merge_rows(model)
        levels = design.index[merged[0], 0]
        ends = np.searchsorted(levels, np.arange(0, design.effects, self._q), "right")
        self._data = coordinates.levels(self.dtype), coordinates.data(self.dtype, merged), ends
        self._work = *coordinates.work(self.dtype), lanes(self.dtype, model.d + design.effects)
        self._order = 0
        self._use_rule(0)

    def _use_rule(self, order: int) -> None:
        self._order, self._rule = order, self._as_rule(*_normal_rule(_NODES[order], self._q))
        self.cost = self._model.design.n * (60.0 * len(self._rule.nodes) + 2.0 * self._model.p)

    def _as_rule(self, nodes: Array, log_weights: Array) -> Rule:
        own = nodes.astype(self.dtype), log_weights.astype(self.dtype)
        space = lanes(self.dtype, nodes.size), lanes(self.dtype, len(nodes))
        return Rule(*own, *space, lanes(np.float32, len(nodes)), lanes(np.float64, len(nodes)))

    def settle(self, most_nodes: float) -> bool:
        """Find the posterior and a rule that is accurate all over it, or return False."""
        for _ in range(3):
            if not self._choose_rule(most_nodes, self._probes()):
                return False
            moved = _newton(self, *self.normal)
            if moved is None:
                return self._covers_the_ridges(most_nodes)
            self.normal = moved
        return False

    def _probes(self) -> Array:
        centre, root = self.normal
        return centre + _probes(self._model.p, len(centre)) @ root.T

    def _covers_the_ridges(self, most_nodes: float) -> bool:
        model, order = self._model, -1

        def scales(points: Array) -> Array:
            return np.exp(model.coordinates.warp(points[:, model.p :])[:, : model.hyper.scales])

        # A coarse rule can hide a ridge, so each new one looks again.
        while order != self._order:
            order = self._order
            ridges = follow_ridges(self.log_density, scales, *self.normal, model.p)
            probes = np.vstack([self._probes()[-8:], ridges.points])
            if not (ridges.covered and self._choose_rule(most_nodes, probes)):
                return False
        self._remove_shift()
        return True

    def _remove_shift(self) -> None:
        """Each level's error is tiny, but they have one sign, and their sum is in the evidence."""
        (centre, root), chosen = self.normal, self._order
        normals = np.random.default_rng(0).standard_normal((LANES // 2, len(centre)))
        points = centre + np.vstack([normals, -normals]) @ root.T
        own = fine = self.log_density(points)
        for order in range(chosen + 1, min(chosen + 1 + _FINER_RULES, len(_NODES))):
            self._use_rule(order)
            coarse, fine = fine, self.log_density(points)
            if (change := abs(np.mean(fine - coarse))) < _STEADY_SHIFT:
                break
        self._use_rule(chosen)
        self._shift = float(np.mean(fine - own))
        self.error = math.hypot(change, 0.5 * np.std(fine - own), self._rounding)

    def _choose_rule(self, most_nodes: float, probes: Array) -> bool:
        coarse = self.log_density(probes)
        while self._order + 1 < len(_NODES) and len(self._rule.nodes) <= most_nodes:
            self._use_rule(self._order + 1)
            fine = self.log_density(probes)
            with np.errstate(invalid="ignore"):
                # Where there is next to no mass, a larger error does no harm.
                excess = np.median(fine) - fine - 0.5 * _PROBE_SDS**2
                changes = np.abs(fine - coarse - np.median(fine - coarse))
                errors = changes * np.exp(-excess.clip(0.0))
            if errors.max() < _AGREEMENT:
                self._use_rule(self._order - 1)
                return True
            coarse = fine
        return False

    def _run(self, rule: Rule, tiles: Array, shifts: Array, effects: Array, out: Array) -> None:
        own = self._parameters, *self._data, rule, self._placed, *self._work
        self._kernel(*own, tiles, shifts, effects, out)

    def _evaluate(self, tiles: Array, densities: Array) -> None:
        shifts = np.zeros((len(tiles), self._q, LANES), self.dtype)
        self._run(self._rule, tiles, shifts, np.empty((0, 0, LANES), np.float32), densities)

    def _draw(self, tiles: Array, rng: np.random.Generator) -> Array:
        """A node of a randomly shifted grid is a draw, as nearly as the grid's sum is exact."""
        nodes = _normal_rule(_NODES[self._order + 1], 1)[0].ravel()
        spacing, reach = min(_WIDEST_SPACING, np.diff(nodes).min()), max(5.0, nodes[-1])
        line = np.arange(-reach - spacing, reach, spacing)
        grid = np.array(list(itertools.product(line, repeat=self._q)))
        grid = grid[np.linalg.norm(grid + 0.5 * spacing, axis=1) < reach + spacing]
        shifts = spacing * rng.random((len(tiles), self._q, LANES))
        effects = 1.0 - rng.random((len(tiles), self._model.design.effects, LANES), np.float32)
        rule, out = self._as_rule(grid, np.zeros(len(grid))), np.empty(len(tiles) * LANES)
        self._run(rule, tiles, shifts.astype(self.dtype), effects, out)
        return effects


def _merge_rows(model: "MixedModel") -> tuple[Indices, Array]:
    """One of each set of rows that have the same term, and their columns, with summed weights.

    A cluster trial has one such set a cluster, as shares of successes can be averaged.
    """
    design, columns = model.design, model.irls.columns[:, : model.design.n]
    alike = [OFFSET] if model.likelihood.has_trials else [OFFSET, RESPONSE]
    order, firsts = equal_rows([design.index[:, 0], design.values, columns[alike].T])
    merged = np.zeros((len(columns), padded(len(firsts))))
    own, weights = merged[:, : len(firsts)], columns[WEIGHT, order]
    own[:] = columns[:, order[firsts]]
    own[WEIGHT] = np.add.reduceat(weights, firsts)
    if model.likelihood.has_trials:
        successes = np.add.reduceat(weights * columns[RESPONSE, order], firsts)
        np.divide(successes, own[WEIGHT], out=own[RESPONSE], where=own[WEIGHT] > 0)
    return order[firsts], merged


def find_integral(model: "MixedModel") -> Integral | None:
    """None if there is none, or if chains are the cheaper way."""
    design, first = model.design, model.design.spans[0]
    # Chains need more gradients than importance sampling needs densities, and more as they grow.
    ratio = 6.0 * design.effects**0.25
    if model.likelihood.quadratic:
        if ExactIntegral.work(model) > ratio * design.gradient_cost:
            return None
        exact = ExactIntegral(model)
        return exact if exact.margins(model.peak.fit.hyper[None])[0] > _CLEARANCE else None
    if len(design.spans) > 1 or first.q > 2:
        return None
    quadrature = Quadrature(model)
    # Chains are slow where there are very few levels.
    most = _NODES_FOR_FEW if model.coordinates.warp.tilts.any() else ratio / first.q
    with np.errstate(all="ignore"):
        settled = quadrature.settle(most + _CHAINS_OVERHEAD / design.n)
    return quadrature if settled and math.isfinite(quadrature.error) else None


@cache
def _normal_rule(count: int, q: int) -> tuple[Array, Array]:
    """Nodes, and log weights for a function that still holds the standard normal's exponential."""
    if count <= _MOST_HERMITE:
        line, weights = np.polynomial.hermite_e.hermegauss(count)
        logs = np.log(weights / weights.sum()) + 0.5 * line**2
    else:
        # So many are needed only for a sharp edge, and Hermite's would go ever further out.
        even = np.linspace(-1.0, 1.0, count) * math.asinh((6.5 + count / 12) / 3.0)
        line = 3.0 * np.sinh(even)
        logs = np.log(3.0 * np.cosh(even) * (even[1] - even[0]) / math.sqrt(2.0 * math.pi))
    places = np.array(list(itertools.product(range(count), repeat=q)))
    return line[places], logs[places].sum(axis=1)


@cache
def _probes(p: int, d: int) -> Array:
    """Standard normal points, of which two lie far out along each of the hyperparameters' axes."""
    probes = np.random.default_rng(0).standard_normal((padded(2 * (d - p) + 8), d))
    probes[: 2 * (d - p), p:] = _PROBE_SDS * np.vstack([np.eye(d - p), -np.eye(d - p)])
    return probes


def _newton(integral: Integral, centre: Array, root: Array) -> tuple[Array, Array] | None:
    """The normal at the mode, by differences over an sd. None if this one is near enough."""
    d = len(centre)
    axes, (first, second) = np.eye(d), np.triu_indices(d, 1)
    for iteration in range(_MOST_STEPS):
        values = integral.log_density(centre + np.vstack([np.zeros(d), axes, -axes]) @ root.T)
        middle, up, down = values[0], values[1 : d + 1], values[d + 1 :]
        if not np.isfinite(values).all() or np.abs(up - down).max() < 2.0 * _NEAR:
            return (centre, root) if iteration else None
        corners = (axes[first] + axes[second]) @ root.T
        sums = integral.log_density(centre + np.vstack([corners, -corners])).reshape(2, -1).sum(0)
        curvature = np.diag(bends := 2.0 * middle - up - down)
        curvature[second, first] = 0.5 * (2.0 * middle - sums - bends[first] - bends[second])
        sizes, turn = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
        # Differences that reach a cliff say nothing of the curvature here.
        turn /= np.sqrt(sizes.clip(0.25, 25.0))
        step = root @ turn @ turn.T @ (0.5 * (up - down))
        trials = centre + np.outer(np.append(0.7 ** np.arange(LANES - 1), 0.0), step)
        centre = trials[integral.log_density(trials).argmax()]
        # Triangular again, so that the last axes alone move the hyperparameters.
        root = np.linalg.qr((root @ turn)[::-1].T).R.T[::-1, ::-1]
    return centre, root

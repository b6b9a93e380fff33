"""The marginal density for one grouping factor and any likelihood, by quadrature for each level."""

import itertools
import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fisher.kernels.compiling import kernel_for
from fisher.kernels.rows.batches import BLOCK_ROWS
from fisher.kernels.simd import LANES
from fisher.kernels.simd.tiles import in_tiles, lanes, padded
from fisher.kernels.sparse.level_integrals import NORMAL, Rule, integrate_levels
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.support.optimise.ridges import follow, possible, stencil
from fisher.targets.latent.density import Density
from fisher.targets.latent.marginals.levels import ChosenLevels, LevelTables
from fisher.targets.latent.marginals.marginal import Bend, Marginal

# A call to the kernel takes about this many operations, so that Ctrl-C gets through.
_CALL_WORK = 2**31
# Nodes along each axis. A rule serves if the next one changes no log density by more than this,
# beside a shift of them all.
_NODES, _AGREEMENT = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112), 0.02
_MOST_HERMITE, _MOST_NODES = 14, 3200
# In sds: the probes on either side of each hyperparameter, and those far up each sd.
_PROBE_SDS, _FAR_SDS = 2.5, 5.0
# Likewise along every coordinate, if the rows are not linear in the effects.
_WIDE_SDS = 2.0, 4.0, 7.0
# A margin is walked if it has fallen by less at the last of those, where a normal has by 24.5.
_SLOW_FALL = 12.0
# That shift counts in the evidence. Up to so many finer rules measure it, until it is this steady.
_FINER_RULES, _STEADY_SHIFT = 4, 1e-3
# Singles serve if their errors in the log density differ by less. For fewer rows they gain nothing.
_ROUNDING, _FEWEST_ROWS = 3e-3, 64
# Draws come from a grid with this spacing at most, in a level's own sds.
_WIDEST_SPACING = 0.9
# A centre is near enough to the mode within so many sds. A ridge is followed until it has fallen
# so far, in up to so many dimensions.
_NEAR, _MOST_STEPS, _DEEPEST, _MOST_FOR_RIDGES = 0.5, 6, 7.5, 40
# Draws cover a ridge that stays within so many sds of the straight line, and ends this near.
_WIDEST_BEND, _FARTHEST, _MOST_STRAIGHTENINGS = 2.0, 7.0, 2
# Levels that need no finer rule than this one are nearly normal.
_NEARLY_NORMAL = 1


class _Station(NamedTuple):
    """One stop of a walk along a ridge, ``distance`` sds out: its ``centre`` and ``sds``, how far
    it has left the line in standard coordinates, and whether it still holds mass.
    """

    distance: float
    centre: Array
    sds: Array
    bend: Array
    is_high: bool


class Quadrature(Marginal):
    """Gauss–Hermite rules about each level's normal, which moves with the parameters."""

    has_slopes = False

    def __init__(self, density: Density, normal: tuple[Array, Array], tables: LevelTables) -> None:
        super().__init__(density, normal)
        self._tables, self._distinct = tables, tables.distinct()
        self._kernel = kernel_for(integrate_levels, TWO=tables.q == 2)
        self._is_single, self._shift = False, 0.0
        self._use_rule(0)

    @property
    def rows(self) -> int:
        """The number of rows in the distinct levels."""
        return self._distinct.rows.n

    @property
    def nodes(self) -> int:
        """The number of nodes in a level's integral."""
        return len(self._rule.nodes)

    def _use_rule(self, order: int) -> None:
        self._order, self._rule = order, self._as_rule(*_normal_rule(_NODES[order], self._tables.q))
        of_rows = self.rows * (60.0 * len(self._rule.nodes) + 2.0 * self.density.p)
        self.cost = of_rows + 20.0 * len(self.density.parameters.registers)

    def _as_rule(self, nodes: Array, log_weights: Array) -> Rule:
        ring, moving = min(BLOCK_ROWS, self._tables.count), len(self._distinct.levels.moving)
        shapes = (ring, len(nodes)), (ring, NORMAL), (moving, 3 * BLOCK_ROWS), 3
        return Rule(nodes, log_weights, *(lanes(np.float64, shape) for shape in shapes))

    def settle(self, most_nodes: float) -> bool:
        """Find the posterior and a rule that is accurate all over it, or return False."""
        most_nodes = min(most_nodes, _MOST_NODES)
        for _ in range(3):
            if not self._choose_rule(most_nodes, self._probes()):
                return False
            if not self._recentre():
                break
        else:
            return False
        if (arms := self._arms()) and not self._choose_rule(most_nodes, self._probes(*arms)):
            return False
        # A coarse rule can hide a ridge, so each new one looks again.
        order, straightened = -1, 0
        while order != self._order and self._may_have_ridges():
            order, walks = self._order, self._walks()
            ridges = np.vstack([station.centre for walk in walks for station in walk])
            if not self._choose_rule(most_nodes, self._probes(ridges)):
                return False
            if order != self._order:
                continue
            if max(walk[-1].distance for walk in walks) > _FARTHEST:
                return False
            if self._straighten(walks):
                if (straightened := straightened + 1) > _MOST_STRAIGHTENINGS:
                    return False
                order = -1
        self._remove_shift()
        return math.isfinite(self.error)

    def _probes(self, *more: Array) -> Array:
        """Typical points, two that lie far out along each hyperparameter, and any ``more``."""
        (centre, root), lines = self.normal, _PROBE_SDS * self._lines(np.arange(self.density.k))
        z = np.random.default_rng(0).standard_normal((padded(2 * len(lines) + 8), len(centre)))
        z[: 2 * len(lines)] = np.vstack([lines, -lines])
        if self.density.model.expressions:
            # The coefficients then scale the effects too, and the normal may be far too narrow.
            axes, sds = root / np.linalg.norm(root, axis=1, keepdims=True), np.array(_WIDE_SDS)
            typical = np.random.default_rng(1).standard_normal((2 * LANES, len(centre)))
            wide = np.multiply.outer(sds, np.vstack([axes, -axes, typical / 2]))
            z = np.vstack([z, *wide])
        return np.vstack([centre + z @ root.T, *more])

    def _arms(self) -> list[Array]:
        """Points along the margins that reach beyond all other probes, as the slope of an unknown
        covariate does where that covariate's sd vanishes.
        """
        (centre, root), found = self.normal, []
        if not (self.density.model.expressions and 1 < len(centre) <= _MOST_FOR_RIDGES):
            return []
        lines = np.vstack([root, -root]) / np.tile(np.linalg.norm(root, axis=1), 2)[:, None]
        heights = self.heights(np.vstack([0.0 * centre, _WIDE_SDS[-1] * lines]))[0]
        if not len(lines := lines[heights[1:] > heights[0] - _SLOW_FALL]):
            return []
        for _, _, slices, going in follow(self, lines):
            going &= slices.heights > -_DEEPEST
            found += list(centre + stencil(*slices[:2])[going] @ root.T)
        return found

    def _lines(self, of_t: Indices) -> Array:
        lines = self.normal[1][self.density.p + of_t]
        return lines / np.linalg.norm(lines, axis=1, keepdims=True)

    def _choose_rule(self, most_nodes: float, probes: Array) -> bool:
        coarse = self.log_density(probes)
        while self._order + 1 < len(_NODES) and len(self._rule.nodes) <= most_nodes:
            self._use_rule(self._order + 1)
            fine = self.log_density(probes)
            # Where there is next to no mass, a larger error does no harm.
            excess = np.median(fine) - np.fmax(fine, coarse) - 0.5 * _PROBE_SDS**2
            changes = np.abs(fine - coarse - np.median(fine - coarse))
            if np.where(excess > 30.0, 0.0, changes * np.exp(-excess.clip(0.0))).max() < _AGREEMENT:
                self._use_rule(self._order - 1)
                return True
            coarse = fine
        return False

    def _recentre(self) -> bool:
        """Move the normal to the mode, by differences over an sd. Returns whether it moved."""
        centre, root = self.normal
        axes = np.vstack([np.zeros(len(centre)), root.T, -root.T])
        for done in range(_MOST_STEPS):
            values = self.log_density(centre + axes)
            up, down = values[1:].reshape(2, -1)
            # Differences that reach a cliff say nothing of the curvature here.
            step = 0.5 * (up - down) / (2.0 * values[0] - up - down).clip(0.25, 25.0)
            if not (np.isfinite(step).all() and np.abs(step).max() > _NEAR):
                return done > 0
            trials = centre + np.outer(
                np.append(2.0 * 0.7 ** np.arange(LANES - 1), 0.0), root @ step
            )
            self.normal = (centre := trials[self.log_density(trials).argmax()]), root
        return True

    @cached_property
    def _sds(self) -> Indices:
        """The terms' coordinates that are no correlations."""
        parameters = self.density.parameters
        own = np.arange(parameters.first_of_terms, parameters.k)
        return np.intersect1d(own, parameters.vanishing) if len(parameters.vanishing) else own

    def _may_have_ridges(self) -> bool:
        """Whether the posterior may have a long, curved ridge, as where in small binary groups
        larger coefficients make up for a larger sd.

        The posterior then has a long, curved ridge, on which the rule is far worse than nearby.
        """
        if not len(self._sds) or not 1 < self.density.d <= _MOST_FOR_RIDGES:
            return False
        if self._order > _NEARLY_NORMAL:
            return True
        far = self.normal[0] + _FAR_SDS * self._lines(self._sds) @ self.normal[1].T
        points, order = np.vstack([self.normal[0], far]), self._order
        coarse = self.log_density(points)
        self._use_rule(order + 1)
        changes = self.log_density(points) - coarse
        self._use_rule(order)
        return not np.ptp(changes) < _AGREEMENT

    def heights(self, z: Array, slopes: bool = False) -> tuple[Array, Array]:
        """The log densities in the normal's standard coordinates, as ``Terrain.heights`` gives
        them.
        """
        points = self.normal[0] + z.reshape(-1, z.shape[-1]) @ self.normal[1].T
        return possible(self.log_density(points), np.zeros(points.shape[::-1]), z.shape)

    def _walks(self) -> list[list[_Station]]:
        """Walks along the ridges towards large sds, until each has fallen or has gone too far."""
        (centre, root), lines = self.normal, self._lines(self._sds)
        walks: list[list[_Station]] = [[] for _ in lines]
        for far, at, slices, going in follow(self, lines):
            going &= (slices.heights > -_DEEPEST) & (far <= _FARTHEST)
            for each, z, axes, is_high in zip(at, *slices[:2], going, strict=True):
                sds, bend = np.linalg.norm(axes @ root.T, axis=0), z - far * lines[each]
                walks[each].append(_Station(far, centre + root @ z, sds, bend, is_high))
        return walks

    def _straighten(self, walks: list[list[_Station]]) -> bool:
        """Bend the coordinates along any ridge that draws would leave. Returns whether there was
        one.
        """
        p, root = self.density.p, self.normal[1]
        for j, walk in zip(self._sds.tolist(), walks, strict=True):
            _, centres, sds, bends, is_high = map(np.array, zip(*walk, strict=True))
            if (np.linalg.norm(bends, axis=1) * is_high).max() > _WIDEST_BEND:
                shifts = (bends @ root.T)[:, :p]
                widths = sds[:, :p] / sds[0, :p]
                # The stretch is about z = 0, and the line need not pass through that.
                shifts += (centres[:, :p] - shifts) * (1.0 - widths)
                self.coordinates.straighten(Bend(j, centres[:, p + j], shifts, widths))
                return True
        return False

    def _remove_shift(self) -> None:
        """Remove the rule's mean error. Each level's is tiny, but they add up in the evidence."""
        (centre, root), chosen, change = self.normal, self._order, math.inf
        normals = np.random.default_rng(0).standard_normal((LANES // 2, len(centre)))
        points = centre + np.vstack([normals, -normals]) @ root.T
        own = fine = self.log_density(points)
        for order in range(chosen + 1, min(chosen + 1 + _FINER_RULES, len(_NODES))):
            self._use_rule(order)
            coarse, fine = fine, self.log_density(points)
            change = abs(float(np.mean(fine - coarse)))
            if change < _STEADY_SHIFT or len(self._rule.nodes) > _MOST_NODES:
                break
        self._use_rule(chosen)
        if self.rows >= _FEWEST_ROWS:
            self._is_single = True
            rough = self.log_density(points)
            self._is_single = bool(np.ptp(rough - own) < _ROUNDING)
            own = rough if self._is_single else own
        self._shift = float(np.mean(fine - own))
        self.error = math.hypot(change, 0.5 * np.std(fine - own))

    def _run(self, chosen: ChosenLevels, rule: Rule, *arrays: Array) -> Array:
        density, densities = self.density, np.empty(arrays[0].shape[1])
        density.scratch.registers[density.parameters.tilt_register] = 0.0
        fixed = chosen.rows, density.program, chosen.levels, rule, density.scratch
        self._kernel(*fixed, self._tables.functions.loops(self._is_single), *arrays, densities)
        return densities

    def _log_density(self, columns: Array) -> Array:
        count, found = columns.shape[1], []
        step = LANES * max(1, int(_CALL_WORK / (LANES * self.cost)))
        for first in range(0, count, step):
            if first:
                progress.report("densities", first, count)
            tiles = in_tiles(columns[:, first : first + step])
            shifts = np.zeros((tiles.shape[1] // LANES, 2, LANES))
            found.append(self._run(self._distinct, self._rule, tiles, shifts, np.empty((0, 0))))
        return np.hstack(found)[:count] + self._shift

    @cached_property
    def _for_draws(self) -> tuple[ChosenLevels, Rule, float]:
        nodes = _normal_rule(_NODES[self._order + 1], 1)[0].ravel()
        spacing, reach = min(_WIDEST_SPACING, np.diff(nodes).min()), max(5.0, nodes[-1])
        line = np.arange(-reach - spacing, reach, spacing)
        grid = np.array(list(itertools.product(line, repeat=self._tables.q)))
        grid = grid[np.linalg.norm(grid + 0.5 * spacing, axis=1) < reach + spacing]
        return self._tables.every(), self._as_rule(grid, np.zeros(len(grid))), spacing

    def _effects(self, columns: Array, rng: np.random.Generator) -> Array:
        """Draws of the effects: nodes of a randomly shifted grid, as exact as that grid's sum."""
        (chosen, rule, spacing), tiles = self._for_draws, in_tiles(columns)
        shifts = spacing * rng.random((tiles.shape[1] // LANES, 2, LANES))
        drawn = 1.0 - rng.random((self.density.latent, tiles.shape[1]))
        self._run(chosen, rule, tiles, shifts, drawn)
        by_level = drawn.reshape(self._tables.count, -1)[np.argsort(chosen.order)]
        return by_level.reshape(drawn.shape)[:, : columns.shape[1]]


@cache
def _normal_rule(count: int, q: int) -> tuple[Array, Array]:
    """Nodes, and log weights for the integral of a function that is about a standard normal."""
    if count <= _MOST_HERMITE:
        line, weights = np.polynomial.hermite_e.hermegauss(count)
        logs = np.log(weights) + 0.5 * line**2
    else:
        # So many are needed only for a sharp edge, and Hermite's would go ever further out.
        even = np.linspace(-1.0, 1.0, count) * math.asinh((6.5 + count / 12) / 3.0)
        line = 3.0 * np.sinh(even)
        logs = np.log(3.0 * np.cosh(even) * (even[1] - even[0]))
    places = np.array(list(itertools.product(range(count), repeat=q)))
    return line[places], logs[places].sum(axis=1)

"""A mixed model's density with the effects integrated out, at sixteen points at a time.

Both kernels take tiles of working coordinates. If ``effects`` has tiles too, they hold random
numbers, which are replaced by draws of the effects given each point.
"""

from typing import NamedTuple

from fisher.kernels import simd
from fisher.kernels.compiling import inlined, kernel
from fisher.kernels.rows.batches import BLOCK_ROWS
from fisher.kernels.simd import LANES, Vector, add, at, entry, put
from fisher.kernels.simd.elementary import exp, log
from fisher.kernels.sparse import lane_cholesky
from fisher.kernels.sparse.group_chains import GroupedRows, predict_block
from fisher.kernels.sparse.group_effects import (
    Levels,
    ParameterMap,
    ParameterSpace,
    Work,
    place_levels,
    place_parameters,
    solve_transposed,
)
from fisher.kernels.tracing.native import apply_to_rows
from fisher.support.arrays import Array, Indices

# Set for each compiled copy: the factor's number of columns.
Q = 1


class Rule(NamedTuple):
    """Nodes in a level's standard coordinates, a row each, and work space for each node."""

    nodes: Array
    log_weights: Array
    effects: Array
    # A row's predictors, and then its log likelihoods.
    rows: Array
    shares: Array
    # In doubles.
    logs: Array


def integrate_levels(
    row_values: int,
    c: ParameterMap,
    levels: Levels,
    data: GroupedRows,
    ends: Indices,
    rule: Rule,
    s: ParameterSpace,
    w: Work,
    scratch: Array,
    z: Array,
    points: Array,
    shifts: Array,
    effects: Array,
    densities: Array,
) -> None:
    """A template for one factor's quadrature. The rows of each level stop at ``ends``.

    ``row_values`` is the address of the likelihood's loop. Each point has ``shifts`` of the
    nodes. A draw is a node, chosen by a uniform number. The ``effects`` and the nodes' ``shares``
    are singles, whatever the rest is.
    """
    n, count = data.columns.shape[1], len(rule.nodes)
    for tile in range(len(points)):
        for i in range(len(c.centre)):
            put(z, i, at(points[tile], i))
        place_parameters(c, s, z)
        place_levels(levels, s, w, z, 0, Q, True)
        log_scale, total, row = s.working[len(c.axes) :], at(s.density, 0), 0
        zero = simd.like(at(log_scale, 0), 0.0)
        for level in range(len(ends)):
            for node in range(count):
                for i in range(Q):
                    put(w.small, i, at(shifts[tile], i) + entry(rule.nodes, node * Q + i))
                solve_transposed(w, level * Q * Q, Q, 0, 1)
                value = zero + entry(rule.log_weights, node)
                for i in range(Q):
                    effect, move = at(s.unknowns, level * Q + i), at(w.small, i)
                    for j in range(i + 1):
                        effect += at(s.roots, i * Q + j) * at(w.small, j)
                    put(rule.effects, node * Q + i, effect)
                    value -= move * (at(w.kept, 3 * (level * Q + i) + 2) + 0.5 * move)
                put(rule.logs, node, simd.widen(value))
            while row < entry(ends, level):
                if row % BLOCK_ROWS == 0:
                    predict_block(data, s.unknowns, row, min(BLOCK_ROWS, n - row), scratch)
                fixed = at(scratch, row % BLOCK_ROWS)
                for node in range(count):
                    a = fixed
                    for i in range(Q):
                        a += entry(data.Z, i * n + row) * at(rule.effects, node * Q + i)
                    put(rule.rows, node, a)
                apply_to_rows(
                    row_values, count, rule.rows, 0, log_scale, data.columns, row, 0, s.density
                )
                for node in range(count):
                    add(rule.logs, node, simd.widen(at(rule.rows, node)))
                row += 1
            log_total, mass = _sum_nodes(rule)
            total += log_total
            if len(effects):
                _choose_node(rule, mass, effects[tile], level * Q, Q)
        simd.store(densities, tile * LANES, total)


@inlined
def _sum_nodes(rule: Rule) -> tuple[Vector, Vector]:
    """The log of the nodes' sum, and the sum of their ``shares``."""
    peak = at(rule.logs, 0)
    for node in range(1, len(rule.nodes)):
        peak = simd.maximum(peak, at(rule.logs, node))
    mass = simd.like(at(rule.shares, 0), 0.0)
    for node in range(len(rule.nodes)):
        put(rule.shares, node, exp(simd.narrow(at(rule.logs, node) - peak)))
        mass += at(rule.shares, node)
    return peak + simd.widen(log(mass)), mass


@inlined
def _choose_node(rule: Rule, mass: Vector, effects: Array, first: int, q: int) -> None:
    passed = 0.0 - at(effects, first) * mass
    for node in range(len(rule.nodes)):
        for i in range(q):
            effect, before = simd.narrow(at(rule.effects, node * q + i)), at(effects, first + i)
            put(effects, first + i, simd.where_negative(passed, effect, before))
        passed += at(rule.shares, node)


class Squares(NamedTuple):
    """The sums of products of [Z X y]. Those within Z are compressed columns that hold all fill."""

    spans: Indices
    starts: Indices
    rows: Indices
    within: Array
    # Each unknown's column times X, and times y.
    across: Array
    pulls: Array
    response: float


@inlined
def _add_prior(sums: Squares, roots: Array, small: Array, entries: Array) -> Vector:
    """Add the effects' prior precision, and return half its log determinant."""
    total, columns = simd.splat(0.0), len(roots)
    for span in sums.spans:
        corner, q = span[2] * (columns + 1), span[3]
        for i in range(q):
            total -= span[1] * log(at(roots, corner + i * (columns + 1)))
            for j in range(i + 1):
                value = simd.splat(1.0 if i == j else 0.0)
                for m in range(j, i):
                    value -= at(roots, corner + i * columns + m) * at(small, m * q + j)
                put(small, i * q + j, value / at(roots, corner + i * (columns + 1)))
        for i in range(q):
            for j in range(i + 1):
                value = simd.splat(0.0)
                for m in range(i, q):
                    value += at(small, m * q + i) * at(small, m * q + j)
                for level in range(span[1]):
                    add(entries, entry(sums.starts, span[0] + level * q + j) + i - j, value)
    return total


@kernel
def integrate_exactly(
    c: ParameterMap,
    sums: Squares,
    s: ParameterSpace,
    small: Array,
    entries: Array,
    x: Array,
    points: Array,
    effects: Array,
    densities: Array,
) -> None:
    """For normal rows, in doubles. The random numbers are standard normal."""
    p, size = len(c.axes), len(sums.starts) - 1
    for tile in range(len(points)):
        place_parameters(c, s, points[tile])
        precision = 1.0 / (at(s.scales, 0) * at(s.scales, 0))
        for m in range(len(sums.within)):
            put(entries, m, precision * entry(sums.within, m))
        total = at(s.density, 0) + _add_prior(sums, s.roots, small, entries)
        squares = precision * sums.response
        for e in range(size + p):
            pull = simd.splat(entry(sums.pulls, e))
            for j in range(p):
                pull -= entry(sums.across, e * p + j) * at(s.unknowns, size + j)
            put(x, e, precision * pull)
            if e >= size:
                squares -= precision * at(s.unknowns, e) * (pull + entry(sums.pulls, e))
        total -= lane_cholesky.factorise(sums.starts, sums.rows, entries)
        lane_cholesky.solve(sums.starts, sums.rows, entries, x)
        for e in range(size):
            squares -= at(x, e) * at(x, e)
        simd.store(densities, tile * LANES, total - 0.5 * squares)
        if len(effects):
            for e in range(size):
                add(effects[tile], e, at(x, e))
            lane_cholesky.solve_transposed(sums.starts, sums.rows, entries, effects[tile])

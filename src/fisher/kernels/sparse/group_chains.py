"""A template for a mixed model's leapfrog steps, with sixteen chains side by side."""

from typing import NamedTuple

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.rows.batches import AT_ONCE, BLOCK_ROWS, add_products
from fisher.kernels.rows.templates import OFFSET
from fisher.kernels.simd import LANES, Vector, add, at, entry, put
from fisher.kernels.sparse.group_effects import (
    Levels,
    ParameterMap,
    ParameterSpace,
    Work,
    place_levels,
    place_parameters,
    pull_levels,
    pull_parameters,
)
from fisher.kernels.tracing.native import apply_to_rows
from fisher.support.arrays import Array, Indices

POSITION, MOMENTUM, GRADIENT, DRIFT, KICK = range(5)
# Set for each compiled copy: every factor's number of columns, which makes the small loops vanish,
# or 0 if they differ.
Q = 0

_LONGEST_STEP = 1.5


class GroupedRows(NamedTuple):
    """The rows, filled up to whole tiles."""

    # Flat, by rows, with AT_ONCE spare entries.
    X: Array
    # For each of the groups' columns: the effect that a row has, and what multiplies it.
    effects: Indices
    Z: Array
    columns: Array


class SlopeTable(NamedTuple):
    """The normaliser's slope at evenly spaced log scales. Its errors cost only acceptance."""

    first: float
    per_unit: float
    slopes: Array


@inlined
def predict_block(data: GroupedRows, unknowns: Array, first: int, count: int, out: Array) -> None:
    """The offsets and the coefficients' part of the predictors, for whole groups of AT_ONCE."""
    p, zero = len(data.X) // data.columns.shape[1], simd.like(at(unknowns, 0), 0.0)
    for i in range(count):
        put(out, i, zero + entry(data.columns[OFFSET], first + i))
    for i in range(0, count, AT_ONCE):
        add_products(data.X, (first + i) * p, p, 1, unknowns[len(unknowns) - p :], p, out, i)


@inlined
def _look_up(table: SlopeTable, log_scale: Vector, scratch: Array) -> Vector:
    place = simd.maximum((log_scale - table.first) * table.per_unit, 0.0)
    put(scratch, 0, simd.minimum(len(table.slopes) - 2.0, place))
    for lane in range(LANES):
        below = int(scratch[0, lane])
        rise = table.slopes[below + 1] - table.slopes[below]
        scratch[0, lane] = table.slopes[below] + (scratch[0, lane] - below) * rise
    return at(scratch, 0)


def leapfrog(
    row_slopes: int,
    row_slopes_and_values: int,
    c: ParameterMap,
    levels: Levels,
    data: GroupedRows,
    table: SlopeTable,
    s: ParameterSpace,
    w: Work,
    scratch: Array,
    own: Array,
    z: Array,
    momentum: Array,
    gradient: Array,
    steps: Array,
    count: int,
    results: Array,
) -> None:
    """Move each tile of columns in its ``own`` copy. First come the addresses of two row loops.

    The ``results`` are a row of densities without the normaliser, and a row of its log scales.

    A drift of sin h between kicks of tan(h / 2) is exact for a standard normal, so thousands of
    nearly normal effects do not shorten the step.
    """
    size, chains = z.shape
    n, p = data.columns.shape[1], len(c.axes)
    position, speed, pull = own[POSITION], own[MOMENTUM], own[GRADIENT]
    for chain in range(0, chains, LANES):
        for i in range(size):
            half = 0.5 * simd.minimum(_LONGEST_STEP, simd.load(steps, i * chains + chain))
            tangent = half * simd.polynomial(half * half, (2 / 15, 1 / 3, 1.0))
            put(own[KICK], i, tangent)
            put(own[DRIFT], i, 2.0 * tangent / (1.0 + tangent * tangent))
            put(position, i, simd.load(z, i * chains + chain))
            put(speed, i, simd.load(momentum, i * chains + chain))
            put(pull, i, simd.load(gradient, i * chains + chain))
        for left in range(count - 1, -1, -1):
            kicks = 1.0 if left == count - 1 else 2.0
            for i in range(size):
                add(speed, i, kicks * at(own[KICK], i) * at(pull, i))
                add(position, i, at(own[DRIFT], i) * at(speed, i))
            place_parameters(c, s, position)
            for factor in range(len(levels.spans) - 1, -1, -1):
                q = Q if Q else levels.spans[factor, 3]
                place_levels(levels, s, w, position, factor, q, left == 0)
            log_scale = at(s.working, p)
            # The row loops add to the slope in the log scale, and then to the density.
            put(s.density, 1, at(s.density, 0))
            put(s.density, 0, simd.widen(_look_up(table, log_scale, scratch)))
            loop = row_slopes if left else row_slopes_and_values
            for first in range(0, n, BLOCK_ROWS):
                rows = min(BLOCK_ROWS, n - first)
                predict_block(data, s.unknowns, first, rows, scratch)
                for start in range(first, len(data.Z) * n, n):
                    for i in range(rows):
                        effect = at(s.unknowns, entry(data.effects, start + i))
                        add(scratch, i, entry(data.Z, start + i) * effect)
                shared = s.working[p:]
                apply_to_rows(loop, rows, scratch, 0, shared, data.columns, first, 1, s.density)
                for start in range(first, len(data.Z) * n, n):
                    for i in range(rows):
                        slope = entry(data.Z, start + i) * at(scratch, i)
                        add(s.by_unknowns, entry(data.effects, start + i), slope)
                for j in range(0, p, AT_ONCE):
                    into = len(s.unknowns) - p + j
                    add_products(data.X, first * p + j, 1, p, scratch, rows, s.by_unknowns, into)
            for factor in range(len(levels.spans)):
                q = Q if Q else levels.spans[factor, 3]
                pull_levels(levels, s, w, position, pull, factor, q)
            pull_parameters(c, s, simd.convert(at(s.density, 0), log_scale), pull)
            simd.store(results, chain, at(s.density, 1))
            simd.store(results, chains + chain, simd.widen(log_scale))
        for i in range(size):
            simd.store(z, i * chains + chain, at(position, i))
            simd.store(momentum, i * chains + chain, at(speed, i) + at(own[KICK], i) * at(pull, i))
            simd.store(gradient, i * chains + chain, at(pull, i))

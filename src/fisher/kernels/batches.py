"""A template for a regression's log likelihood and its gradient at sixteen points at a time.

The points lie along the lanes, in singles or doubles. A block of rows is multiplied by them, goes
through the likelihood and is multiplied back while it is in the cache.
"""

from fisher.arrays import Array
from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.rows import OFFSET, RESPONSE, WEIGHT, terms
from fisher.kernels.simd import LANES

# So many sums at once keep the CPU's multipliers busy.
AT_ONCE = 8
BLOCK_ROWS = 64
VALUE, BY_SCALE = range(2)

# Set for each compiled copy. Without the density, the compiler drops its logarithms.
DENSITY = SCORE = True


@inlined
def add_products(
    flat: Array, start: int, apart: int, step: int, vectors: Array, count: int, sums: Array, at: int
) -> None:
    """Add Σₖ flat[start + r apart + k step] vectors[k] to sums[at + r], for r < AT_ONCE."""
    at *= LANES
    a, b = simd.load(sums, at), simd.load(sums, at + LANES)
    c, d = simd.load(sums, at + 2 * LANES), simd.load(sums, at + 3 * LANES)
    e, f = simd.load(sums, at + 4 * LANES), simd.load(sums, at + 5 * LANES)
    g, h = simd.load(sums, at + 6 * LANES), simd.load(sums, at + 7 * LANES)
    for k in range(count):
        x, place = simd.load(vectors, k * LANES), start + k * step
        a, b = a + x * simd.entry(flat, place), b + x * simd.entry(flat, place + apart)
        c += x * simd.entry(flat, place + 2 * apart)
        d += x * simd.entry(flat, place + 3 * apart)
        e += x * simd.entry(flat, place + 4 * apart)
        f += x * simd.entry(flat, place + 5 * apart)
        g += x * simd.entry(flat, place + 6 * apart)
        h += x * simd.entry(flat, place + 7 * apart)
    for r, total in enumerate((a, b, c, d, e, f, g, h)):
        simd.store(sums, at + r * LANES, total)


def evaluate(
    design: Array,
    columns: Array,
    points: Array,
    log_scales: Array,
    scratch: Array,
    scores: Array,
    totals: Array,
) -> None:
    """Add to each tile's ``scores``, and to its rows VALUE and BY_SCALE of ``totals``.

    ``design`` is flat, by rows: as many as the columns have, and AT_ONCE spare entries. The tiles
    of ``scores`` are filled up to a multiple of AT_ONCE, and the filling receives rubbish.
    ``scratch`` holds BLOCK_ROWS vectors.
    """
    n, d = columns.shape[1], points.shape[1]
    for first in range(0, n, BLOCK_ROWS):
        count = min(BLOCK_ROWS, n - first)
        for tile in range(len(points)):
            log_scale = simd.load(log_scales, tile * LANES)
            for i in range(count):
                simd.store(scratch, i * LANES, simd.like(log_scale, columns[OFFSET, first + i]))
            for i in range(0, count, AT_ONCE):
                add_products(design, (first + i) * d, d, 1, points[tile], d, scratch, i)
            total, total_by_scale = simd.splat(0.0), simd.like(log_scale, 0.0)
            for i in range(count):
                a, repeats = simd.load(scratch, i * LANES), columns[WEIGHT, first + i]
                y = simd.like(a, columns[RESPONSE, first + i])
                value, slope, _, by_scale = terms(a, y, log_scale)
                if DENSITY:
                    total += simd.widen(value * repeats)
                if SCORE:
                    total_by_scale += by_scale * repeats
                    simd.store(scratch, i * LANES, slope * repeats)
            sums = totals[tile]
            simd.store(sums, VALUE * LANES, simd.load(sums, VALUE * LANES) + total)
            if SCORE:
                by_scale_sum = simd.load(sums, BY_SCALE * LANES) + simd.widen(total_by_scale)
                simd.store(sums, BY_SCALE * LANES, by_scale_sum)
                for j in range(0, d, AT_ONCE):
                    add_products(design, first * d + j, 1, d, scratch, count, scores[tile], j)

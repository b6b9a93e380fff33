"""Sixteen sparse Cholesky factors with one pattern, side by side, and their reverse derivative.

Column j's entries are those from ``starts[j]`` to ``starts[j + 1]``, the diagonal first, with their
row numbers in ``rows``. The pattern holds all fill. A factor keeps its diagonal inverted.
"""

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Vector, add, at, entry, put
from fisher.kernels.simd.elementary import log
from fisher.support.arrays import Array, Indices

# So many pivots share a logarithm. Their product overflows only where the density is zero.
_PER_LOGARITHM = 4


@inlined
def factorise(starts: Indices, rows: Indices, entries: Array) -> Vector:
    """From the lower triangle of P to L, where L Lᵀ = P. Returns log |L|."""
    total, product, size = simd.splat(0.0), simd.splat(1.0), len(starts) - 1
    for j in range(size):
        first, end = entry(starts, j), entry(starts, j + 1)
        inverse = 1.0 / simd.square_root(at(entries, first))
        product *= inverse
        if (size - 1 - j) % _PER_LOGARITHM == 0:
            # The vector logarithm gives no NaN of its own.
            total += 0.0 * product - log(product)
            product = simd.splat(1.0)
        put(entries, first, inverse)
        for m in range(end - 1, first, -1):
            scaled, column = at(entries, m) * inverse, entry(rows, m)
            put(entries, m, scaled)
            place = top = entry(starts, column)
            if entry(starts, column + 1) - top == end - m:
                # The two columns have the same rows from here on.
                for i in range(end - m):
                    put(entries, top + i, at(entries, top + i) - scaled * at(entries, m + i))
                continue
            full = entry(starts, column + 1) - top == size - column
            for other in range(m, end):
                row = entry(rows, other)
                if full:
                    place = top + row - column
                else:
                    while entry(rows, place) != row:
                        place += 1
                put(entries, place, at(entries, place) - scaled * at(entries, other))
    return total


@inlined
def undo_factorising(starts: Indices, rows: Indices, factor: Array, by_entries: Array) -> None:
    """From a gradient in L, less that of log |L|, to the gradient in the lower triangle of P.

    Column j's step was d = √pⱼⱼ, lᵢ = pᵢⱼ / d, and pᵢₖ −= lᵢ lₖ for i ≥ k > j. Backwards, with a
    bar for the gradient in each:
        l̄ᵢ −= p̄ᵢₖ lₖ and l̄ₖ −= p̄ᵢₖ lᵢ,    p̄ᵢⱼ = l̄ᵢ / d,    p̄ⱼⱼ = (d̄ − 1 / d − Σ p̄ᵢⱼ lᵢ) / 2d.
    """
    size = len(starts) - 1
    for j in range(size - 1, -1, -1):
        first, end = entry(starts, j), entry(starts, j + 1)
        inverse = at(factor, first)
        by_diagonal = at(by_entries, first) - inverse
        for m in range(first + 1, end):
            own, column, total = at(factor, m), entry(rows, m), simd.splat(0.0)
            place = top = entry(starts, column)
            full = entry(starts, column + 1) - top == size - column
            for other in range(m, end):
                row = entry(rows, other)
                if full:
                    place = top + row - column
                else:
                    while entry(rows, place) != row:
                        place += 1
                later = at(by_entries, place)
                total += later * at(factor, other)
                put(by_entries, other, at(by_entries, other) - later * own)
            found = (at(by_entries, m) - total) * inverse
            put(by_entries, m, found)
            by_diagonal -= found * own
        put(by_entries, first, 0.5 * by_diagonal * inverse)


@inlined
def solve(starts: Indices, rows: Indices, factor: Array, x: Array) -> None:
    """x ← L⁻¹x."""
    for j in range(len(starts) - 1):
        first = entry(starts, j)
        solved = at(x, j) * at(factor, first)
        put(x, j, solved)
        for m in range(first + 1, entry(starts, j + 1)):
            put(x, entry(rows, m), at(x, entry(rows, m)) - at(factor, m) * solved)


@inlined
def solve_transposed(starts: Indices, rows: Indices, factor: Array, x: Array) -> None:
    """x ← L⁻ᵀx."""
    for j in range(len(starts) - 2, -1, -1):
        first, total = entry(starts, j), at(x, j)
        for m in range(first + 1, entry(starts, j + 1)):
            total -= at(factor, m) * at(x, entry(rows, m))
        put(x, j, total * at(factor, first))


@inlined
def subtract_outer(starts: Indices, rows: Indices, left: Array, right: Array, out: Array) -> None:
    """Within the pattern. If b = L⁻¹a, the gradient in L loses (L⁻ᵀb̄) bᵀ."""
    for j in range(len(starts) - 1):
        negative = 0.0 - at(right, j)
        for m in range(entry(starts, j), entry(starts, j + 1)):
            add(out, m, at(left, entry(rows, m)) * negative)

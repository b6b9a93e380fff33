"""The sparse design of a mixed model, and the Cholesky factor of its effects' precision.

The unknowns are each factor's effects, level by level, and last the coefficients. The factor with
the most levels comes first, and then those that it is nested in: eliminating these causes no
fill. What remains is dense.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fisher.kernels.simd.tiles import padded
from fisher.kernels.sparse import cholesky as sparse
from fisher.support.arrays import Array, Indices

# Two dense matrices of this order take 1 GB.
_LARGEST_DENSE = 8000
# A crossed factor with so few levels has an sd that varies widely over the posterior.
_FEW_LEVELS = 40


class Factor(NamedTuple):
    """A grouping of the rows, with every column of Z whose effect varies by it."""

    name: str
    codes: Indices
    levels: int
    Z: Array

    def nested_in(self, other: "Factor") -> bool:
        parents = np.empty(self.levels, other.codes.dtype)
        parents[self.codes] = other.codes
        return bool((parents[self.codes] == other.codes).all())


class Span(NamedTuple):
    """Where a factor's effects begin among the unknowns, and its columns among the groups'."""

    first: int
    levels: int
    column: int
    q: int

    @property
    def unknowns(self) -> slice:
        return slice(self.first, self.first + self.levels * self.q)

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.q)

    def reflect(self, x: Array) -> Array:
        """Exchange the last level's rows of x with the direction that all levels have in common.

        That leaves the prior as it is. The data say far less of this direction than of the
        contrasts, since other factors can make up for it, and then the two hardly interact.
        """
        normal = np.full(self.levels, self.levels**-0.5)
        normal[-1] -= 1.0
        by_level = x.reshape(self.levels, -1)
        return (by_level + np.outer(normal / normal[-1], normal @ by_level)).reshape(x.shape)


def elimination_order(factors: Sequence[Factor]) -> tuple[list[int], int]:
    """The factors' order, and how many of the first are nested, each in the next."""
    by_size = sorted(range(len(factors)), key=lambda f: -factors[f].levels)
    nested = by_size[:1]
    crossed: list[int] = []
    for f in by_size[1:]:
        (nested if factors[nested[-1]].nested_in(factors[f]) else crossed).append(f)
    dense = sum(factors[f].levels * factors[f].Z.shape[1] for f in crossed)
    if dense > _LARGEST_DENSE:
        raise ValueError(
            f"the factors crossed with {factors[nested[0]].name!r} have {dense:,} effects, and "
            f"at most {_LARGEST_DENSE:,} are possible. Merge their rare levels, or leave one out"
        )
    return nested + crossed, len(nested)


class SparseDesign:
    """Row i multiplies the unknowns ``index[i]`` by ``values[i]``.

    The rows are the data's in ``order``, which keeps each level of the first factor together.
    """

    def __init__(self, X: Array, factors: Sequence[Factor], nested: int) -> None:
        self.n, self.p = X.shape
        self.order = np.argsort(factors[0].codes, kind="stable")
        self.spans: list[Span] = []
        self.values = np.ascontiguousarray(np.hstack([*(f.Z for f in factors), X])[self.order])
        self.index = np.empty(self.values.shape, np.int32)
        first = column = 0
        for factor in factors:
            span = Span(first, factor.levels, column, factor.Z.shape[1])
            own = first + span.q * factor.codes[self.order, None]
            self.index[:, span.columns] = own + np.arange(span.q)
            self.spans.append(span)
            first, column = span.unknowns.stop, span.columns.stop
        self.effects, self.size = first, first + self.p
        self.index[:, column:] = np.arange(first, self.size)
        self.sparse = self.spans[nested - 1].unknowns.stop
        self.dense = self.size - self.sparse
        self.pattern = self._find_pattern(self.spans[:nested])
        # For each factor, the places of its levels' own q × q blocks among the entries.
        self.blocks = [self._own_blocks(span) for span in self.spans]
        self.reflected = [span for span in self.spans[nested:] if 1 < span.levels <= _FEW_LEVELS]
        # Each factor's levels as one run, or if it is reflected as the contrasts and the rest.
        self.runs: list[tuple[int, slice]] = []
        for f, span in enumerate(self.spans):
            edges = [0, *[span.levels - 1] * (span in self.reflected), span.levels]
            self.runs += [(f, slice(*ends)) for ends in itertools.pairwise(edges)]

    def _find_pattern(self, nested: Sequence[Span]) -> sparse.Pattern:
        keys = []
        for span in nested:
            heads = np.arange(span.first, span.unknowns.stop, span.q)[:, None] * self.size
            own = heads + heads // self.size + np.arange(span.q)
            later = self.index[:, span.columns.stop : -self.p]
            met = np.unique(self.index[:, [span.column]].astype(np.int64) * self.size + later)
            shared = np.append(met, heads + np.arange(self.effects, self.size))
            keys += [np.append(own[:, c:], shared) + c * self.size for c in range(span.q)]
        ordered = np.sort(np.concatenate(keys))
        edges = np.searchsorted(ordered, np.arange(self.sparse + 1) * self.size)
        starts = np.append(edges[:-1], edges[-1] + np.arange(self.dense) * (self.dense + 1))
        return sparse.Pattern(starts, edges[1:], (ordered % self.size).astype(np.int32))

    def _own_blocks(self, span: Span) -> Indices:
        i, j = np.indices((span.q, span.q))
        starts = self.pattern.starts[span.unknowns].reshape(span.levels, span.q)
        return starts[:, np.minimum(i, j)] + np.abs(i - j)

    def dense_part(self, entries: Array) -> Array:
        """A view that LAPACK can overwrite. Its lower triangle counts."""
        return entries[len(self.pattern.rows) :].reshape(self.dense, self.dense).T

    @cached_property
    def counts(self) -> Indices:
        """How many entries each column of the factor has, from its diagonal down."""
        ends = self.pattern.ends
        return np.append(ends - self.pattern.starts[: self.sparse], np.arange(self.dense, 0, -1))

    @property
    def gradient_cost(self) -> float:
        """The floating-point operations in one of the chains' gradients."""
        rows = self.n * (4.0 * len(self.values.T) + 60.0)
        return rows + 4.0 * float(self.counts.sum()) + 100.0 * self.effects

    def products(self, weights: Array) -> Array:
        """The weighted sum of the rows' outer products, as entries in the pattern."""
        entries = np.zeros(len(self.pattern.rows) + self.dense**2)
        sparse.add_rows(self.pattern, self.index, self.values, weights, entries)
        return entries

    def times(self, x: Array) -> Array:
        """A value for each row, filled up to whole tiles."""
        result = np.zeros(padded(self.n))
        sparse.gather(self.index, self.values, x, result)
        return result

    def transposed_times(self, by_row: Array) -> Array:
        result = np.zeros(self.size)
        sparse.scatter(self.index, self.values, by_row, result)
        return result


class Cholesky:
    """L, where L Lᵀ is the rows' weighted outer products plus the prior's precision."""

    def __init__(
        self, design: SparseDesign, weights: Array, of_columns: Array, of_coefficients: float
    ) -> None:
        self._design = design
        self.entries = entries = design.products(weights)
        for span, places in zip(design.spans, design.blocks, strict=True):
            entries[places] += of_columns[span.columns, span.columns]
        entries[design.pattern.starts[design.effects :]] += of_coefficients
        total = sparse.eliminate(design.pattern, entries)
        self.dense, fault = lapack.dpotrf(design.dense_part(entries), lower=1, overwrite_a=1)
        # log det L, which is NaN if rounding has spoilt the factor.
        self.log_volume = np.nan if fault else total + np.log(self.dense.diagonal()).sum()

    def solve(self, x: Array) -> Array:
        """(L Lᵀ)⁻¹ x, in place."""
        design = self._design
        sparse.forward(design.pattern, self.entries, x)
        x[design.sparse :] = lapack.dpotrs(self.dense, x[design.sparse :], lower=1)[0]
        sparse.backward(design.pattern, self.entries, x)
        return x

    @cached_property
    def reflected_entries(self) -> Array:
        """Each reflected factor's own columns, as they would be were it alone reflected."""
        design = self._design
        entries = self.entries.copy() if design.reflected else self.entries
        for span in design.reflected:
            first, last = span.first - design.sparse, span.unknowns.stop - design.sparse
            columns = design.dense_part(entries)[first:, first:last]
            turn, triangle = np.linalg.qr(span.reflect(np.tril(columns[: last - first])).T)
            columns[: last - first] = triangle.T
            columns[last - first :] = columns[last - first :] @ turn
        return entries

    def coupling(self) -> tuple[Indices, Indices, Array]:
        """Compressed rows of the precision between each effect and the unknowns after its level,
        with those before its level integrated out."""
        design = self._design
        own = np.concatenate([np.tile(np.arange(s.q, 0, -1), s.levels) for s in design.spans])
        starts = np.append(0, np.cumsum(design.counts[: design.effects] - own))
        rows = starts, np.empty(starts[-1], np.int32), np.empty(starts[-1])
        for span in design.spans:
            ends = span.first, span.unknowns.stop
            sparse.couple(design.pattern, self.reflected_entries, *ends, span.q, *rows)
        return rows

    def coefficient_root(self) -> Array:
        """A root of the coefficients' covariance."""
        p = self._design.p
        return lapack.dtrtri(self.dense[-p:, -p:], lower=1)[0].T

    def inverse(self) -> tuple[Array, Array]:
        """The covariance within the pattern, and the variance of each row's predictor."""
        design = self._design
        inverse, work = self.entries.copy(), np.empty(design.size)
        lapack.dpotri(design.dense_part(inverse), lower=1, overwrite_c=1)
        sparse.invert(design.pattern, self.entries, inverse, work)
        variances = np.zeros(padded(design.n))
        sparse.quadratics(design.pattern, inverse, design.index, design.values, work, variances)
        return inverse, np.maximum(variances, 0.0)

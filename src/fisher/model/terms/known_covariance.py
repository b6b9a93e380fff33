"""Group effects that are correlated between levels in a known way: (1 | gr(g, cov=A)).

Their covariance is A ⊗ Σ, where Σ is that of one level's effects. The work is done on a sparse
root of A⁻¹. A pedigree has one as it stands. A phylogeny does if its ancestors have effects too.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from fisher.model.cases import Membership
from fisher.model.terms.groups import GroupEffects, covariance
from fisher.model.terms.term import FormulaTerm, Given, PrecisionRoot, Scales, State, sparse_factor
from fisher.support.arrays import Array

MOST_LEVELS = 5000
# Entries of A or of its inverse that differ by less than this share do so by rounding.
_ROUNDING = 1e-9


class KnownCovariance(GroupEffects, FormulaTerm):
    takes, matrix, is_listed = "labels", "cov", True
    options: ClassVar[Mapping[str, Any]] = {"cov": None}

    def __init__(self, name: str, state: State, scales: Scales) -> None:
        # The prior is for the sd of a typical level's effect, whatever the units of A.
        scales = scales._replace(unit=scales.unit / state["size"])
        own = covariance(name, state["terms"], state["to_original"], scales)
        super().__init__(int(state["columns"].max()) + 1, own)
        self._state = state

    @classmethod
    def learn(cls, given: Given, options: Mapping[str, Any]) -> State:
        matrix = options["cov"]
        if matrix.shape[0] > MOST_LEVELS:
            raise ValueError(
                f"its matrix has {matrix.shape[0]:,} rows; the limit is {MOST_LEVELS:,}"
            )
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        tree = _root_of_tree(matrix)
        root = (_root_of_inverse(matrix) if tree is None else tree).tocoo()
        state = {"rows": root.row.astype(np.int64), "columns": root.col.astype(np.int64)}
        return state | {"values": root.data, "size": math.exp(0.5 * np.log(np.diag(matrix)).mean())}

    def draw(self, rng: np.random.Generator, linked: Sequence[float]) -> Array:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spsolve

        root = csc_array((self._state["values"], (self._state["rows"], self._state["columns"])))
        return np.ravel(spsolve(root, super().draw(rng, linked).reshape(self.shape)))

    def inputs(self, given: Given) -> Membership:
        return Membership(given.values[:, 0].astype(np.int64), given.Z)

    def precision_root(self, *linked: Any, **_: Any) -> PrecisionRoot:
        independent, q = super().precision_root(*linked), self.shape[1]
        entry, row, column = np.indices((len(self._state["values"]), q, q)).reshape(3, -1)
        return independent._replace(
            rows=q * self._state["rows"][entry] + row,
            columns=q * self._state["columns"][entry] + column,
            values=self._state["values"][entry],
            which=q * row + column,
        )


def _root_of_inverse(matrix: Array) -> Any:
    from scipy import linalg, sparse

    factor, fault = linalg.lapack.dpotrf(matrix, lower=True)
    if fault or not (np.diag(factor) ** 2 > 1e-12 * np.diag(matrix)).all():
        raise ValueError(
            "its matrix is not positive definite, so it is no covariance. If two levels are the "
            "same, as clones are, merge them, or add a little to the diagonal"
        )
    inverse = linalg.cho_solve((factor, True), np.eye(len(matrix)))
    sizes = np.sqrt(np.diag(inverse))
    inverse[np.abs(inverse) < _ROUNDING * np.outer(sizes, sizes)] = 0.0
    own = sparse_factor(sparse.csc_array(inverse))
    return sparse.csc_array(sparse.diags_array(own.U.diagonal() ** -0.5) @ own.U)[:, own.perm_c]


def _root_of_tree(matrix: Array) -> Any:
    """A row for each branch. None unless each entry is the depth of a last common ancestor."""
    from scipy import sparse
    from scipy.cluster.hierarchy import cophenet, linkage
    from scipy.spatial.distance import squareform

    count, top = len(matrix), float(matrix.max())
    distances = top - squareform(matrix, checks=False)
    if count < 3 or distances.max() > top:
        return None
    merges = linkage(distances, "single")
    if np.abs(cophenet(merges) - distances).max() > _ROUNDING * top:
        return None
    depths, parents = np.r_[np.diag(matrix), top - merges[:, 2], 0.0], np.full(2 * count, -1)
    parents[merges[:, :2].astype(int).T] = count + np.arange(count - 1)
    # An ancestor at the end of a branch of no length is its parent. The last entry is the root.
    stands_for = np.arange(2 * count)
    for node in range(2 * count - 2, -1, -1):
        parents[node] = stands_for[parents[node]]
        if depths[node] - depths[parents[node]] <= _ROUNDING * top:
            if node < count:
                return None
            stands_for[node] = parents[node]
    kept = np.flatnonzero(stands_for == np.arange(2 * count))[:-1]
    weights = sparse.diags_array((depths[kept] - depths[parents[kept]]) ** -0.5)
    nodes = sparse.eye_array(2 * count, format="csr")
    return weights @ (nodes[kept] - nodes[parents[kept]])[:, kept]

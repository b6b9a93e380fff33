"""What a model needs to know of a latent term: group effects, a smooth, a series or a map."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fisher.kernels.tracing.graph import Value
from fisher.model.layout import Block
from fisher.support.arrays import Array, Indices


class Loadings(NamedTuple):
    """Row i adds Σₛ values[i, s] · effects[places[i, s]] to its predictor. Both are (rows, slots).

    Without ``places`` every row has a slot for each effect, as in a smooth.
    """

    values: Array
    places: Indices | None = None


class PrecisionRoot(NamedTuple):
    """A sparse matrix R, such that the effects u have the log density ``log_scale`` − ½ |R u|².

    Its entry e stands at (rows[e], columns[e]), and is values[e] · factors[which[e]]. Only the
    ``factors`` and ``log_scale`` depend on the hyperparameters. Entries at one place add up.
    """

    rows: Indices
    columns: Indices
    values: Array
    which: Indices
    factors: list[Value]
    log_scale: Value


class Term(ABC):
    """Normal effects with the mean zero, whose precision depends on the ``blocks``.

    The effects have the ``shape`` (levels, columns), and are numbered level by level. A term's
    ``inputs`` are a named tuple of arrays that have the data's rows along their first axis.
    ``linked`` are its blocks' values, one after another, as in ``Placed``.
    """

    name: str
    blocks: Sequence[Block]
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def constraints(self) -> Array:
        """The effects are orthogonal to each row of this matrix, as when they sum to zero."""
        return np.empty((0, self.size))

    @abstractmethod
    def loadings(self, inputs: Any) -> Loadings:
        """Of rows whose levels the term knows."""

    @abstractmethod
    def precision_root(self, *linked: Any, **_: Any) -> PrecisionRoot:
        """It is run on numbers and on symbols. Only the factors and the log scale may differ."""

    def contribution(self, inputs: Any, effects: Array, linked: Sequence[Array]) -> Array:
        """To the predictor, as (rows, draws), from ``effects`` as (size, draws).

        This is the rule for new data. A term that can meet levels it does not know extends it.
        """
        values, places = self.loadings(inputs)
        if places is None:
            return values @ effects
        return sum(
            (slot[:, None] * effects[at] for slot, at in zip(values.T, places.T, strict=True)),
            np.zeros((len(values), effects.shape[1])),
        )

    def draw(self, rng: np.random.Generator, linked: Sequence[float]) -> Array:
        """Effects from the prior, shape (size,). Q u = Rᵀz gives u the precision Q = RᵀR."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        rows, columns, values, which, factors, _ = self.precision_root(*linked)
        entries = values * np.array(factors, float)[which]
        scale = np.abs(entries).max()
        root = sparse.csr_array((entries / scale, (rows, columns)), (rows.max() + 1, self.size))
        held = sparse.csr_array(self.constraints)
        system = sparse.block_array([[root.T @ root, held.T], [held, None]], format="csc")
        pull = np.pad(root.T @ rng.standard_normal(root.shape[0]), (0, held.shape[0]))
        return np.atleast_1d(spsolve(system, pull))[: self.size] / scale

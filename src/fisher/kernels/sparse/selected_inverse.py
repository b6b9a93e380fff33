"""The diagonal of a sparse matrix's inverse, from its factor (Takahashi, Fagan and Chin, 1973)."""

import numpy as np

from fisher.kernels.compiling import kernel
from fisher.support.arrays import Array, Indices


def inverse_diagonal(starts: Indices, rows: Indices, lower: Array, pivots: Array) -> Array:
    """Of L D Lᵀ. The unit triangle L is in sorted compressed columns, and D is the ``pivots``."""
    inverse = np.zeros(len(lower))
    _invert(starts, rows, lower, pivots, inverse, np.full(len(pivots), -1))
    return inverse[starts[:-1]]


@kernel
def _invert(
    starts: Indices, rows: Indices, lower: Array, pivots: Array, inverse: Array, places: Indices
) -> None:
    """Column j of the inverse is minus the later columns times L's, and needs only L's pattern."""
    for j in range(len(pivots) - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for e in range(first + 1, end):
            places[rows[e]] = e
        for e in range(first + 1, end):
            k = rows[e]
            inverse[e] -= inverse[starts[k]] * lower[e]
            for f in range(starts[k] + 1, starts[k + 1]):
                other = places[rows[f]]
                if first < other < end:
                    inverse[other] -= inverse[f] * lower[e]
                    inverse[e] -= inverse[f] * lower[other]
        inverse[first] = 1.0 / pivots[j]
        for e in range(first + 1, end):
            inverse[first] -= inverse[e] * lower[e]

"""The next terms of the series in log π − log q, about the normal q that is best in KL.

With q = N(μ, LLᵀ), Z = X L, K = Z Zᵀ, and c₃, c₄ each row's expected third and fourth derivative:

    M = ½ Zᵀ C₃ (I − ½ K² C₄)⁻¹ K² C₃ Z,     M₀ the same without the inverse,
    Σ = L (I − M)⁻¹ Lᵀ,     μ + L Zᵀ [½ c₃ ∘ diag(Z M₀ Zᵀ) + ⅙ c₄ ∘ (K³ c₃)].

Powers of K are elementwise. K² = Φ Φᵀ, where a row of Φ holds the products of pairs of z, so the
work is in n × n matrices or in ones of d (d + 1) / 2, whichever is less.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fisher import progress
from fisher.algorithms.estimate import Estimate
from fisher.arrays import Array, Indices
from fisher.kernels.expectations import EXACT
from fisher.targets.regression import PlainRegression
from fisher.targets.target import Target

_DIFFERENCE = 0.02
_PIECE_CELLS = 2**19
# Importance weights keep about exp(−tr M₀ / 3) of the draws. And from this eigenvalue on, a tail is
# so much heavier than q's that they have no variance, which their own diagnostics can miss.
_HOPELESS_TRACE, _HOPELESS_EIGENVALUE = 9.0, 0.5


class Series(NamedTuple):
    """In q's standard coordinates: M, and the mean's shift."""

    response: Array
    shift: Array


def work(model: PlainRegression) -> float:
    """Of ``expand``, in floating-point operations."""
    n, d, pairs = model.n, model.d, model.d * (model.d + 1) // 2
    return min(n * n * (n + 6.0 * d), pairs * (pairs * (2.0 * n + pairs) + 4.0 * n * d))


def expand(model: PlainRegression, fit: Estimate) -> Series:
    Z, third, fourth = _derivatives(model, fit)
    n, d = Z.shape
    pairs = d * (d + 1) // 2
    if n < pairs:
        K = Z @ Z.T
        squares, skewed = K * K, Z * third[:, None]
        pushed = squares @ skewed
        response = 0.5 * skewed.T @ np.linalg.solve(np.eye(n) - 0.5 * squares * fourth, pushed)
        first, cubes = 0.5 * skewed.T @ pushed, (squares * K) @ third
    else:
        skewness, stiffness = np.zeros((pairs, d)), np.eye(pairs)
        for rows in _pieces(n, pairs):
            products = _pair_products(Z[rows])
            skewness += (products * third[rows]) @ Z[rows]
            stiffness -= (products * (0.5 * fourth[rows])) @ products.T
        response = 0.5 * skewness.T @ np.linalg.solve(stiffness, skewness)
        first, cubes = 0.5 * skewness.T @ skewness, np.empty(n)
        for rows in _pieces(n, pairs):
            cubes[rows] = np.einsum("ji,ij->i", skewness.T @ _pair_products(Z[rows]), Z[rows])
    pulls = 0.5 * third * np.einsum("ij,ij->i", Z @ first, Z) + fourth * cubes / 6.0
    return Series(response, pulls @ Z)


def defeats_weighing(target: Target, fit: Estimate) -> bool:
    """Whether the correction is known to be so large that importance sampling cannot cope."""
    if not isinstance(target, PlainRegression):
        return False
    Z, third, _ = _derivatives(target, fit)
    # The rows that q is least sure of carry nearly all of it.
    sizes = np.abs(third) * np.einsum("ij,ij->i", Z, Z) ** 1.5
    chosen = np.argsort(sizes)[-2048:]
    Z, third = Z[chosen].astype(np.float32), third[chosen].astype(np.float32)
    skewed = Z * third[:, None]
    first = 0.5 * skewed.T @ (np.square(Z @ Z.T) @ skewed)
    eigenvalues = np.linalg.eigvalsh(first)
    return bool(eigenvalues.sum() > _HOPELESS_TRACE or eigenvalues[-1] > _HOPELESS_EIGENVALUE)


def _derivatives(model: PlainRegression, fit: Estimate) -> tuple[Array, Array, Array]:
    """Z, c₃ and c₄. A row's weight is minus its expected second derivative."""
    Z, means = model.X @ fit.root, model.X @ fit.mean
    variances = np.einsum("ij,ij->i", Z, Z)
    low, middle, high = (
        model.expect(EXACT, means + step, variances)[2] for step in (-_DIFFERENCE, 0.0, _DIFFERENCE)
    )
    return Z, (low - high) / (2.0 * _DIFFERENCE), (2.0 * middle - low - high) / _DIFFERENCE**2


def _pieces(n: int, pairs: int) -> list[slice]:
    step = max(256, _PIECE_CELLS // pairs)
    progress.report("the correction", 0)
    return [slice(first, first + step) for first in range(0, n, step)]


@cache
def _pairs(d: int) -> tuple[Indices, Indices, Array]:
    a, b = np.triu_indices(d)
    return a, b, np.where(a == b, 1.0, np.sqrt(2.0))[:, None]


def _pair_products(Z: Array) -> Array:
    """Φᵀ."""
    a, b, weights = _pairs(Z.shape[1])
    columns = np.ascontiguousarray(Z.T)
    return columns[a] * columns[b] * weights

"""The posterior predictive probability E σ(xᵀθ) of new rows."""

import numpy as np

from fisher.arrays import Array
from fisher.kernels import expectations, logistic
from fisher.kernels.tiles import padded

_CHUNK_CELLS = 2**17


def under_normal(X: Array, mean: Array, root: Array) -> Array:
    # The kernel gives E σ(−a), so it gets −a.
    means, variances = np.zeros((2, padded(len(X))))
    means[: len(X)] = X @ -mean
    step = max(1, _CHUNK_CELLS // len(mean))
    for first in range(0, len(X), step):
        white = X[first : first + step] @ root
        variances[first : first + len(white)] = np.einsum("ij,ij->i", white, white)
    expectations.expect(expectations.EXACT, means, variances)
    return means[: len(X)]


def under_draws(X: Array, draws: Array, weights: Array) -> Array:
    filling = padded(len(draws)) - len(draws)
    columns, weights = np.pad(-draws.T, ((0, 0), (0, filling))), np.pad(weights, (0, filling))
    probabilities = np.empty(len(X))
    step = max(1, _CHUNK_CELLS // len(weights))
    for first in range(0, len(X), step):
        values = X[first : first + step] @ columns
        logistic.to_residuals(values.ravel(), np.empty(values.size))
        probabilities[first : first + step] = values @ weights
    return np.minimum(probabilities, 1.0)

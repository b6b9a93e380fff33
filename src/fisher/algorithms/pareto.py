"""The Pareto k̂ of importance ratios (Vehtari and others, 2024; Zhang and Stephens, 2009)."""

import math

import numpy as np

from fisher.support.arrays import Array

# Above this, importance sampling converges too slowly to be of use.
USABLE_K = 0.7


def pareto_k(log_ratios: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest ratios."""
    kept = tail_size(len(log_ratios)) + 1
    return tail_shape(np.sort(np.partition(log_ratios, -kept)[-kept:]))


def tail_size(size: int) -> int:
    return math.ceil(min(size / 5, 3 * math.sqrt(size)))


def tail_shape(top: Array) -> float:
    """From the logarithms of the threshold and of the ratios above it, in order."""
    if top[-1] - top[0] < 1e-9:
        return -math.inf  # The ratios are constant: the proposal is the posterior.
    ratios = np.exp(np.maximum(top - top[-1], -700.0))
    excess = ratios[ratios > ratios[0]] - ratios[0]
    n = len(excess)
    if n < 5:
        return math.inf
    grid = 30 + int(math.sqrt(n))
    spread = 1.0 - np.sqrt(grid / (np.arange(grid) + 0.5))
    rates = 1.0 / excess[-1] + spread / (3.0 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log(1.0 - np.outer(rates, excess)).mean(axis=1)
    profile = n * (np.log(-rates / shapes) - shapes - 1.0)
    weights = np.exp(profile - profile.max())
    shape = np.log1p(-(weights @ rates) / weights.sum() * excess).mean()
    # A weak prior, worth ten ratios, pulls towards 1/2.
    return float((n * shape + 5.0) / (n + 10))


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))

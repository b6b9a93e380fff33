"""The baseline: a random-walk chain as one would first write it in numba."""

import math

import numba
import numpy as np

from fisher.support.arrays import Array


@numba.njit(nogil=True)
def log_density(X: Array, y: Array, prior_variance: float, theta: Array) -> float:
    total = 0.0
    for j in range(len(theta)):
        total -= 0.5 * theta[j] * theta[j] / prior_variance
    for i in range(len(y)):
        a = 0.0
        for j in range(len(theta)):
            a += X[i, j] * theta[j]
        total += y[i] * a - max(a, 0.0) - math.log1p(math.exp(-abs(a)))
    return total


@numba.njit(nogil=True)
def chain(
    X: Array,
    y: Array,
    prior_variance: float,
    start: Array,
    root: Array,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """It is given its start and proposal, and makes no diagnostics."""
    d = len(start)
    draws, theta, trial = np.empty((steps, d)), start.copy(), start.copy()
    density = log_density(X, y, prior_variance, theta)
    for step in range(steps):
        trial[:] = theta
        for k in range(d):
            z = 2.38 / math.sqrt(d) * rng.standard_normal()
            for j in range(d):
                trial[j] += root[j, k] * z
        trial_density = log_density(X, y, prior_variance, trial)
        if math.log(rng.random()) < trial_density - density:
            theta[:] = trial
            density = trial_density
        draws[step] = theta
    return draws

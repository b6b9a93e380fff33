"""Effective sample size and split R-hat of one chain (Geyer, 1992; Vehtari and others, 2021)."""

import math
from collections.abc import Iterator

import numpy as np

from fisher.arrays import Array
from fisher.kernels.chains import add_lagged_products
from fisher.kernels.simd import LANES

# A chain that mixes well needs few lags, and up to here they are cheaper directly than by FFT.
_DIRECT_LAGS = 512


def mixing(values: Array) -> tuple[float, float]:
    """The effective sample size for the mean of a scalar chain, and its split R-hat."""
    half = len(values) // 2
    first, second = np.ascontiguousarray(values[:half]), np.ascontiguousarray(values[-half:])
    means = first.mean(), second.mean()
    covariances = _autocovariances((first, second), means)
    variance = next(covariances)
    if not variance > 0:
        return 1.0, math.inf
    within = variance * half / (half - 1)
    pooled = variance + 0.5 * (means[0] - means[1]) ** 2
    correlations = (1.0 - (within - covariance) / pooled for covariance in covariances)

    # Sums of adjacent pairs are positive and falling, so the first that is not positive is noise.
    total, even, pair, ceiling = 0.0, 1.0, 1.0 + next(correlations), math.inf
    for _ in range(1, half - 3, 2):
        if pair <= 0:
            break
        ceiling = min(ceiling, pair)
        total += ceiling
        even = next(correlations)
        pair = even + next(correlations)
    time = 2.0 * total - 1.0 + (even if even > 0 or pair >= 0 else 0.0)
    return 2 * half / max(time, 1.0 / math.log10(2 * half)), math.sqrt(pooled / within)


def _autocovariances(halves: tuple[Array, Array], means: tuple[float, float]) -> Iterator[float]:
    """Lag 0, 1, … of two halves, averaged."""
    n = len(halves[0])
    for first_lag in range(0, min(_DIRECT_LAGS, n), LANES):
        sums = np.zeros(LANES)
        for half, mean in zip(halves, means, strict=True):
            add_lagged_products(half, mean, first_lag, sums)
        yield from (sums / (2 * n)).tolist()
    size = 1 << (2 * n - 1).bit_length()
    power = np.abs(np.fft.rfft(np.array(halves) - np.array(means)[:, None], size)) ** 2
    yield from (np.fft.irfft(power.mean(axis=0), size)[_DIRECT_LAGS:n] / n).tolist()

"""Counts, with the mean μ = eᵃ and the variance μ + αμ². The log scale is log √α.

With r = 1 / α the gamma functions nearly cancel as the counts near Poisson's, so they are taken
together: G(y) = log Γ(y + r) − log Γ(r) − y log r = Σ log(1 + jα), over j < y.
"""

from typing import Any

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined, kernel
from fisher.kernels.rows.quadrature import integrator
from fisher.kernels.simd import LANES, Terms, Vector
from fisher.kernels.simd.elementary import exp, log, log1p, logistic_parts
from fisher.kernels.simd.tiles import padded
from fisher.model.likelihoods.counts import Counts, draw_counts, guess, log_factorials
from fisher.model.likelihoods.likelihood import Normaliser
from fisher.model.likelihoods.observations import Rows
from fisher.support.arrays import Array

# G's first terms are summed. From here Stirling's series is right to 2e-12.
_SUMMED = 16


@inlined
def _log_dispersion(log_scale: Vector) -> Vector:
    """Below this the counts are Poisson's in every digit, and r must stay finite."""
    return simd.maximum(-25.0 if simd.is_single(log_scale) else -200.0, 2.0 * log_scale)


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    log_dispersion = _log_dispersion(log_scale)
    size = exp(0.0 - log_dispersion)
    share, rest, softplus = logistic_parts(a + log_dispersion)
    pulled = (y + size) * share
    value = y * a - (y + size) * softplus
    return value, y * rest - size * share, pulled * rest, 2.0 * (size * softplus - pulled)


_integrate = integrator(terms)


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    return _integrate(m, v, y, log_scale, 0.0 - _log_dispersion(log_scale))


@inlined
def _log1p(x: Vector) -> Vector:
    return simd.where_negative(x - 1.0, log1p(simd.minimum(1.0, x)), log(1.0 + x))


@kernel
def _gamma_terms(above: Array, counts: Array, repeats: Array, scales: Array, out: Array) -> None:
    """Σ G and its slope. ``above[j]`` rows exceed j; ``counts`` are the ends of Stirling's sums."""
    for at in range(0, len(scales), LANES):
        alpha = exp(_log_dispersion(simd.load(scales, at)))
        size, value, slope = 1.0 / alpha, simd.splat(0.0), simd.splat(0.0)
        for j in range(1, len(above)):
            value += above[j] * _log1p(j * alpha)
            slope += above[j] * j / (size + j)
        for k in range(len(counts)):
            y = counts[k]
            inverse, logarithm = 1.0 / (y + size), _log1p(y * alpha)
            square = inverse * inverse
            rest = inverse * simd.polynomial(square, (1 / 1260, -1 / 360, 1 / 12))
            rest_slope = size * square * simd.polynomial(square, (1 / 252, -1 / 120, 1 / 12))
            value += repeats[k] * ((y + size - 0.5) * logarithm - y + rest)
            slope += repeats[k] * (y - size * logarithm - 0.5 * y * inverse + rest_slope)
        simd.store(out[0], at, value)
        simd.store(out[1], at, 2.0 * slope)


class NegativeBinomial(Counts):
    family, scale_name, scale_power = "negative_binomial", "dispersion", 2.0
    compiled = terms, expected, guess

    def log_pmf(self, a: Array, y: Array, trials: Any = None, log_scale: Any = None) -> Array:
        from scipy.special import betaln

        log_dispersion = np.maximum(2.0 * log_scale, -200.0)
        size, shifted = np.exp(-log_dispersion), a + log_dispersion
        choices = np.where(y > 0, -betaln(y.clip(1), size) - np.log(y.clip(1)), 0.0)
        return choices + y * shifted - (y + size) * np.logaddexp(0.0, shifted)

    def simulate(
        self, rng: np.random.Generator, a: Array, trials: Any = None, log_scale: Any = None
    ) -> Array:
        size = np.exp(-np.maximum(2.0 * log_scale, -200.0))
        return draw_counts(rng, rng.gamma(size, np.exp(a) / size))

    def normaliser(self, rows: Rows) -> Normaliser:
        counts, places = np.unique(rows.y, return_inverse=True)
        repeats = np.bincount(places, rows.repeats)
        constant = -repeats @ log_factorials(counts)
        above = repeats @ (counts[:, None] > np.arange(min(_SUMMED, counts[-1])))
        large = counts > _SUMMED
        ends = np.append(counts[large], _SUMMED)
        signed = np.append(repeats[large], -repeats[large].sum())

        def normaliser(log_scales: Array) -> tuple[Array, Array]:
            k = len(log_scales)
            both = np.zeros((3, padded(k)))
            both[2, :k] = log_scales
            _gamma_terms(above, ends, signed, both[2], both)
            return both[0, :k] + constant, both[1, :k]

        return normaliser


LIKELIHOOD = NegativeBinomial()

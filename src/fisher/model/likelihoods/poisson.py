"""Counts, with the mean and the variance eᵃ."""

from typing import Any

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Terms, Vector
from fisher.kernels.simd.elementary import exp
from fisher.model.likelihoods.counts import Counts, draw_counts, guess, log_factorials
from fisher.model.likelihoods.likelihood import Normaliser
from fisher.model.likelihoods.observations import Rows
from fisher.support.arrays import Array


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    rate = exp(a)
    return y * a - rate, y - rate, rate, simd.like(a, 0.0)


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    rate = exp(m + 0.5 * v)
    return y * m - rate, y - rate, rate, simd.splat(0.0)


class Poisson(Counts):
    family = "poisson"
    compiled = terms, expected, guess

    def log_pmf(self, a: Array, y: Array, trials: Any = None, log_scale: Any = None) -> Array:
        return y * a - np.exp(a) - log_factorials(y)

    def simulate(
        self, rng: np.random.Generator, a: Array, trials: Any = None, log_scale: Any = None
    ) -> Array:
        return draw_counts(rng, np.exp(a))

    def normaliser(self, rows: Rows) -> Normaliser:
        constant = -rows.total(log_factorials(rows.y))
        return lambda _: (constant, 0.0)


LIKELIHOOD = Poisson()

"""Measurements, with the mean a and the sd σ. The log scale is log σ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fisher.errors import ExactFitError
from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Terms, Vector
from fisher.kernels.simd.elementary import exp
from fisher.model.likelihoods.likelihood import Likelihood, Normaliser
from fisher.model.likelihoods.observations import Rows, refuse
from fisher.support.arrays import Array

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# Squares of residuals over the variance must stay within a double's range.
_LARGEST = 1e50
# Residuals this small beside the response are its rounding errors.
_EXACT = 1e-13


@inlined
def terms(a: Vector, y: Vector, log_scale: Vector) -> Terms:
    precision = exp(-2.0 * log_scale)
    slope = (y - a) * precision
    square = slope * (y - a)
    return -0.5 * square, slope, precision, square


@inlined
def expected(m: Vector, v: Vector, y: Vector, log_scale: Vector) -> Terms:
    value, slope, precision, square = terms(m, y, log_scale)
    return value - 0.5 * v * precision, slope, precision, square + v * precision


@inlined
def guess(y: Vector) -> Vector:
    return y


class Gaussian(Likelihood):
    family, link, scale_name = "gaussian", "identity", "sigma"
    compiled = terms, expected, guess
    quadratic = True

    def check(self, rows: Rows, labels: Sequence[Any] | None) -> None:
        refuse(np.abs(rows.y) > _LARGEST, rows.y, "y", f"lie within ±{_LARGEST:g}", labels)

    def mean(self, a: Array) -> Array:
        return a

    def average_mean(self, m: Array, v: Array) -> Array:
        return m

    def log_pmf(self, a: Array, y: Array, trials: Any = None, log_scale: Any = None) -> Array:
        return -0.5 * ((y - a) * np.exp(-log_scale)) ** 2 - log_scale - _HALF_LOG_TWO_PI

    def simulate(
        self, rng: np.random.Generator, a: Array, trials: Any = None, log_scale: Any = None
    ) -> Array:
        return rng.normal(a, np.exp(log_scale))

    def normaliser(self, rows: Rows) -> Normaliser:
        count = float(rows.repeats.sum())
        return lambda log_scales: (-count * (log_scales + _HALF_LOG_TWO_PI), -count)

    def prior_units(self, y: Array, trials: Any, weights: Any, offset: Any) -> tuple[float, float]:
        y = y if offset is None else y - offset
        centre = float(np.average(y, weights=weights))
        sd = math.sqrt(np.average((y - centre) ** 2, weights=weights))
        if not sd > _EXACT * abs(centre):
            raise ExactFitError(
                f"the response is {centre:g} in every row, so it has no sd to estimate"
            )
        return centre, sd

    def curvature(self, rows: Rows) -> float:
        # The residuals may be any amount smaller than the response's spread.
        return math.inf

    def first_log_scale(self, rows: Rows) -> float:
        y = rows.y if rows.offset is None else rows.y - rows.offset
        return math.log(y.std() or np.abs(y).max() or 1.0)

    def condensed(self, X: Array, rows: Rows) -> tuple[Array, Rows]:
        """The triangle of [X y] has the same sums of squares, in d + 1 rows."""
        y = rows.y if rows.offset is None else rows.y - rows.offset
        roots, step = np.sqrt(rows.repeats)[:, None], max(2048, 4 * X.shape[1])
        triangle: Any = np.empty((0, X.shape[1] + 1))
        for first in range(0, len(X), step):
            part = slice(first, first + step)
            block = np.column_stack([X[part], y[part]]) * roots[part]
            triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
        design, response = triangle[:, :-1].copy(), triangle[:, -1].copy()
        norms = np.linalg.norm(design, axis=0)
        unit = design / np.where(norms > 0, norms, 1.0)
        solution, _, rank, _ = np.linalg.lstsq(unit, response, rcond=1e-12)
        left = np.linalg.norm(response - unit @ solution)
        if left <= _EXACT * np.linalg.norm(response) and rows.repeats.sum() >= rank + 1:
            raise ExactFitError(
                "the predictors give the response exactly, so sigma is zero and has no posterior. "
                "Is the response, or something that it was computed from, among them?"
            )
        design.flags.writeable = False
        return design, Rows(response)


LIKELIHOOD = Gaussian()

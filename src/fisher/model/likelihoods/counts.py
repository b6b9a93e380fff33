"""What the likelihoods of counts share: the log link."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Vector
from fisher.kernels.simd.elementary import log
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.likelihoods.observations import Rows, likely_family, refuse
from fisher.support.arrays import Array

# Whole numbers are exact in doubles, and NumPy draws from a Poisson distribution, up to here.
_LARGEST_COUNT = 1e15


@inlined
def guess(y: Vector) -> Vector:
    return log(y + 0.5)


class Counts(Likelihood):
    link, ratio_name = "log", "rate_ratio"

    def check(self, rows: Rows, labels: Sequence[Any] | None) -> None:
        y = rows.y
        if (wrong := (y < 0) | (y != np.floor(y)) | (y > _LARGEST_COUNT)).any():
            demand = f"hold counts for the family {self.family!r}"
            hint = ". For rates, give the counts and log(exposure) as an offset"
            refuse(wrong, y, "y", demand, labels, likely_family(y) + (hint if y.min() >= 0 else ""))

    def mean(self, a: Array) -> Array:
        return np.exp(a)

    def average_mean(self, m: Array, v: Array) -> Array:
        return np.exp(m + 0.5 * v)

    def curvature(self, rows: Rows) -> float:
        return super().curvature(rows) * (1.0 + float(rows.y.max()))

    def prior_units(self, y: Array, trials: Any, weights: Any, offset: Any) -> tuple[float, float]:
        """The log of the overall rate. If there are no events, half of one keeps it finite."""
        rows = Rows(y, None, weights)
        offset = np.zeros(len(y)) if offset is None else offset
        exposure = np.log(rows.total(np.exp(offset - offset.max()))) + offset.max()
        return float(np.log(rows.total(y) or 0.5) - exposure), 1.0


def log_factorials(y: Array) -> Array:
    from scipy.special import gammaln

    return gammaln(y + 1.0)


def draw_counts(rng: np.random.Generator, rates: Array) -> Array:
    return np.asarray(rng.poisson(np.minimum(rates, _LARGEST_COUNT)), dtype=float)

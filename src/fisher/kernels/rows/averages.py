"""The average of a probability whose linear predictor is N(m, v), for vectors m and v."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import kernel, specialised
from fisher.kernels.logistic import expectations
from fisher.kernels.rows.quadrature import SHARP, integrator
from fisher.kernels.simd import LANES
from fisher.kernels.simd.tiles import padded
from fisher.kernels.tracing.graph import Value, symbol
from fisher.kernels.tracing.native import inlinable
from fisher.kernels.tracing.program import Program
from fisher.support.arrays import Array

# Set for each compiled copy.
integrate: Any = None


def of_expit(m: Array, v: Array) -> Array:
    # The kernel gives E σ(−a), so it gets −a.
    means, variances = _in_tiles(-m, v)
    expectations.expect(expectations.EXACT, means, variances)
    return means[: len(m)]


def of_chance(chance: Callable[[Value], Value], m: Array, v: Array) -> Array:
    means, variances = _in_tiles(m, v)
    _compiled(chance)(means, variances)
    return means[: len(m)].clip(max=1.0)


def _in_tiles(m: Array, v: Array) -> Array:
    both = np.zeros((2, padded(len(m))))
    both[0, : len(m)], both[1, : len(m)] = m, v
    return both


@cache
def _compiled(chance: Callable[[Value], Value]) -> Any:
    terms = inlinable(Program.of([chance(symbol("a")), 0.0, 0.0, 0.0]), ("a", "y", "log_scale"))
    return kernel(specialised(_average, integrate=integrator(terms, SHARP)))


def _average(means: Array, variances: Array) -> None:
    zero = simd.splat(0.0)
    for at in range(0, len(means), LANES):
        m, v = simd.load(means, at), simd.load(variances, at)
        simd.store(means, at, integrate(m, v, zero, zero, zero)[0])

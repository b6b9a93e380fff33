"""Short loops over the first ``count`` entries of arrays."""

from fisher.kernels.compiling import inlined
from fisher.support.arrays import Array


@inlined
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@inlined
def add_multiple(target: Array, scale: float, source: Array, count: int) -> None:
    for k in range(count):
        target[k] += scale * source[k]

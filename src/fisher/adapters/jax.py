"""A JAX function of one point, compiled for batches and run in double precision."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp

from fisher.adapters.definition import split
from fisher.adapters.widening import widened
from fisher.support.arrays import Array

# JAX compiles once for each shape, so every batch is cut into blocks of one size.
_BLOCK = 32


def doubles() -> Any:
    """A context in which JAX keeps double precision. The user's own setting is left alone."""
    return jax.enable_x64(True)


def either_precision(in_double: Callable[[], Any], in_single: Callable[[], Any]) -> Any:
    """The first, unless a single-precision constant, such as a loop's first state, rules it out."""
    with suppress(TypeError), doubles():
        return in_double()
    # JAX remembers the precision in which it has just seen the model's NumPy arrays.
    gc.collect()
    jax.clear_caches()
    with jax.enable_x64(False):
        return in_single()


def in_doubles(function: Callable[[Any], Any], d: int) -> Any:
    """A function of one point (d,), traced once and ready to compile."""

    def traced() -> Any:
        (jitted := jax.jit(function)).eval_shape(np.zeros(d))
        return jitted

    return either_precision(traced, lambda: jax.jit(widened(function, d)))


def batched(function: Callable[[Any], Any], d: int) -> Callable[[Array], Array]:
    """For (k, d) points. It is compiled once, as a loop over as much of a block as is filled."""
    single = in_doubles(function, d)

    @jax.jit
    def block(points: Any, count: Any) -> Any:
        results = jnp.zeros((_BLOCK, *single.eval_shape(points[0]).shape))
        return jax.lax.fori_loop(0, count, lambda i, r: r.at[i].set(single(points[i])), results)

    def evaluate(points: Array) -> Array:
        parts = []
        with doubles():
            for first in range(0, len(points), _BLOCK):
                count = min(_BLOCK, len(points) - first)
                filled = np.zeros((_BLOCK, d))
                filled[:count] = points[first : first + count]
                parts.append(np.asarray(block(filled, count))[:count])
        return np.concatenate(parts)

    return evaluate


def differentiate(
    log_density: Callable[[Any], Any], d: int
) -> Callable[[Array], tuple[Array, Array]]:
    def number(point: Any) -> Any:
        if getattr(value := log_density(point), "shape", None) != ():
            raise ValueError(
                f"log_density must map one point, of shape ({d},), to one number: "
                f"it returned {value}"
            )
        return value

    def joined(point: Any) -> Any:
        density, score = jax.value_and_grad(number)(point)
        return jnp.concatenate([density[None], score])

    return split(batched(joined, d))

"""A JAX function of one point, compiled for batches and run in double precision."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp

from fisher.adapters.definition import split
from fisher.support.arrays import Array

# JAX compiles once for each shape, so every batch is cut into blocks of one size and single rows.
_BLOCK = 32


def doubles() -> Any:
    """A context in which JAX keeps double precision. The user's own setting is left alone."""
    return jax.enable_x64(True)


def batched(function: Callable[[Any], Any], pad: bool = False) -> Callable[[Array], Array]:
    """With ``pad``, a short block is filled up, which saves compiling for single rows."""
    single, block = jax.jit(function), jax.jit(jax.vmap(function))

    def evaluate(points: Array) -> Array:
        count = len(points)
        if pad:
            points = np.pad(points, ((0, -count % _BLOCK), (0, 0)), mode="edge")
        whole = len(points) // _BLOCK * _BLOCK
        with doubles():
            parts = [block(points[first : first + _BLOCK]) for first in range(0, whole, _BLOCK)]
            parts += [single(point) for point in points[whole:]]
        return np.vstack([np.asarray(part) for part in parts])[:count]

    return evaluate


def differentiate(
    log_density: Callable[[Any], Any], d: int
) -> Callable[[Array], tuple[Array, Array]]:
    with doubles():
        value = jax.eval_shape(log_density, np.zeros(d))
    if getattr(value, "shape", None) != ():
        raise ValueError(
            f"log_density must map one point, of shape ({d},), to one number: it returned {value}"
        )

    def joined(point: Any) -> Any:
        density, score = jax.value_and_grad(log_density)(point)
        return jnp.concatenate([density[None], score])

    return split(batched(joined))

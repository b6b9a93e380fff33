"""The reference posterior of a real model: NumPyro's NUTS, run until it is precise."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc
from scipy.optimize import minimize

from fisher.support.arrays import Array
from peers.peer_density import PeerDensity

_CHAINS, _STRETCH, _BATCHES, _MOST_DRAWS = 8, 125, 32, 500_000
# Above this dimension the preconditioner is diagonal.
_LARGEST_DENSE = 1000


def run(density: PeerDensity, ess: int, acceptance: float, double: bool) -> dict[str, Any]:
    """Each row's mean, sd and 95% ends, with their standard errors from batches of the draws.

    It stops when every row and its square have the effective size ``ess``, or at 500,000 draws. A
    long-tailed row needs more, in proportion to the variance of its square.
    Pilot runs choose the coordinates, and are thrown away.
    """
    started = time.process_time()
    with jax.enable_x64(True):
        centre, root = _laplace(density)
    with jax.enable_x64(double):
        chains = _Chains(density, acceptance)
        points = np.tile(centre, (_CHAINS, 1))
        for _ in range(2 if density.effects else 1):
            chains.warm_up(centre, root, points)
            draws, gradients, _ = chains.advance()
            points = draws[:, -1]
            centre, root = _whitening(np.vstack(draws), np.vstack(gradients), root.ndim == 2)
        chains.warm_up(centre, root, points)
        report = jax.jit(jax.vmap(jax.vmap(density.reported)))
        kept, divergences, needed = [], 0, ess / 2
        while True:
            while len(kept) * _CHAINS * _STRETCH < min(needed, _MOST_DRAWS):
                draws, _, diverged = chains.advance()
                kept.append(np.asarray(report(*np.split(draws, [density.shared], 2)), dtype=float))
                divergences += int(diverged.sum())
            values = np.concatenate(kept, axis=1)
            count, size = _CHAINS * values.shape[1], _effective_size(values)
            if size >= ess or count >= _MOST_DRAWS:
                break
            needed = count * min(2.0, 1.05 * ess / size)
    pooled = np.vstack(values)
    batches = [_summarise(batch) for batch in np.array_split(pooled, _BATCHES)]
    return {
        "names": density.design.names,
        "summary": _summarise(pooled).tolist(),
        "errors": (np.std(batches, axis=0, ddof=1) / _BATCHES**0.5).tolist(),
        "draws": count,
        "ess": size,
        "rhat": float(split_gelman_rubin(values).max()),
        "divergences": divergences,
        "seconds": time.process_time() - started,
    }


def _summarise(draws: Array) -> Array:
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])


def _effective_size(values: Array) -> float:
    squares = (values - values.mean(axis=(0, 1))) ** 2
    # Antithetic chains can make the estimate negative.
    sizes = [np.abs(effective_sample_size(each)) for each in (values, squares)]
    # A normal's square has a variance of twice its squared mean. Up to 5 times counts as that.
    tails = (squares.var(axis=(0, 1)) / squares.mean(axis=(0, 1)) ** 2 / 5).clip(1.0)
    return float(min(sizes[0].min(), (sizes[1] / tails).min()))


def _potential(density: PeerDensity, data: Any, point: Any) -> Any:
    return -density.log_density(data, point[: density.shared], point[density.shared :])


def _laplace(density: PeerDensity) -> tuple[Array, Array]:
    """With the scales held at 1, as the joint mode of effects and sds says little."""
    d = density.shared + density.effects
    if d > _LARGEST_DENSE:
        return np.zeros(d), np.r_[np.full(density.shared, 0.01), np.full(density.effects, 0.2)]
    free = np.r_[: density.p, density.shared : d]
    compiled = jax.jit(jax.value_and_grad(partial(_potential, density), argnums=1))
    data, centre, root = density.data(), np.zeros(d), 0.1 * np.eye(d)

    def value_and_gradient(values: Array) -> tuple[float, Array]:
        point = np.zeros(d)
        point[free] = values
        value, gradient = compiled(data, point)
        return float(value), np.asarray(gradient)[free]

    mode = centre[free] = minimize(value_and_gradient, centre[free], jac=True, method="L-BFGS-B").x
    moved = [value_and_gradient(mode + step)[1] for step in 1e-6 * np.eye(len(free))]
    root[np.ix_(free, free)] = _power((moved - value_and_gradient(mode)[1]) / 1e-6, -0.5)
    return centre, root


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _whitening(draws: Array, gradients: Array, dense: bool) -> tuple[Array, Array]:
    """The geometric mean of the draws' covariance and the gradients' precision needs few draws."""
    if not dense:
        return draws.mean(axis=0), np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
    half = _power(np.cov(gradients.T), 0.5)
    factor = np.linalg.solve(half, _power(half @ np.cov(draws.T) @ half, 0.25))
    return draws.mean(axis=0), np.linalg.cholesky(factor @ factor.T)


class _Chains:
    """NUTS in the coordinates z of centre + root z, compiled once for every centre and root."""

    def __init__(self, density: PeerDensity, acceptance: float) -> None:
        def in_coordinates(data: Any, centre: Any, root: Any) -> Any:
            return lambda z: _potential(
                density, data, centre + (root @ z if root.ndim == 2 else root * z)
            )

        initial, transition = hmc(potential_fn_gen=in_coordinates, algo="NUTS")
        tuning = {"step_size": 0.2, "adapt_mass_matrix": False, "target_accept_prob": acceptance}

        def start(given: Any, z: Any, key: Any) -> Any:
            return initial(z, _STRETCH, model_args=given, rng_key=key, **tuning)

        def stretch(given: Any, state: Any) -> Any:
            def step(state: Any, _: None) -> Any:
                state = transition(state, given)
                return state, (state.z, state.z_grad, state.diverging)

            return jax.lax.scan(step, state, length=_STRETCH)

        def on_all(given: Any, states: Any) -> Any:
            # In step, the chains wait for the longest tree, which only matrix products repay.
            if not density.effects and density.design.fixed.values.size > 40_000:
                return jax.vmap(partial(stretch, given))(states)
            return jax.lax.map(partial(stretch, given), states)

        self._start = jax.jit(jax.vmap(start, in_axes=(None, 0, 0)))
        self._stretch = jax.jit(on_all)
        self._data, self._key = density.data(), jax.random.key(0)

    def warm_up(self, centre: Array, root: Array, points: Array) -> None:
        self._given = self._data, jnp.asarray(centre), jnp.asarray(root)
        self._centre, self._root = centre, root
        self._inverse = np.linalg.inv(root) if root.ndim == 2 else 1 / root
        self._key, key = jax.random.split(self._key)
        z = _times(points - centre, self._inverse.T)
        self._states = self._start(self._given, z, jax.random.split(key, _CHAINS))
        self.advance()

    def advance(self) -> tuple[Array, Array, Array]:
        """Draws, gradients and divergences, by chain."""
        self._states, results = self._stretch(self._given, self._states)
        z, gradients, diverged = jax.device_get(results)
        return self._centre + _times(z, self._root.T), _times(gradients, self._inverse), diverged


def _times(rows: Array, matrix: Array) -> Array:
    return rows @ matrix if matrix.ndim == 2 else rows * matrix

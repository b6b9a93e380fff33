"""BlackJAX and NumPyro at their best.

Each is one compiled program with the data as arguments, on a log density written for speed.
The samplers are given a start, and the random walk a proposal, free of charge.
"""

from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import optax
from harness import PRIOR_VARIANCE
from numpyro.infer.hmc import hmc


def on_device(X: Any, y: Any) -> Any:
    """The columns of X, signed by the response."""
    return jnp.asarray((X * (2 * y - 1)[:, None]).T)


def log_density(columns: Any, theta: Any) -> Any:
    return jax.nn.log_sigmoid(theta @ columns).sum() - 0.5 * theta @ theta / PRIOR_VARIANCE


@jax.jit
def metropolis(columns: Any, start: Any, root: Any, seed: int) -> Any:
    walk = blackjax.additive_step_random_walk.normal_random_walk(
        partial(log_density, columns), 2.38 / len(start) ** 0.5 * root
    )

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state, _ = walk.step(key, state)
        return state, state.position

    return jax.lax.scan(step, walk.init(start), jax.random.split(jax.random.key(seed), 100_000))[1]


@jax.jit
def fullrank_vi(columns: Any, seed: int) -> tuple[Any, Any]:
    d, steps = len(columns), 1000
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))
    method = blackjax.fullrank_vi(partial(log_density, columns), optimizer, num_samples=20)
    keys = jax.random.split(jax.random.key(seed), steps)
    state, _ = jax.lax.scan(
        lambda state, key: (method.step(key, state)[0], None), method.init(jnp.zeros(d)), keys
    )
    root = jnp.diag(jnp.exp(state.chol_params[:d]))
    root = root.at[jnp.tril_indices(d, k=-1)].set(state.chol_params[d:])
    return state.mu, root @ root.T


@jax.jit
def nuts(columns: Any, start: Any, seed: int) -> Any:
    """Four chains of 1,000 draws after 500 of warm-up, with a dense mass matrix."""
    warm_up, draws = 500, 1000
    initial, advance = hmc(lambda theta: -log_density(columns, theta), algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = advance(state)
        return state, state.z

    def one_chain(key: Any) -> Any:
        state = initial(start, warm_up, dense_mass=True, rng_key=key)
        return jax.lax.scan(step, state, length=warm_up + draws)[1][warm_up:]

    return jax.lax.map(one_chain, jax.random.split(jax.random.key(seed), 4))

"""The timed peer on real models: NumPyro's NUTS, compiled and in single precision."""

import statistics
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc

from peers.references import CACHE, peer_density

jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))

_CHAINS, _WARM_UP, _DRAWS = 4, 500, 1000
# In CPU seconds: a long chain stands for all four, and none goes on beyond the longest.
_LONG_CHAIN, _LONGEST_CHAIN = 4.0, 45.0
# The usual advice for trusting a chain at all.
_USABLE_SIZE = 400
# The warm-up cannot learn a dense mass matrix of more group effects than this.
_MOST_DENSE_EFFECTS = 100


class Sampler:
    """Compiled when it is made."""

    def __init__(self, name: str, centred: tuple[str, ...], dense: bool) -> None:
        density = peer_density(name, tuple(centred))
        design = density.design
        self.settings = {"centred": centred, "dense": dense}
        self._data, self._chains = density.data(), []
        # The clock is read between stretches, which must be long enough to hide the cost of a call.
        self._length, self._given_up = 250 if design.fixed.values.size < 10**5 else 20, False
        zeros = jnp.zeros(density.effects)
        self._report = jax.jit(jax.vmap(lambda x: density.reported(x, zeros)[: density.shared]))
        start = {"shared": jnp.zeros(density.shared)}
        if density.effects:
            start["effects"] = jnp.zeros(density.effects)
        mass = [("shared",)] if dense and density.effects > _MOST_DENSE_EFFECTS else dense

        def potential(data: Any) -> Any:
            return lambda point: -density.log_density(data, point["shared"], point.get("effects"))

        initial, advance = hmc(potential_fn_gen=potential, algo="NUTS")

        def begin(data: Any, key: Any) -> Any:
            return initial(start, _WARM_UP, dense_mass=mass, model_args=(data,), rng_key=key)

        def stretch(data: Any, state: Any) -> Any:
            def step(state: Any, _: None) -> tuple[Any, Any]:
                state = advance(state, (data,))
                return state, state.z["shared"]

            return jax.lax.scan(step, state, length=self._length)

        self._begin = partial(jax.jit(begin), self._data)
        state = self._begin(jax.random.key(0))
        self._stretch = partial(jax.jit(stretch).lower(self._data, state).compile(), self._data)

    def add_chain(self, patience: float = np.inf) -> bool:
        """False if it was given up, after so many CPU seconds."""
        state = jax.block_until_ready(self._begin(jax.random.key(len(self._chains))))
        started, stretches = time.process_time(), []
        for _ in range((_WARM_UP + _DRAWS) // self._length):
            if time.process_time() - started > min(patience, _LONGEST_CHAIN):
                self._given_up = True
                return False
            state, draws = jax.block_until_ready(self._stretch(state))
            stretches.append(draws)
        self._chains.append((time.process_time() - started, np.vstack(stretches)[_WARM_UP:]))
        return True

    def result(self) -> dict[str, Any]:
        """The CPU seconds and least effective size of four chains, from those run so far.

        With none finished, the seconds are a lower bound.
        """
        if not self._chains:
            return {"settings": self.settings, "chains": 0, "seconds": _CHAINS * _LONGEST_CHAIN}
        values = np.array([self._report(draws) for _, draws in self._chains], dtype=float)
        size = float(np.nan_to_num(np.abs(effective_sample_size(values))).min())
        return {
            "settings": self.settings,
            "chains": len(values),
            "seconds": _CHAINS * statistics.mean(seconds for seconds, _ in self._chains),
            "ess": _CHAINS * size / len(values),
        }

    def run(self) -> dict[str, Any]:
        while len(self._chains) < _CHAINS and not self._given_up:
            if self._chains and self._chains[0][0] > _LONG_CHAIN:
                break
            self.add_chain()
        return self.result()


def run_best(name: str, centred: tuple[str, ...]) -> dict[str, Any]:
    """Try a chain of each parameterisation, then of each mass matrix, and finish the best run.

    That is the fastest usable one, or failing that the one with most effective draws a second.
    """
    costs: dict[Sampler, tuple[bool, float]] = {}

    def best_with(centred: tuple[str, ...], dense: bool) -> Sampler:
        sampler = Sampler(name, centred, dense)
        usable = [seconds for poor, seconds in costs.values() if not poor]
        costs[sampler] = True, np.inf
        if sampler.add_chain(patience=min(usable, default=np.inf) / _CHAINS):
            trial = sampler.result()
            poor = trial["ess"] < _USABLE_SIZE
            costs[sampler] = poor, trial["seconds"] / (max(trial["ess"], 1) if poor else 1)
        return min(costs, key=costs.__getitem__)

    for choice in dict.fromkeys([centred, (), peer_density(name, ()).centrable]):
        best = best_with(choice, dense=False)
    return best_with(best.settings["centred"], dense=True).run()

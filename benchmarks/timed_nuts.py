"""The timed peer on real models: NumPyro's NUTS, compiled and in single precision."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from peer_density import PeerDensity
from peer_design import PeerDesign

_CHAINS, _WARM_UP, _DRAWS = 4, 500, 1000
# The usual advice for trusting a chain at all.
_USABLE_SIZE = 100
# The warm-up cannot learn a dense mass matrix of more group effects than this.
_MOST_DENSE_EFFECTS = 100


class Sampler:
    """Compiled when it is made."""

    def __init__(self, design: PeerDesign, centred: tuple[str, ...], dense: bool) -> None:
        density = PeerDensity(design, centred)
        self.settings = {"centred": centred, "dense": dense}
        self._data, self._chains = density.data(), []
        self._report = jax.jit(jax.vmap(density.reported))
        start = {"shared": jnp.zeros(density.shared)}
        if density.effects:
            start["effects"] = jnp.zeros(density.effects)
        mass = [("shared",)] if dense and density.effects > _MOST_DENSE_EFFECTS else dense

        def chain(data: Any, key: Any) -> Any:
            initial, advance = hmc(
                lambda point: -density.log_density(data, point["shared"], point.get("effects")),
                algo="NUTS",
            )

            def step(state: Any, _: None) -> tuple[Any, Any]:
                state = advance(state)
                return state, state.z["shared"]

            state = initial(start, _WARM_UP, dense_mass=mass, rng_key=key)
            return jax.lax.scan(step, state, length=_WARM_UP + _DRAWS)[1][_WARM_UP:]

        self._chain = jax.jit(chain).lower(self._data, jax.random.key(0)).compile()

    def run(self, chains: int = _CHAINS) -> dict[str, Any]:
        """The CPU seconds and the least effective size of so many chains, earlier ones included."""
        for seed in range(len(self._chains), chains):
            key, started = jax.random.key(seed), time.process_time()
            draws = jax.block_until_ready(self._chain(self._data, key))
            self._chains.append((time.process_time() - started, draws))
        values = np.array([self._report(draws) for _, draws in self._chains], dtype=float)
        return {
            "settings": self.settings,
            "seconds": sum(seconds for seconds, _ in self._chains),
            "ess": float(np.nan_to_num(np.abs(effective_sample_size(values))).min()),
        }


def run_best(design: PeerDesign, centred: tuple[str, ...]) -> dict[str, Any]:
    """Try a chain of each parameterisation and mass matrix, and finish the fastest usable run.

    If none is usable, it is the one with the most effective draws a second.
    """
    choices = dict.fromkeys([(), centred, tuple(dict.fromkeys(b.group for b in design.blocks))])
    samplers = [Sampler(design, choice, dense) for choice in choices for dense in (False, True)]

    def cost(sampler: Sampler) -> tuple[bool, float]:
        trial = sampler.run(1)
        poor = trial["ess"] < _USABLE_SIZE
        return poor, trial["seconds"] / (max(trial["ess"], 1) if poor else 1)

    return min(samplers, key=cost).run()

"""A NumPyro model: its latent and deterministic sites, by the potential that its NUTS uses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_feasible, init_to_median
from numpyro.infer.util import constrain_fn, potential_energy

from fisher.adapters import definition
from fisher.adapters.jax import batched, differentiate, doubles


def define(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> definition.Definition:
    def seeded(*args: Any, **kwargs: Any) -> Any:
        return handlers.seed(function, 0)(*args, **kwargs)

    def first_value(site: dict[str, Any]) -> Any:
        if _is_latent(site):
            definition.refuse_discrete([site["name"]] if site["fn"].support.is_discrete else [])
            value = init_to_median(site)
            free = biject_to(site["fn"].support).inv(value)
            # The elementwise median of simplexes or of matrices need not be in the support.
            valid = site["fn"].support(value).all() and jnp.isfinite(free).all()
            return value if valid else init_to_feasible(site)
        return None

    with doubles():
        placed = handlers.substitute(seeded, substitute_fn=first_value)
        sites = handlers.trace(placed).get_trace(*args, **kwargs)
        _refuse_subsamples(sites)
        latent = {
            name: jnp.asarray(biject_to(site["fn"].support).inv(site["value"]), float)
            for name, site in sites.items()
            if _is_latent(site)
        }
        origin, unravel = ravel_pytree(latent)
    definition.require_parameters(origin.size)
    shapes = {
        name: np.shape(site["value"])
        for name, site in sites.items()
        if name in latent or site["type"] == "deterministic"
    }

    def log_density(point: Any) -> Any:
        return -potential_energy(seeded, args, kwargs, unravel(point))

    def natural(point: Any) -> Any:
        values = constrain_fn(seeded, args, kwargs, unravel(point), return_deterministic=True)
        return jnp.concatenate([jnp.ravel(values[name]).astype(float) for name in shapes])

    observed = {
        name: np.asarray(site["value"])
        for name, site in sites.items()
        # A factor is an observed site without a value.
        if site["type"] == "sample" and site["is_observed"] and np.size(site["value"])
    }
    return definition.Definition(
        np.array(origin),
        differentiate(log_density, origin.size),
        terms=[
            term
            for name, shape in shapes.items()
            for term in definition.element_names(name, [*map(range, shape)], ",")
        ],
        variables=definition.lay_out(shapes),
        natural=batched(natural, pad=True),
        data={"observed_data": observed},
    )


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _refuse_subsamples(sites: dict[str, Any]) -> None:
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"the plate {name!r} takes a subsample, so the log density is random: "
                "remove its subsample_size"
            )

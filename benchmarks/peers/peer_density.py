"""The posterior of any real model in JAX, for NumPyro. It shares no code with our targets.

A point has two parts. ``shared`` holds the coefficients, the log of sigma or of the root of the
dispersion, and each block's log sds and unconstrained correlations. ``effects`` holds the levels'
effects. Both are in the units of the priors.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from harness import PRIOR_VARIANCE
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln, log_ndtr
from numpyro.distributions import LKJCholesky
from numpyro.distributions.transforms import CorrCholeskyTransform

from peers.peer_design import Block, PeerDesign

_LOG_CDFS = {"logit": log_sigmoid, "probit": log_ndtr}


class PeerDensity:
    """``centred`` names the factors whose effects are coordinates, not divided by their sds."""

    def __init__(self, design: PeerDesign, centred: tuple[str, ...]) -> None:
        self.design, self.centred = design, centred
        self.centrable = tuple(dict.fromkeys(block.group for block in design.blocks))
        self.p = len(design.fixed.names)
        self.shared = len(design.names)
        self.effects = sum(q * levels for q, levels in (block.shape for block in design.blocks))

    def data(self) -> dict[str, Any]:
        """Arguments, as constants would make compiling slow. In the precision now in force."""
        design = self.design
        values, counts = np.unique(design.y, return_counts=True)
        arrays = {
            "X": design.fixed.values,
            "y": (design.y - design.centre) / design.unit
            if design.kind == "gaussian"
            else design.y,
            "trials": design.trials,
            "offset": design.offset,
            "weights": design.weights,
            "values": values,
            "counts": counts.astype(float),
        }
        for at, block in enumerate(design.blocks):
            arrays |= {f"codes{at}": block.codes, f"Z{at}": block.columns.values}
        return {name: jnp.asarray(array) for name, array in arrays.items() if array is not None}

    def log_density(self, data: dict[str, Any], shared: Any, effects: Any) -> Any:
        coefficients = shared[: self.p]
        total = -0.5 * coefficients @ coefficients / PRIOR_VARIANCE
        a = coefficients @ data["X"] + data.get("offset", 0.0)
        if self.design.kind != "gaussian":
            a += self.design.centre
        used = 0
        for at, (block, log_sds, free) in enumerate(self._blocks(shared)):
            q, levels = block.shape
            given = effects[used : used + q * levels].reshape(q, levels)
            used += q * levels
            log_prior, values = block_effects(given, log_sds, free, block.group in self.centred)
            total += log_prior
            for term, name in enumerate(block.columns.names):
                by_row = values[term].at[data[f"codes{at}"]].get(mode="promise_in_bounds")
                a += by_row if name == "Intercept" else by_row * data[f"Z{at}"][term]
        if not self.design.scale_names:
            return total + (_rows(self.design.kind, data, a) * data.get("weights", 1.0)).sum()
        log_scale = shared[self.p]
        return total + exponential_prior(log_scale) + _scaled(self.design.kind, data, a, log_scale)

    def reported(self, shared: Any, _: Any) -> Any:
        """The rows of ``summary()``, in the data's units."""
        design = self.design
        coefficients = (design.unit * shared[: self.p]).at[0].add(design.centre)
        parts = [design.fixed.to_original @ coefficients]
        if design.scale_names:
            scale = jnp.exp(shared[self.p : self.p + 1])
            parts.append(design.unit * scale if design.kind == "gaussian" else scale**2)
        parts += [block_summary(*each, design.unit) for each in self._blocks(shared)]
        return jnp.concatenate(parts)

    def _blocks(self, shared: Any) -> Iterator[tuple[Any, Any, Any]]:
        at = self.p + len(self.design.scale_names)
        for block in self.design.blocks:
            q = block.shape[0]
            yield block, shared[at : at + q], shared[at + q : at + q * (q + 1) // 2]
            at += q * (q + 1) // 2


def block_summary(block: Block, log_sds: Any, free: Any, unit: float) -> Any:
    root = block.columns.to_original @ _root(log_sds, free) * unit
    sds = jnp.linalg.norm(root, axis=1)
    return jnp.append(sds, (root @ root.T / jnp.outer(sds, sds))[np.triu_indices(len(sds), 1)])


def exponential_prior(logs: Any) -> Any:
    return jnp.sum(logs - jnp.exp(logs))


def _root(log_sds: Any, free: Any) -> Any:
    return jnp.exp(log_sds)[:, None] * (CorrCholeskyTransform()(free) if len(free) else 1.0)


def block_effects(given: Any, log_sds: Any, free: Any, centred: bool) -> tuple[Any, Any]:
    """A block's log prior, and its effects."""
    total, root = exponential_prior(log_sds), _root(log_sds, free)
    if len(free):
        factor = CorrCholeskyTransform()(free)
        total += LKJCholesky(len(log_sds), 1.0, validate_args=False).log_prob(factor)
        total += CorrCholeskyTransform().log_abs_det_jacobian(free, factor)
    if not centred:
        return total - 0.5 * (given**2).sum(), (root[:, :, None] * given).sum(axis=1)
    normals: list[Any] = []  # Substitution by hand, as a call to LAPACK would slow the peer.
    for j, row in enumerate(given):
        normals.append((row - sum(root[j, k] * normals[k] for k in range(j))) / root[j, j])
        total -= 0.5 * (normals[j] ** 2).sum() + len(row) * jnp.log(root[j, j])
    return total, given


def _rows(kind: str, data: dict[str, Any], a: Any) -> Any:
    y = data["y"]
    if kind == "poisson":
        return y * a - jnp.exp(a)
    failures = data.get("trials", 1.0) - y
    if kind == "cloglog":
        return y * jnp.log(-jnp.expm1(-jnp.exp(a))) - failures * jnp.exp(a)
    if "trials" not in data:
        return _LOG_CDFS[kind]((y - failures) * a)
    return y * _LOG_CDFS[kind](a) + failures * _LOG_CDFS[kind](-a)


def _scaled(kind: str, data: dict[str, Any], a: Any, log_scale: Any) -> Any:
    y = data["y"]
    if kind == "gaussian":
        return -0.5 * ((y - a) ** 2).sum() * jnp.exp(-2 * log_scale) - len(y) * log_scale
    size, odds = jnp.exp(-2 * log_scale), a + 2 * log_scale
    normalisers = data["counts"] @ (gammaln(data["values"] + size) - gammaln(size))
    return normalisers + (y * odds + (y + size) * log_sigmoid(-odds)).sum()

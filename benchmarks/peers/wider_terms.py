"""Group effects, smooths, series and maps for wider_density.py, by dense algebra."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import log_sigmoid, sigmoid
from models.real_data import RealModel, from_r

from fisher.support.arrays import Array
from peers.peer_density import block_effects, block_summary, exponential_prior
from peers.peer_design import Block, code

# From the hyperparameters' coordinates, the effects' and whether those are centred: the log prior,
# what each row's predictor gains, and the rows of the summary.
Evaluate = Callable[[Any, Any, bool], tuple[Any, Any, Any]]


class Latent(NamedTuple):
    """``key`` is its name in ``centred``. It leaves the ``lines`` to coefficients."""

    key: str
    names: list[str]
    size: int
    evaluate: Evaluate
    lines: tuple[str, ...] = ()


def latent(term: str, prefix: str, model: RealModel, frame: pd.DataFrame, unit: float) -> Latent:
    kind = "gr" if "gr(" in term else term.split("(")[0]
    columns = [word for word in re.findall(r"\w+(?![\w(])", term) if word in frame]
    label = f"{kind}({', '.join(columns[:1] if kind == 'ar1' else columns)})"
    names = [f"sd({prefix}{label})"]
    distinct, codes = np.unique(frame[columns[0]], return_inverse=True)
    if not kind:
        return _groups(term, prefix, frame, unit)
    if kind == "ar1":
        groups = frame[columns[1]] if len(columns) > 1 else pd.Series(0, frame.index)
        series = _series(codes, groups.factorize()[0], unit)
        return Latent(label, [*names, f"cor({prefix}{label})"], len(frame), series)
    if kind == "gp":
        process = _process(distinct, codes, unit)
        return Latent(label, [*names, f"length({prefix}{label})"], len(distinct), process)
    if kind == "s":
        lines = () if '"cc"' in term else tuple(columns)
        root = _smooth_root(term, frame[columns], lines)
        return Latent(label, names, root.shape[1], _scaled(root, unit), lines)
    if kind == "gr":
        root = np.linalg.cholesky(model.matrix())[codes]
        return Latent(label, [f"sd(Intercept|{columns[0]})"], len(distinct), _scaled(root, unit))
    steps = np.eye(len(distinct), k=1)
    graph = steps + steps.T if kind == "rw1" else model.matrix().to_numpy()
    root = _root(np.diag(graph.sum(axis=1)) - graph)
    root = root[codes] / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    if kind == "bym2":
        return Latent(label, [*names, f"share({label})"], sum(root.shape), _mixed_map(root, unit))
    return Latent(label, names, root.shape[1], _scaled(root, unit))


def _root(precision: Array) -> Array:
    """Of its pseudo-inverse."""
    sizes, axes = np.linalg.eigh(precision)
    kept = sizes > 1e-10 * sizes[-1]
    return axes[:, kept] / np.sqrt(sizes[kept])


def _smooth_root(term: str, frame: pd.DataFrame, lines: tuple[str, ...]) -> Array:
    """mgcv's basis. It depends on the units, so those are as the docs state."""
    frame = frame / np.linalg.norm(np.ptp(frame.to_numpy(), axis=0))
    built = f"with(mgcv::smoothCon(mgcv::{term}, d)[[1]], rbind(X, S[[1]]))"
    basis, penalty = np.split(from_r(built, frame.to_csv(index=False)).to_numpy(), [len(frame)])
    root, plane = basis @ _root(penalty), frame[list(lines)].assign(one=1.0).to_numpy()
    root = root - plane @ np.linalg.lstsq(plane, root)[0]
    return 10 * root / np.sqrt((root**2).sum(axis=1).mean())


def _normals(values: Any, log_sd: Any, centred: bool) -> tuple[Any, Any]:
    """Effects with this sd, and the log prior of both."""
    log_prior, effects = block_effects(values[None], log_sd[None], (), centred)
    return log_prior, effects[0]


def _scaled(root: Array, unit: float) -> Evaluate:
    def evaluate(own: Any, values: Any, centred: bool) -> Any:
        log_prior, effects = _normals(values, own[0], centred)
        return log_prior, unit * root @ effects, unit * jnp.exp(own)

    return evaluate


def _mixed_map(root: Array, unit: float) -> Evaluate:
    def evaluate(own: Any, values: Any, centred: bool) -> Any:
        (log_prior, effects), share = _normals(values, own[0], centred), sigmoid(own[1])
        apart, together = effects[: len(root)], root @ effects[len(root) :]
        added = jnp.sqrt(share) * together + jnp.sqrt(sigmoid(-own[1])) * apart
        log_prior += log_sigmoid(own[1]) + log_sigmoid(-own[1])
        return log_prior, unit * added, jnp.array([unit * jnp.exp(own[0]), share])

    return evaluate


def _series(steps: Array, groups: Array, unit: float) -> Evaluate:
    """Every group has every step once."""

    def evaluate(own: Any, values: Any, centred: bool) -> Any:
        cor, fresh, u = jnp.tanh(own[1]), 1 / jnp.cosh(own[1]), values.reshape(steps.max() + 1, -1)
        log_prior = exponential_prior(own[0]) + 2 * jnp.log(fresh)
        if centred:
            z = jnp.vstack([u[:1], (u[1:] - cor * u[:-1]) / fresh]) * jnp.exp(-own[0])
            log_prior -= u.size * own[0] + u[1:].size * jnp.log(fresh)
        else:
            z, later = u, jax.lax.scan(lambda a, b: (cor * a + fresh * b,) * 2, u[0], u[1:])[1]
            u = jnp.exp(own[0]) * jnp.vstack([u[:1], later])
        reported = jnp.array([unit * jnp.exp(own[0]), cor])
        return log_prior - 0.5 * (z**2).sum(), unit * u[steps, groups], reported

    return evaluate


def _process(points: Array, codes: Array, unit: float) -> Evaluate:
    """With the exact kernel."""

    def evaluate(own: Any, values: Any, centred: bool) -> Any:
        (log_prior, effects), length = _normals(values, own[0], centred), jnp.exp(own[1])
        length *= np.ptp(points) / 4
        kernel = jnp.exp(-0.5 * (np.subtract.outer(points, points) / length) ** 2)
        curve = jnp.linalg.cholesky(kernel + 1e-5 * np.eye(len(points))) @ effects
        reported = jnp.array([unit * jnp.exp(own[0]), length])
        return log_prior - 0.5 * (own[1] / 0.7) ** 2, unit * curve[codes], reported

    return evaluate


def _groups(term: str, prefix: str, frame: pd.DataFrame, unit: float) -> Latent:
    slopes, group = term.strip("()").split(" | ")
    block = Block(group, frame[group].factorize()[0], code(slopes, frame, None))
    q, levels = block.shape

    def evaluate(own: Any, values: Any, centred: bool) -> Any:
        log_prior, effects = block_effects(values.reshape(q, levels), own[:q], own[q:], centred)
        added = unit * (effects[:, block.codes] * block.columns.values).sum(axis=0)
        return log_prior, added, block_summary(block, own[:q], own[q:], unit)

    return Latent(group, block.names(prefix), q * levels, evaluate)

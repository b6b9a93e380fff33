"""The exact posterior of counts with an intercept and ar1(t): a filter on a grid of the series'
values, run at each point of a grid of the three parameters. It shares no numerics with the package.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit

from fisher.support.arrays import Array

# The series' last value in its sds, and the parameters' last score before their tails stretch.
_LAST_STATE, _REACH = 5.6, 4.8
# The states lie no farther apart than so many of the sds that the largest count leaves its value.
_FEWEST_STATES, _WIDEST_STEP = 64, 1.4
_FINER = 5


class Exact(NamedTuple):
    """Tables as the fit has them. ``edge`` is the share of the mass on the grid's faces."""

    summary: pd.DataFrame
    effects: pd.DataFrame
    expected: pd.DataFrame
    edge: float


def _figures(values: Array, weights: Array, axis: int = -1) -> dict[str, float]:
    """For the ends, each node's weight is spread over its cell along the ``axis``, or else they
    would move in steps of a fifth of an sd.
    """
    values, weights = np.broadcast_arrays(values, weights / weights.sum())
    mean = np.vdot(weights, values)
    sd = np.sqrt(np.vdot(weights, (values - mean) ** 2))
    widths = np.abs(np.gradient(values)[axis])
    heavy = weights > 1e-10
    values, weights, widths = values[heavy], weights[heavy], widths[heavy] + 1e-12

    def beyond(end: float, share: float) -> float:
        return weights @ ((end - values) / widths + 0.5).clip(0.0, 1.0) - share

    around = mean - 20 * sd, mean + 20 * sd
    lower, upper = (brentq(beyond, *around, (share,), 1e-3 * sd) for share in (0.025, 0.975))
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}


def _refined(logs: Array, nodes: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """The finer nodes, and weights there, by cubic splines through these logarithms."""
    finer = np.linspace(nodes[0], nodes[-1], _FINER * len(nodes))
    for axis in axes:
        logs = CubicSpline(nodes, logs, axis)(finer)
    return finer, np.exp(logs - logs.max())


def filtered(
    y: Array,
    trials: int | None,
    draws: Array,
    log_prior: Callable[[Array, Array], Array],
    times: Sequence[int],
    nodes: int,
) -> Exact:
    """Poisson counts, or successes out of ``trials``, at the times 0, 1, and so on.

    ``draws`` of the intercept, the sd and the correlation only place the grid. The ``log_prior``
    takes the first two, and the third's is flat. ``times`` beyond the rows are forecasts.
    The grid has so many ``nodes`` for each parameter.
    """
    coarse = np.linspace(-_REACH, _REACH, nodes)
    free = np.array([np.arctanh(draws[:, 2]), np.log(draws[:, 1]), draws[:, 0]])
    centre, root = free.mean(axis=1), np.linalg.cholesky(np.cov(free))

    def parameters(scores: Array) -> tuple[Array, Array, Array]:
        z = np.array(np.meshgrid(*[3.0 * np.sinh(scores / 3.0)] * 3, indexing="ij"))
        atanh, log_sd, intercept = centre[:, None, None, None] + np.tensordot(root, z, 1)
        return intercept, np.exp(log_sd), np.tanh(atanh)

    intercept, sd, cor = parameters(coarse)
    sharpest = draws[:, 1].mean() * np.sqrt(y.max() if trials is None else trials / 4)
    count = max(_FEWEST_STATES, int(2 * _LAST_STATE * sharpest / _WIDEST_STEP))
    grid = np.linspace(-_LAST_STATE, _LAST_STATE, count)
    inverse, shape = np.exp if trials is None else expit, (len(coarse), -1, len(grid))
    means = inverse(intercept[..., None] + sd[..., None] * grid).reshape(shape)
    rows = stats.poisson(means) if trials is None else stats.binom(trials, means)
    chances = {each: np.exp(rows.logpmf(each)) + 1e-100 for each in np.unique(y)}
    seen = [*map(chances.get, y), *[1.0] * (max(times) + 1 - len(y))]
    kept = cor[:, 0, 0, None, None]
    moves = stats.norm.pdf(grid, kept * grid[:, None], np.sqrt(1.0 - kept**2)) + 1e-100
    moves /= moves.sum(axis=2, keepdims=True)

    state, logs, states = stats.norm.pdf(grid) + 0.0 * means, 0.0, {}
    for t, own in enumerate(seen):
        state *= own
        state /= (totals := state.sum(axis=2, keepdims=True))
        states |= {t: state} if t in times else {}
        state, logs = state @ moves, logs + np.log(totals)
    later = np.ones(means.shape)
    for t in range(len(seen) - 1, min(times) - 1, -1):
        states |= {t: states[t] * later} if t in times else {}
        later = (later * seen[t]) @ moves.mT
        later /= later.sum(axis=2, keepdims=True)

    stretch = np.log(np.cosh(np.meshgrid(*[coarse / 3.0] * 3))).sum(axis=0)
    logs = (
        np.reshape(logs, sd.shape) + log_prior(intercept, sd) + np.log(sd * (1 - cor**2)) + stretch
    )
    scores, weights = _refined(logs, coarse, range(3))
    summary = [_figures(x, weights, 2 - at) for at, x in enumerate(parameters(scores))]
    shares = np.exp(logs - logs.max())
    heavy, effects, expected = shares > 1e-5, [], []
    for t in times:
        given = states[t].reshape(*sd.shape, -1)[heavy] + 1e-250
        z, weights = _refined(np.log(given), grid, [1])
        weights *= (shares[heavy] / weights.sum(axis=1))[:, None]
        effects.append(_figures(values := sd[heavy, None] * z, weights))
        expected.append(_figures(inverse(intercept[heavy, None] + values), weights))
    edge = 1.0 - shares[1:-1, 1:-1, 1:-1].sum() / shares.sum()
    return Exact(
        pd.DataFrame(summary), *(pd.DataFrame(x, times) for x in (effects, expected)), edge
    )

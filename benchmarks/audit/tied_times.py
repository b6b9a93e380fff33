"""The exact posterior of Cox coefficients under a flat prior, where tied times are intervals.

R gives a maximum, and under Efron's rule that of an approximation. Here the hazard's step at each
event time is integrated out. A prior that is flat in the step gives the exact partial likelihood
of Kalbfleisch and Prentice. One that is flat in its logarithm suits grouped times.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

_DRAWS, _FEWEST_EFFECTIVE, _FREEDOM, _WIDENING = 1024, 200, 8, 1.2
# A step's integral has so many nodes, between the places where its integrand has fallen by so much.
_NODES, _FALL, _SEARCHED = 32, 16.0, np.linspace(-30.0, 10.0, 801)


def _relative_risks(table: pd.DataFrame, risks: np.ndarray) -> Iterator[np.ndarray]:
    """At each event time, the risks of those who failed over the sum of those who did not.

    Times at which all fail say nothing.
    """
    start, stop, event, g = (table[name].to_numpy() for name in ("start", "stop", "event", "g"))
    steps = np.unique(np.column_stack([g, stop])[event == 1], axis=0)
    for some in np.array_split(steps, 1 + len(steps) // 256):
        own, time = some.T[:, :, None]
        at_risk = (g == own) & (start < time) & (time <= stop)
        failed = at_risk & (stop == time) & (event == 1)
        for rows, others in zip(failed, (at_risk & ~failed) @ risks, strict=True):
            if others.all():
                yield risks[rows] / others


def _log_integral(risks: np.ndarray, is_grouped: bool) -> np.ndarray:
    """One time's log likelihood in each draw, up to a constant. The first draw places the nodes."""

    def logs(risks: np.ndarray, u: np.ndarray) -> np.ndarray:
        failing = np.log(-np.expm1(-risks[..., None] * np.exp(u))).sum(axis=0)
        return failing - np.exp(u) + u * (not is_grouped)

    heights = logs(risks[:, 0], _SEARCHED)
    ends = _SEARCHED[heights > heights.max() - _FALL][[0, -1]]
    return special.logsumexp(logs(risks, np.linspace(*ends, _NODES)), axis=1)


def exact_moments(
    table: pd.DataFrame, X: np.ndarray, near: np.ndarray, errors: np.ndarray, is_grouped: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and sds of the coefficients of X, by importance sampling around ``near``.

    None if the weights are too uneven.
    """
    z = stats.t.ppf(stats.qmc.Sobol(len(near), seed=0).random(_DRAWS), _FREEDOM)
    points = np.vstack([near, near + _WIDENING * errors * z])
    risks = np.exp((X - X.mean(axis=0)) @ points.T)
    logs = sum(_log_integral(each, is_grouped) for each in _relative_risks(table, risks))
    weights = special.softmax(logs[1:] - stats.t.logpdf(z, _FREEDOM).sum(axis=1))
    means = weights @ points[1:]
    sds = np.sqrt(weights @ (points[1:] - means) ** 2)
    return (means, sds) if weights @ weights < 1 / _FEWEST_EFFECTIVE else None

"""Long tables, which take shortcuts, against ``draws`` and refits, which take none."""

import math
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import logsumexp

import fisher
from audit import problems
from audit.trials import Finding, Problem, errors_of, told, worst
from fisher.model.likelihoods.registry import find_likelihood
from fisher.results.quantities.group_quadrature import FEWEST_QUANTITIES

_DRAWS, _ROWS, _TAIL = 30_000, 24, 0.025
_TIMES = "cox", "cox", "weibull", "loglogistic", "lognormal"
# Twice the largest standard error that `loo` accepts in a row's log density.
_LOG_DENSITY_LIMIT = 0.1
# An outlier's density rests on a refit's rare draws. With few, it and its error are both too low.
_REFIT_ERROR, _FEWEST_DRAWS, _MOST_ROUNDS = 0.01, 8000, 6


def _against_draws(table: pd.DataFrame, draws: pd.DataFrame) -> tuple[float, str]:
    """But for the rows that the table warns of or that are infinite in some draws, and the figures
    that the draws themselves do not settle to a limit: where their two halves disagree, or an end
    lies beside a gap, such as a Cox model leaves between the times of events.
    """
    is_flagged = draws.columns.isin(table.attrs.get("unreliable", []))
    draws = draws.loc[:, np.isfinite(draws).all() & ~is_flagged]

    def figures(own: pd.DataFrame, tail: float = _TAIL) -> pd.DataFrame:
        ends = {"lower": own.quantile(tail), "upper": own.quantile(1 - tail)}
        return pd.DataFrame({"mean": own.mean(), "sd": own.std()} | ends)

    is_known = errors_of(figures(draws[::2]), figures(draws[1::2])).abs() < 1
    right, doubt = figures(draws), 2 * math.sqrt(_TAIL / len(draws))
    for tail in (_TAIL - doubt, _TAIL + doubt):
        is_known &= errors_of(figures(draws, tail), right).abs() < 1
    return worst(errors_of(table.loc[draws.columns], right)[is_known] / math.sqrt(2))


def _table(rng: Generator, n: int, groups: int) -> tuple[pd.DataFrame, np.ndarray]:
    table = problems.predictors(rng, n, groups, 40)
    signal = problems.pick(rng, [0.3, 1.0]) * problems.standard(table["x"])
    return table, signal + problems.group_signal(rng, table["k"], 0.3)


def draw(rng: Generator, seed: int) -> Problem:
    """In turn: many small groups, survival times, and ordered labels."""
    if seed % 3 == 0:
        table, signal = _table(rng, problems.pick(rng, [150, 400]), problems.pick(rng, [40, 100]))
        signal += problems.group_signal(rng, table["g"], problems.pick(rng, [0.5, 1.5]))
        return problems.problem(rng, problems.family_of(seed // 3), table, "x + (1 | g)", signal)
    table, signal = _table(rng, problems.pick(rng, [80, 200]), 4)
    family = problems.pick(rng, _TIMES if seed % 3 == 1 else ["cumulative", "sratio"])
    right = problems.pick(rng, ["x + k", "x * k", "ns(x, 3) + k"])
    return problems.problem(rng, find_likelihood(family), table, right, signal, wrappers=["Surv"])


def check(rng: Generator, problem: Problem) -> Finding:
    post, rows = problem.fit(), problem.table
    if not post.diagnose().reliable:
        return Finding(False, np.nan, post.diagnose().advice)
    requests: list[dict[str, Any]] = [{"by": "k"}]
    if "|" in problem.formula.partition("~")[2]:
        rows = pd.concat([rows] * (1 + FEWEST_QUANTITIES // len(rows)), ignore_index=True)
        requests = [{}]
    elif "Surv" in problem.formula:
        times = rows["y"].quantile([0.3, 0.9]).tolist()
        requests = [{"by": "k", "times": times}, {"quantity": "rmst", "times": times[1]}]
        requests += [{"observation": True}]
    findings = []
    for request in requests:
        some = rows if "by" in request else rows.sample(_ROWS, random_state=rng)
        table = post.predict(rows, **request)
        excess, where = _against_draws(table, post.draws(some, _DRAWS, seed=1, **request))
        findings.append(Finding(True, excess, f"{request} {where}"))
    return max(findings, key=lambda each: np.nan_to_num(each.excess, nan=-1))


def draw_series(rng: Generator, seed: int) -> Problem:
    """Or a map: each row has a value of its own."""
    table = problems.predictors(rng, 40, 40, 40)
    kind = problems.pick(rng, ["ar1", "rw1", "icar", "bym2"])
    text, signal, matrices = problems.term(rng, kind, table, plain=True)
    likelihood = find_likelihood(("gaussian", "poisson", "binomial", "gamma")[seed % 4])
    return problems.problem(rng, likelihood, table, f"x + {text}", signal, matrices=matrices)


def _by_refit(post: fisher.Posterior, row: int) -> tuple[float, float]:
    """The row's log density under the fit to the other rows, and its standard error."""
    data = post.parts.rows.observed()
    without = post.parts.refitted(data.weights * (np.arange(len(data)) != row))
    logs, error = np.empty(0), np.inf
    for ensemble, _ in islice(without.ensembles(), _MOST_ROUNDS):
        logs = np.append(logs, ensemble.log_likelihoods(data[np.array([row])])[0])
        blocks = [logsumexp(each) - math.log(len(each)) for each in np.array_split(logs, 16)]
        if (error := np.std(blocks) / 4) <= _REFIT_ERROR and len(logs) >= _FEWEST_DRAWS:
            break
    return logsumexp(logs) - math.log(len(logs)), error


def left_out_and_refitted(rng: Generator, problem: Problem) -> Finding:
    """Of the least likely row, and of any other."""
    post = problem.fit()
    if not post.diagnose().reliable:
        return Finding(False, np.nan, post.diagnose().advice)
    with told() as texts:
        found = post.loo().pointwise
    if texts:
        return Finding(False, np.nan, " ".join(texts))
    gaps = {}
    for row in (int(found.argmin()), int(rng.integers(len(found)))):
        right, error = _by_refit(post, row)
        gaps[row] = (found.iloc[row] - right) / math.hypot(_LOG_DENSITY_LIMIT, 3 * error)
    return Finding(True, *worst(pd.Series(gaps).to_frame("log density")))

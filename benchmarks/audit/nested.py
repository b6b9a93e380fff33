"""Nested integrals, on tables just large enough for them, where they are least exact.

A fit gets no budget for the ladder, so one that they decline ends as an unjudged alarm.
"""

from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit

import fisher
from audit import problems
from audit.filtering import filtered
from audit.problems import pick
from audit.trials import Finding, Problem, errors_of, told, worst
from fisher.model.likelihoods.registry import find_likelihood
from fisher.support.arrays import Array

_FAMILIES = "gaussian", "poisson", "binomial", "negative_binomial", "gamma", "lognormal"
_DECLINED = Finding(False, np.nan, "left to the ladder")


def _series(rng: Generator, n: int, sd: float, cor: float) -> Array:
    steps = sd * rng.normal(size=n) * np.append(1.0, np.full(n - 1, np.sqrt(1.0 - cor**2)))
    return lfilter([1.0], [1.0, -cor], steps)


def _fitted(problem: Problem) -> fisher.FormulaPosterior | None:
    with told():
        post = problem.fit(max_evaluations=1)
    return post if post.method == "nested" else None


def _worst_of(pairs: dict[str, tuple[pd.DataFrame, pd.DataFrame]], slack: float) -> Finding:
    found = {name: worst(errors_of(*pair) / slack) for name, pair in pairs.items()}
    name = max(found, key=lambda name: np.nan_to_num(found[name][0]))
    return Finding(True, found[name][0], f"{name} {found[name][1]}")


def draw_counts(rng: Generator, seed: int) -> Problem:
    """A series of counts or successes, from sparse to plentiful."""
    n, trials = pick(rng, [500, 1000, 2000, 4000]), pick(rng, [0, 0, 0, 1, 3, 10])
    level, sd = rng.uniform(-2.5, 1.0), rng.uniform(0.5, 1.8)
    # The filter's grid must be finer than what one count says.
    sd = sd if trials else min(sd, (3.5 - level) / 3.0)
    signal = level + _series(rng, n, sd, pick(rng, [-0.5, 0.3, 0.7, 0.85, 0.95]))
    y = rng.binomial(trials, expit(signal)) if trials else rng.poisson(np.exp(signal))
    table = pd.DataFrame({"y": y, "t": np.arange(n), "n": trials})
    if trials:
        return Problem("y | trials(n) ~ ar1(t)", table, {"family": "binomial"})
    return Problem("y ~ ar1(t)", table, {"family": "poisson"})


def against_filter(rng: Generator, problem: Problem) -> Finding:
    if (post := _fitted(problem)) is None:
        return _DECLINED
    y, trials = problem.table["y"].to_numpy(), int(problem.table["n"][0])
    effects, prior = post.group_effects(), post.record.model.coefficients[0]
    lean = (
        (effects["upper"] + effects["lower"] - 2 * effects["median"]) / effects["sd"]
    ).to_numpy()
    times = sorted({*rng.integers(len(y), size=5), lean.argmin(), lean.argmax(), y.argmax()})
    times += [len(y), len(y) + 3]

    def log_prior(intercept: Array, sd: Array) -> Array:
        return -0.5 * (intercept - prior.mean[0]) ** 2 / prior.covariance[0, 0] - sd

    on_grid = partial(filtered, y, trials or None, post.sample(4000), log_prior, times)
    # Mass near the edge shows a bent ridge, which a coarse grid does not follow.
    if (exact := on_grid(9)).edge > 1e-5:
        exact = on_grid(17)
    if exact.edge > 1e-3:
        return Finding(True, np.nan, "the grid does not hold the posterior")
    with told() as texts:
        expected = post.predict(pd.DataFrame({"t": times, "n": trials}))
    pairs = {
        "summary": (post.summary(), exact.summary.set_axis(post.terms)),
        "effect": (effects.iloc[times[:-2]], exact.effects[:-2]),
    }
    return _worst_of(pairs | ({} if texts else {"predict": (expected, exact.expected)}), 1.0)


def lattice(width: int, n: int) -> pd.DataFrame:
    t = np.arange(n)
    pairs = np.vstack([np.c_[t, t + 1][(t + 1) % width > 0], np.c_[t, t + width]])
    return pd.DataFrame(pairs[pairs[:, 1] < n], columns=["a", "b"])


def draw(rng: Generator, seed: int) -> Problem:
    """A series, a map or many curves, perhaps beside a smooth or a few groups."""
    n, width, keywords = 500 * pick(rng, [1, 2]), 25, {}
    table = problems.predictors(rng, n, pick(rng, [5, 12]), 500)
    t, x = (table["t"] - table["t"].min()).to_numpy(), problems.standard(table["x"])
    kind = pick(rng, ["ar1(t)", "ar1(t | k)", "rw1(t)", "rw2(t)", "icar", "bym2", "bym2", "curves"])
    own = _series(rng, 500, 1.0, pick(rng, [0.7, 0.9]))[t]
    if kind in ("icar", "bym2"):
        table["t"], keywords["matrices"] = t, {"M": lattice(width, 500)}
        field = lfilter([1.0], [1.0, -0.8], _series(rng, 500, 0.6, 0.8).reshape(-1, width), axis=0)
        kind, own = f"{kind}(t, graph=M)", (field.ravel() + rng.normal(0, 0.4, 500))[t]
    elif kind == "curves":
        table["c"] = [f"c{code:02d}" for code in t % 10]
        kind, own = "c + s(x, by=c, k=6)", rng.uniform(0, 1, 10)[t % 10] * np.sin(1.5 * x + t % 10)
    other = pick(rng, ["x", "x + k", "s(z)", "x + (1 | g)"])
    signal = pick(rng, [0.5, 1.0]) * own + 0.3 * x + 0.3 * np.sin(problems.standard(table["z"]))
    signal += problems.group_signal(rng, table["g"], 0.3 * ("g" in other))
    likelihood = find_likelihood(_FAMILIES[seed % len(_FAMILIES)])
    return problems.problem(rng, likelihood, table, f"{other} + {kind}", signal, **keywords)


def against_chains(rng: Generator, problem: Problem) -> Finding:
    """Each may err by the limits, so their gap may be √2 times those."""
    if (post := _fitted(problem)) is None:
        return _DECLINED
    # The rows of the least and the largest response often have the least and the most weight.
    y = problem.table["y"].to_numpy()
    rows = problem.table.iloc[sorted({0, 1, 2, 3, y.argmin(), y.argmax()})]
    with told():
        chains = problem.fit(method="hmc")
        if not chains.diagnose().reliable:
            return Finding(True, np.nan, chains.diagnose().advice)
        pairs = {"summary": (post.summary(), chains.summary())}
        pairs["predict"] = _precise(post.predict(rows), chains.predict(rows))
        if post.record.listed_effects:
            pairs["effect"] = _precise(post.group_effects(), chains.group_effects())
    return _worst_of(pairs, np.sqrt(2.0))


def _precise(*tables: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With NaN in the rows that either names as unreliable. The limits do not cover a median."""
    named = [label for each in tables for label in each.attrs.get("unreliable", ())]
    ours, theirs = (each.drop(columns="median", errors="ignore") for each in tables)
    ours[ours.index.isin(named)] = np.nan
    return ours, theirs

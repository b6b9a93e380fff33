"""Smooths with the default k, against the same model on a basis that is far larger."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from audit import problems
from audit.problems import pick
from audit.trials import Finding, Problem, told

# The curve's gap in posterior sds, as a root mean square over the rows.
LIMIT = 0.5
# With the k of each one's reference.
_TERMS = {
    "s(x)": 80,
    "s(x, bs='cr')": 80,
    "s(x, by=k)": 50,
    "s(x, z)": 200,
    "te(x, z)": 13,
}
_FAMILIES = "gaussian", "poisson", "binomial", "negative_binomial", "gamma", "weibull", "cox"


def draw(rng: Generator, seed: int) -> Problem:
    term = pick(rng, ["s(x)", *_TERMS])
    table = problems.predictors(
        rng, pick(rng, [500, 1200] if "z" in term else [300, 1200, 5000]), 8, 2
    )
    x, z = (problems.standard(table[name]) for name in ("x", "z"))
    pace, size = rng.uniform(0.5, 2.5 if "z" in term else 6), pick(rng, [0.3, 1.0])
    shape = pick(rng, [np.sin, np.tanh, lambda u: np.exp(-(u**2))])
    signal = size * shape(pace * x) * (np.cos(pace * z / 2) if "z" in term else 1.0)
    if "z" in term:
        table["x"], table["z"] = x, z
    likelihood = problems.find_likelihood(_FAMILIES[seed % len(_FAMILIES)])
    timed = ["Surv"] * (likelihood.family in ("weibull", "cox"))
    return problems.problem(rng, likelihood, table, f"k + {term}", signal, wrappers=timed)


def check(rng: Generator, problem: Problem) -> Finding:
    with told() as texts:
        post = problem.fit()
    passed = post.diagnose().reliable and not any("too stiff" in each for each in texts)
    k = _TERMS[problem.formula.partition("k + ")[2]]
    larger = replace(problem, formula=f"{problem.formula[:-1]}, k={k})").fit()
    if not larger.diagnose().reliable:
        return Finding(passed, np.nan, "the larger basis is not reliable")
    ours, right = (each.predict(problem.table[:200], quantity="link") for each in (post, larger))
    gap = np.sqrt((((ours["mean"] - right["mean"]) / right["sd"]) ** 2).mean())
    grown = [term.growth for term in post.record.coding.latent]
    return Finding(passed, gap / LIMIT, f"the curve, with {grown}")

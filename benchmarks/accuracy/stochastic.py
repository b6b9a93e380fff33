"""Accuracy per score evaluation of ``method="stochastic"``, DSVI and the gsmvi package.

The targets are logistic posteriors, for which the best normal in KL is known without noise.
The rivals start from the Laplace approximation free of charge, and each of their figures is the
best over a grid of settings. Ours has its default settings, and pays for finding its own start.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gsmvi.gsm_numpy import GSM
from scipy.special import expit

import fisher
from fisher.support.arrays import Array

SIZES = {5: 200, 50: 1000}
BUDGETS = {5: (1_000, 10_000), 50: (3_000, 10_000)}
DATA_SETS = 4
DSVI_STEP_SIZES = (0.01, 0.03, 0.1, 0.3)
GSM_BATCHES = (2, 8, 32)
PRIOR_VARIANCE = 5.0
DRAWS_A_STEP = 8


class Moments(NamedTuple):
    mean: Array
    cov: Array


class Problem:
    """The paper's isotropic design, with θ scaled so that xᵀθ has the same spread at every d."""

    def __init__(self, d: int, seed: int) -> None:
        rng = np.random.default_rng([d, seed])
        self.d, self.seed = d, seed
        self.X = rng.normal(0.0, np.sqrt(3.0), (SIZES[d], d))
        self.y = rng.random(SIZES[d]) < expit(self.X @ rng.normal(0.0, np.sqrt(5.0 / d), d))
        self.laplace = self.fit("laplace")
        posterior = self.fit("fisher_refined", tolerance=3e-4, max_draws=2**22)
        self.references = self.fit("fisher", tolerance=1e-9), posterior

    def fit(self, method: str, **options: Any) -> fisher.Posterior:
        return fisher.fit(self.X, self.y, method, PRIOR_VARIANCE, self.seed, **options)

    def score(self, theta: Array) -> Array:
        return (self.y - expit(theta @ self.X.T)) @ self.X - theta / PRIOR_VARIANCE


def distance(q: Any, reference: Any) -> float:
    """√(2 KL(q ‖ reference)) between two normals: for a shift, its length in sds."""
    root = np.linalg.cholesky(reference.cov)
    shift = np.linalg.solve(root, q.mean - reference.mean)
    ratios = np.linalg.svdvals(np.linalg.solve(root, np.linalg.cholesky(q.cov))) ** 2
    return float(np.sqrt(shift @ shift + (ratios - 1.0 - np.log(ratios)).sum()))


def stochastic(problem: Problem, budget: int) -> list[Any]:
    family = fisher.families.Normal(problem.d)
    run = partial(fisher.approximate, problem.score, family, "stochastic", seed=problem.seed)
    # A short run shows the cost of the start. It may skip the last check, of 4 d + 8 evaluations.
    spare = budget - run(max_iterations=10).evaluations - 4 * problem.d - 8
    q = run(max_iterations=10 + spare // DRAWS_A_STEP)
    assert q.evaluations <= budget
    return [q]


def dsvi(problem: Problem, budget: int) -> list[Any]:
    return [problem.fit("dsvi", iterations=budget, step_size=size) for size in DSVI_STEP_SIZES]


class Averager:
    """A gsmvi monitor. The package returns its last iterate; an average is far less noisy."""

    checkpoint = 1

    def __init__(self, first: int) -> None:
        self.first, self.count, self.mean, self.cov = first, 0, 0.0, 0.0

    def __call__(self, iteration: int, moments: list[Array], *_: Any, **__: Any) -> None:
        if iteration >= self.first:
            self.count += 1
            self.mean += (moments[0] - self.mean) / self.count
            self.cov += (moments[1] - self.cov) / self.count


def gsm(problem: Problem, budget: int) -> list[Any]:
    fit = partial(GSM(problem.d, None, problem.score).fit, nprint=1, verbose=False)
    start, results = Moments(problem.laplace.mean, problem.laplace.cov), []
    for batch in GSM_BATCHES:
        steps = budget // batch
        average = Averager(steps // 5)
        last = fit(problem.seed, *start, batch_size=batch, niter=steps - 1, monitor=average)
        results += [Moments(*last), average]
    return results


def errors(
    method: Callable[[Problem, int], list[Any]], problems: Iterable[Problem], budget: int
) -> Array:
    """Against each reference, the best setting's root mean square distance over the data sets."""
    distances = [
        [[distance(q, truth) for truth in problem.references] for q in method(problem, budget)]
        for problem in problems
    ]
    return np.sqrt(np.square(distances).mean(axis=0)).min(axis=0)


def main() -> None:
    # The small budgets are meant to be too small.
    warnings.simplefilter("ignore", fisher.ConvergenceWarning)
    print("| d | Method | Evaluations | Error to the KL optimum | Error to the posterior |")
    print("| --- | --- | --- | --- | --- |")
    for d, budgets in BUDGETS.items():
        problems = [Problem(d, seed) for seed in range(DATA_SETS)]
        longer = sorted({*budgets, *(10 * budget for budget in budgets)})
        runs = (
            ("`stochastic`", stochastic, budgets),
            ("DSVI", dsvi, longer),
            ("gsmvi", gsm, budgets),
        )
        for name, method, counts in runs:
            for budget in counts:
                optimum, posterior = errors(method, problems, budget)
                print(
                    f"| {d} | {name} | {budget:,} | {optimum:.4f} | {posterior:.4f} |", flush=True
                )

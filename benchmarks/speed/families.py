"""Poisson and probit fits at n = 200 and d = 5, against the fastest point estimates."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from harness import (
    Comparison,
    count_data,
    duration,
    poisson_estimate,
    print_comparisons,
    side_by_side,
)

import fisher
from fisher.support.arrays import Array

DATA_SETS = 8
Fit = Callable[[Array, Array], Any]


def _probit_data(seed: int, n: int, d: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, (rng.normal(X @ rng.normal(size=d) / d**0.5) > 0).astype(float)


def _against(work: str, simulate: Any, ours: Fit, peers: dict[str, Fit]) -> Iterator[Comparison]:
    data = [simulate(seed, 200, 5) for seed in range(DATA_SETS)]

    def on_all(fit: Fit) -> list[Any]:
        return [fit(X, y) for X, y in data]

    works = [partial(on_all, fit) for fit in (ours, *peers.values())]
    taken, *others = np.divide(side_by_side(*works, rounds=21, clock=time.process_time), DATA_SETS)
    for name, theirs in zip(peers, others, strict=True):
        yield Comparison(work, duration(taken), f"{name}, {duration(theirs)}", theirs / taken)


def _comparisons() -> Iterator[Comparison]:
    poisson = {
        "scikit-learn, `newton-cholesky`": poisson_estimate,
        "scikit-learn, `lbfgs`": partial(poisson_estimate, solver="lbfgs"),
        "statsmodels' `Poisson`": lambda X, y: sm.Poisson(y, X).fit(disp=False),
        "statsmodels' `GLM`": lambda X, y: sm.GLM(y, X, sm.families.Poisson()).fit(),
    }
    yield from _against("Poisson", count_data, partial(fisher.fit, family="poisson"), poisson)
    family = sm.families.Binomial(sm.families.links.Probit())
    probit = {
        "statsmodels' `Probit`": lambda X, y: sm.Probit(y, X).fit(disp=False),
        "statsmodels' `GLM`": lambda X, y: sm.GLM(y, X, family).fit(),
    }
    yield from _against("Probit", _probit_data, partial(fisher.fit, link="probit"), probit)


def main() -> None:
    print_comparisons(_comparisons())

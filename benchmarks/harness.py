"""What the benchmarks share: data, timing side by side, and a table."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fisher.arrays import Array
from fisher.study.jobs import importance_reference
from fisher.study.jobs.seeds import stream
from fisher.study.jobs.simulation import simulate
from fisher.targets.building import build_model

PRIOR_VARIANCE = 5.0
# Each design's variance and correlation.
DESIGNS = {"isotropic": (3.0, 0.0), "ar1": (1.0, 0.8)}
SETTINGS = [(design, n) for design in DESIGNS for n in (100, 200, 500)]


class Case(NamedTuple):
    """A data set, with near-exact posterior moments."""

    X: Array
    y: Array
    mean: Array
    cov: Array


class Comparison(NamedTuple):
    """``ratio`` is how many times better we are; the target is its least."""

    work: str
    ours: str
    peer: str
    ratio: float
    target: float
    accurate_enough: bool = True


def study_data(design: str, n: int) -> list[tuple[Array, Array]]:
    """The data sets of one setting of the default study."""
    seeds = (stream(2019, f"{design}-n{n}-d5", number, "data") for number in range(1, 101))
    return [simulate(seed, n, 5, 1.0, *DESIGNS[design])[:2] for seed in seeds]


def with_reference(X: Array, y: Array, seed: int) -> Case:
    exact = importance_reference.fit(build_model(X, y, PRIOR_VARIANCE), seed)
    return Case(X, y, exact.mean, exact.root @ exact.root.T)


def paper_data(seed: int, n: int = 200, d: int = 5) -> tuple[Array, Array]:
    X, y, _ = simulate(seed, n, d, coefficient_variance=1.0, variance=3.0, correlation=0.0)
    return X, y.astype(float)


def large_data(n: int, d: int) -> tuple[Array, Array]:
    X, y, _ = simulate(0, n, d, coefficient_variance=1.0, variance=1.0 / d, correlation=0.0)
    return X, y.astype(float)


def point_estimate(X: Any, y: Any) -> Any:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=PRIOR_VARIANCE, solver="newton-cholesky", fit_intercept=False).fit(
        X, y
    )


def side_by_side(*works: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Median seconds of each, taken in turn so that a noisy moment hits all alike. Warm."""
    repeats = []
    for work in works:
        work()
        repeats.append(max(1, int(0.05 / seconds(work))))
    times = [
        [seconds(work, count) for work, count in zip(works, repeats, strict=True)]
        for _ in range(rounds)
    ]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - start) / repeats


def errors(cases: Sequence[Case], fits: Iterable[tuple[Any, Any]]) -> Array:
    """The average errors of the mean and of the covariance."""
    pairs = [
        (np.linalg.norm(mean - case.mean), np.linalg.norm(cov - case.cov))
        for case, (mean, cov) in zip(cases, fits, strict=True)
    ]
    return np.mean(pairs, axis=0)


def duration(time_taken: float) -> str:
    return f"{time_taken:.3g} s" if time_taken >= 0.9995 else f"{1000 * time_taken:.3g} ms"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"| {' | '.join(headings)} |\n|{' --- |' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def print_comparisons(comparisons: Iterable[Comparison]) -> None:
    print_table(
        ("Work", "fisher-vi", "Peer", "Ratio", "Target", "Met"),
        (
            (
                *row[:3],
                f"{row.ratio:.3g}",
                f"{row.target:.2g}" if row.target < 1 else f"{row.target:g}",
                "yes" if row.ratio >= row.target and row.accurate_enough else "**no**",
            )
            for row in comparisons
        ),
    )

"""``fisher``, its two improvements and a chain of 10⁵ steps, on the study's data sets."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

from harness import (
    SETTINGS,
    Case,
    duration,
    errors,
    print_table,
    side_by_side,
    study_data,
    with_reference,
)

import fisher

METHODS = ("fisher", "fisher_corrected", "fisher_refined", "mcmc")
DATA_SETS = 40


def _fit_all(cases: list[Case], method: str) -> list[fisher.Posterior]:
    return [fisher.fit(case.X, case.y, method, seed=seed) for seed, case in enumerate(cases)]


def _rows(sizes: Sequence[str]) -> Iterator[tuple[object, ...]]:
    for design, n in SETTINGS:
        if sizes and str(n) not in sizes:
            continue
        chosen = study_data(design, n)[:DATA_SETS]
        cases = [with_reference(*data, seed) for seed, data in enumerate(chosen)]
        works = [partial(_fit_all, cases, method) for method in METHODS]
        times = side_by_side(*works, rounds=3, clock=time.process_time)
        for method, work, taken in zip(METHODS, works, times, strict=True):
            gaps = errors(cases, [(post.mean, post.cov) for post in work()])
            timing = duration(taken / len(cases)), f"{taken / times[0]:.3g}"
            yield design, n, f"`{method}`", *(f"{gap:.5f}" for gap in gaps), *timing


def main(*sizes: str) -> None:
    headings = "Mean error", "Covariance error", "Time", "Over `fisher`'s"
    print_table(("Design", "n", "Method", *headings), _rows(sizes))

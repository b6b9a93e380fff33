"""Large data: against scikit-learn, the cost of the check, growth with n and d, and two cores."""

import itertools
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial

import pandas as pd
from harness import (
    Comparison,
    count_data,
    duration,
    large_data,
    point_estimate,
    poisson_estimate,
    print_comparisons,
    print_table,
    side_by_side,
)

import fisher


def _comparisons() -> Iterator[Comparison]:
    for family, n, d, simulate, peer in (
        ("binomial", 10**6, 20, large_data, point_estimate),
        ("binomial", 10**5, 50, large_data, point_estimate),
        ("poisson", 10**6, 20, partial(count_data, 0), poisson_estimate),
    ):
        X, y = simulate(n, d)
        fit = partial(fisher.fit, X, y, family=family)
        ours, theirs = side_by_side(fit, partial(peer, X, y), rounds=5, clock=time.process_time)
        tracemalloc.start()
        fit()
        memory = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        yield Comparison(
            f"`fisher.fit`, {family}, n = {n:,}, d = {d}",
            f"{duration(ours)}, extra memory {memory:.0%} of X",
            f"scikit-learn's point estimate, {duration(theirs)}",
            theirs / ours,
        )


def _check() -> Iterator[tuple[str, ...]]:
    X, y = large_data(10**6, 18)
    frame = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y)
    for call, fit in (
        ("`fisher.fit`", partial(fisher.fit, X, y)),
        ("`fisher.fit_formula`", partial(fisher.fit_formula, "y ~ .", frame, "fisher")),
    ):
        post, seeds = fit(), itertools.count()
        # A new seed each time, so that no verdict can be remembered.
        works = fit, lambda post=post, seeds=seeds: post.diagnose(next(seeds))
        fitting, checking = side_by_side(*works, rounds=3, clock=time.process_time)
        yield call, duration(fitting), duration(checking), f"{checking / fitting:.2f}"


def _growth() -> Iterator[tuple[str, ...]]:
    shapes = [(10**power, 20) for power in (3, 4, 5, 6)]
    shapes += [(10_000, d) for d in (50, 100, 200, 500)]
    for n, d in shapes:
        X, y = large_data(n, d)
        (taken,) = side_by_side(partial(fisher.fit, X, y), rounds=3, clock=time.process_time)
        yield f"{n:,}", str(d), duration(taken), f"{1e9 * taken / (n * d**2 + d**3):.2g}"


def main() -> None:
    print_comparisons(_comparisons())
    print_table(("n = 1,000,000, d = 18", "Fit", "`diagnose`", "Check over fit"), _check())


def growth() -> None:
    print_table(("n", "d", "`fisher.fit`", "Nanoseconds over nd² + d³"), _growth())


def threads() -> None:
    def row(method: str, n: int, d: int) -> tuple[object, ...]:
        fit = partial(fisher.fit, *large_data(n, d), method)
        one, two = side_by_side(partial(fit, threads=1), partial(fit, threads=2), rounds=3)
        return f"`{method}`", f"{n:,}", d, duration(one), duration(two), f"{one / two:.2f}"

    works = ("fisher", 10**6, 20), ("fisher", 10**5, 50), ("fisher", 10**5, 200), ("hmc", 5000, 50)
    headings = "Method", "n", "d", "`threads=1`", "`threads=2`", "Ratio"
    print_table(headings, itertools.starmap(row, works))

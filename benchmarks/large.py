"""Large data against scikit-learn, and how time grows with n and d."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

from harness import (
    Comparison,
    duration,
    large_data,
    point_estimate,
    print_comparisons,
    print_table,
    side_by_side,
)

import fisher


def _comparisons() -> Iterator[Comparison]:
    for n, d in ((10**6, 20), (10**5, 50)):
        X, y = large_data(n, d)
        ours, theirs = side_by_side(partial(fisher.fit, X, y), partial(point_estimate, X, y))
        tracemalloc.start()
        fisher.fit(X, y)
        memory = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        yield Comparison(
            f"`fisher.fit`, n = {n:,}, d = {d}, in no more memory than X",
            f"{duration(ours)}, {memory:.0%} of X",
            f"scikit-learn's point estimate, {duration(theirs)}",
            theirs / ours,
            1 / 1.5,
            memory <= 1,
        )


def _growth() -> Iterator[tuple[str, ...]]:
    shapes = [(10**power, 20) for power in (3, 4, 5, 6)]
    shapes += [(10_000, d) for d in (50, 100, 200, 500)]
    for n, d in shapes:
        X, y = large_data(n, d)
        (time,) = side_by_side(partial(fisher.fit, X, y), rounds=3)
        yield f"{n:,}", str(d), duration(time), f"{1e9 * time / (n * d**2 + d**3):.2g}"


def main() -> None:
    print_comparisons(_comparisons())
    print_table(("n", "d", "`fisher.fit`", "Nanoseconds over nd² + d³"), _growth())

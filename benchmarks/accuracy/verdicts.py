"""How often ``diagnose`` is wrong, on the study's data sets and on hard ones.

The truth comes from the importance reference on the study's data, and from a chain of two million
steps on the hard data.
"""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from harness import SETTINGS, print_table, study_data, with_reference

import fisher
from fisher.algorithms.accuracy import MEAN_LIMIT, SD_LIMIT
from fisher.support.arrays import Array

METHODS = ("fisher", "fisher_taylor", "fisher_direct", "fisher_refined", "jj", "laplace", "ep")
# Name, data and the posterior's means and sds.
Case = tuple[str, Array, Array, Array, Array]


def study_cases() -> Iterator[Case]:
    for design, n in SETTINGS:
        for seed, data in enumerate(study_data(design, n)):
            exact = with_reference(*data, seed)
            yield f"n = {n}", *data, exact.mean, np.sqrt(np.diag(exact.cov))


def hard_cases() -> Iterator[Case]:
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, wide = rng.normal(size=(60, 3)), rng.normal(size=(60, 20))
        rare = np.column_stack([np.ones(1000), rng.normal(size=1000)])
        y = rng.logistic(size=60) < X[:, 0]
        for data in (
            (X, X[:, 0] > 0),
            (100 * X, X[:, 0] > 0),
            (X[:8], y[:8]),
            (X[:, [0, 0, 1]], y),
            (wide, rng.logistic(size=60) < wide.sum(axis=1) / 3),
            (wide[:10], y[:10]),
            (rare, np.arange(1000) < 3),
        ):
            chain = fisher.fit(*data, "mcmc", iterations=2_000_000, thin=1000, seed=seed + 1)
            yield "Hard", *data, chain.mean, chain.sd


def main() -> None:
    warnings.simplefilter("ignore", fisher.ConvergenceWarning)
    tallies: dict[str, Counter] = {}
    passed: Counter = Counter()
    for name, X, y, means, sds in (*study_cases(), *hard_cases()):
        for method in METHODS:
            post = fisher.fit(X, y, method)
            excess = max(
                np.abs((post.mean - means) / sds).max() / MEAN_LIMIT,
                np.abs(post.sd / sds - 1).max() / SD_LIMIT,
            )
            reliable = post.diagnose().reliable
            tally = tallies.setdefault(name, Counter(worst=0))
            tally[bool(excess <= 1), reliable] += 1
            tally["worst"] = max(tally["worst"], excess * reliable)
            passed[name, method] += reliable
    rows = [
        (
            name,
            f"{tally[True, False]} of {tally[True, False] + tally[True, True]}",
            f"{tally[False, True]} of {tally[False, True] + tally[False, False]}",
            f"{tally['worst']:.2f}",
            passed[name, "fisher"],
            passed[name, "jj"],
        )
        for name, tally in tallies.items()
    ]
    headings = "False alarms", "Misses", "Worst passed, over the limit", "`fisher` passes"
    print_table(("Data", *headings, "`jj` passes"), rows)

"""How often ``diagnose`` is wrong, on the study's data sets and on hard ones.

The truth comes from the importance reference on the study's data, and from a chain of two million
steps on the hard data.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import product

import numpy as np
from harness import PRIOR_VARIANCE, print_table

import fisher
from fisher.arrays import Array
from fisher.diagnosis import MEAN_LIMIT, SD_LIMIT
from fisher.models.building import build_model
from fisher.study import reference
from fisher.study.seeds import stream
from fisher.study.simulation import simulate

METHODS = ("fisher", "fisher_taylor", "fisher_direct", "fisher_refined", "jj", "laplace", "ep")
DESIGNS = {"isotropic": (3.0, 0.0), "ar1": (1.0, 0.8)}
# Name, data and the posterior's means and sds.
Case = tuple[str, Array, Array, Array, Array]


def study_cases() -> Iterator[Case]:
    for n, design, number in product((100, 200, 500), DESIGNS, range(1, 101)):
        seed = stream(2019, f"{design}-n{n}-d5", number, "data")
        X, y, _ = simulate(seed, n, 5, 1.0, *DESIGNS[design])
        exact = reference.fit(build_model(X, y, PRIOR_VARIANCE), number, tolerance=5e-4)
        yield f"n = {n}", X, y, exact.mean, np.linalg.norm(exact.root, axis=1)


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

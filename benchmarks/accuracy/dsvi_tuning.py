"""DSVI's distance from the optimum that it approaches, for each step size."""

from itertools import product

import numpy as np
from harness import print_table

import fisher
from fisher.study.jobs.simulation import simulate


def main() -> None:
    settings = product(range(10), (100, 500), ((3.0, 0.0), (1.0, 0.8)))
    data = [simulate(seed, n, 5, 1.0, *design)[:2] for seed, n, design in settings]
    optima = [fisher.fit(X, y) for X, y in data]
    rows = []
    for step_size in (0.01, 0.03, 0.1, 0.3, 1.0):
        gaps = []
        for seed, ((X, y), best) in enumerate(zip(data, optima, strict=True)):
            post = fisher.fit(X, y, "dsvi", seed=seed, step_size=step_size)
            gaps.append(
                [np.linalg.norm(post.mean - best.mean), np.linalg.norm(post.cov - best.cov)]
            )
        rows.append((step_size, *(f"{gap:.2g}" for gap in np.mean(gaps, axis=0))))
    print_table(("`step_size`", "Mean", "Covariance"), rows)

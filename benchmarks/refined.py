"""The time of ``fisher_refined`` over that of a chain, on each of the study's data sets."""

import gc
from functools import partial

import numpy as np
from harness import SETTINGS, duration, print_table, seconds, study_data

import fisher


def main() -> None:
    methods, rows = ("fisher_refined", "mcmc"), []
    for design, n in SETTINGS:
        data = study_data(design, n)
        for method in methods:
            fisher.fit(*data[0], method)
        gc.collect()  # Or whichever call comes first pays for sweeping up after the imports.
        times = [
            [seconds(partial(fisher.fit, X, y, method, seed=seed)) for method in methods]
            for seed, (X, y) in enumerate(data)
        ]
        refined, chain = np.mean(times, axis=0)
        rows.append((design, n, duration(refined), duration(chain), f"{refined / chain:.2f}"))
    print_table(("Design", "n", "`fisher_refined`", "Chain", "Ratio"), rows)

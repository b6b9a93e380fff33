"""The workflow on two cores: against the plain loop's chains alone, and at larger sizes."""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import plain_loop
from harness import (
    PRIOR_VARIANCE,
    SETTINGS,
    Comparison,
    duration,
    print_comparisons,
    run_process,
    seconds,
    study_data,
)

import fisher

SNAKEFILE = Path(__file__).absolute().parents[1] / "Snakefile"


def run_cold(*arguments: str) -> tuple[float, float, float]:
    """Seconds, the largest process's MB, and the results' MB; with an empty numba cache."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "snakemake", "-s", str(SNAKEFILE), "-c", "2", *arguments]
        variables = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/numba"}
        run = run_process(command, cwd=folder, env=variables)
        size = sum(file.stat().st_size for file in Path(folder, "results").rglob("*.*"))
    return run.seconds, run.memory, size / 1e6


def plain_chains() -> float:
    """Seconds for all 600, already compiled and tuned."""
    jobs = []
    for seed, (X, y) in enumerate(data for setting in SETTINGS for data in study_data(*setting)):
        mode = fisher.fit(X, y, "laplace")
        inputs = X, y.astype(float), PRIOR_VARIANCE, mode.mean, np.linalg.cholesky(mode.cov)
        jobs.append(partial(plain_loop.chain, *inputs, 100_000, np.random.default_rng(seed)))
    jobs[0]()
    with ThreadPoolExecutor(2) as pool:
        return seconds(lambda: list(pool.map(lambda job: len(job()), jobs)))


def main() -> None:
    plain = plain_chains()
    time, memory, size = run_cold()
    ours = f"{duration(time)}; largest process {memory:.0f} MB; results {size:.0f} MB"
    peer = f"The plain loop's 600 chains, {duration(plain)}"
    print_comparisons([Comparison("The default study, cold", ours, peer, plain / time)])

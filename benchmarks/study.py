"""The workflow on two cores: against an earlier commit and plain chains, and at larger sizes."""

import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import (
    PRIOR_VARIANCE,
    ROOT,
    SETTINGS,
    Process,
    checked_out,
    duration,
    print_table,
    run_process,
    seconds,
    study_data,
)
from peers import plain_loop

import fisher

# One in so many of the plain loop's chains is run, as all of one size take the same time.
_SAMPLE = 25


def run_cold(*arguments: str, source: Path = ROOT) -> tuple[Process, float]:
    """What it cost with an empty numba cache, and the results' MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "snakemake", "-s", str(source / "Snakefile"), "-c", "2"]
        variables = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTHONPATH": str(source / "src")}
        run = run_process([*command, *arguments], cwd=folder, env=os.environ | variables)
        size = sum(file.stat().st_size for file in Path(folder, "results").rglob("*.*"))
    return run, size / 1e6


def plain_chains() -> float:
    """Seconds for all 600, already compiled and tuned."""
    jobs = []
    for seed, (X, y) in enumerate(
        data for setting in SETTINGS for data in study_data(*setting)[::_SAMPLE]
    ):
        mode = fisher.fit(X, y, "laplace")
        inputs = X, y.astype(float), PRIOR_VARIANCE, mode.mean, np.linalg.cholesky(mode.cov)
        jobs.append(partial(plain_loop.chain, *inputs, 100_000, np.random.default_rng(seed)))
    jobs[0]()
    with ThreadPoolExecutor(2) as pool:
        return _SAMPLE * seconds(lambda: list(pool.map(lambda job: len(job()), jobs)))


def _runs(commit: str | None) -> Iterator[tuple[str, ...]]:
    def row(what: str, run: Process, size: float) -> tuple[str, ...]:
        times = map(duration, (run.seconds, run.cpu_seconds))
        ratio = f"{run.seconds / now.seconds:.2f}"
        return what, *times, f"{run.memory:.0f} MB", f"{size:.0f} MB", ratio

    now, size = run_cold()
    yield row("The default study, cold", now, size)
    if commit:
        with checked_out(commit) as copy:
            yield row(f"The same at {commit}", *run_cold(source=copy))
    plain = plain_chains()
    yield "The plain loop's 600 chains", duration(plain), "", "", "", f"{plain / now.seconds:.2f}"


def main(commit: str | None = None) -> None:
    print_table(("Work", "Time", "CPU time", "Largest process", "Results", "Ratio"), _runs(commit))


def _scaled_runs() -> Iterator[tuple[str, Process]]:
    one_setting = "--config", "sample_sizes=[100]", "designs=[ar1]"
    for count in (100, 1000):
        run, _ = run_cold(*one_setting, f"replicates={count}")
        yield f"{count:,} data sets, blocks of 100", run
    for count, block in ((16_667, 1000), (100_000, 5000)):
        run, _ = run_cold("-n", "--config", f"replicates={count}", f"block_size={block}")
        yield f"Dry run, 6 settings of {count:,} data sets, blocks of {block:,}", run


def scale() -> None:
    rows = ((what, duration(run.seconds), f"{run.memory:.0f} MB") for what, run in _scaled_runs())
    print_table(("Run", "Time", "Largest process"), rows)

"""Fits, and the compiling before the first, against the same calls at an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from harness import (
    ROOT,
    Comparison,
    checked_out,
    duration,
    large_data,
    paper_data,
    print_comparisons,
)
from models.real import MODELS, chosen

WORKS = {
    "`fisher.fit`, n = 200, d = 5": ("fisher", lambda: paper_data(0)),
    "`fisher.fit`, n = 10,000, d = 20": ("fisher", lambda: large_data(10**4, 20)),
    "`fisher.fit`, n = 1,000,000, d = 20": ("fisher", lambda: large_data(10**6, 20)),
    "`fisher.fit`, n = 10,000, d = 200": ("fisher", lambda: large_data(10**4, 200)),
    "`mcmc`, n = 200, d = 5": ("mcmc", lambda: paper_data(0)),
    "`mcmc`, n = 2,000, d = 20": ("mcmc", lambda: large_data(2000, 20)),
}
_ROUNDS = 12
# Answers each request with the CPU seconds of a fit. It uses nothing but the public interface.
_WORKER = """
import json, sys, time, warnings
import numpy as np, pandas as pd
import fisher
warnings.simplefilter("ignore")
for line in sys.stdin:
    file, keywords = json.loads(line)
    data = pd.read_pickle(file) if "formula" in keywords else list(np.load(file).values())
    count, start = 0, time.process_time()
    while (taken := time.process_time() - start) < 0.1:
        if "formula" in keywords:
            fisher.fit_formula(data=data, seed=count, **keywords).diagnose()
        else:
            fisher.fit(*data, **keywords)
        count += 1
    print(taken / count, flush=True)
"""


def _start(source: Path, **variables: str) -> subprocess.Popen:
    variables = os.environ | variables | {"PYTHONPATH": str(source / "src")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _WORKER], env=variables, text=True, **pipes)


def _ask(worker: subprocess.Popen, file: Path, keywords: dict[str, Any]) -> float:
    print(json.dumps([str(file), keywords]), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _compared(work: str, commit: str, ours: float, theirs: float) -> Comparison:
    return Comparison(work, duration(ours), f"{commit}, {duration(theirs)}", theirs / ours)


def _comparisons(commit: str, names: list[str]) -> Iterator[Comparison]:
    with checked_out(commit) as copy, _start(ROOT) as now, _start(copy) as then:

        def compare(work: str, file: Path, keywords: dict[str, Any], rounds: int) -> Comparison:
            times = [[_ask(each, file, keywords) for each in (now, then)] for _ in range(rounds)]
            return _compared(work, commit, *np.median(times[1:], axis=0))  # The first compiles.

        for work, (method, data) in ({} if names else WORKS).items():
            np.savez(copy / "data.npz", *data())
            yield compare(work, copy / "data.npz", {"method": method}, _ROUNDS)
        for name in chosen(names):
            (model := MODELS[name]).frame().to_pickle(copy / "data.pickle")
            keywords = {
                key: getattr(model, key) for key in ("formula", "family", "link", "weights")
            }
            yield compare(name, copy / "data.pickle", keywords, 4)


def compiling(commit: str = "HEAD") -> None:
    """With an empty cache: a first mixed model, and then one of each further family."""
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    a = 0.5 * (x := rng.normal(size=300)) + 0.7 * rng.normal(size=30)[g]
    responses = {
        "binomial": 1 * (rng.logistic(size=300) < a),
        "poisson": rng.poisson(np.exp(a)),
        "negative_binomial": rng.poisson(np.exp(a) * rng.gamma(2, 0.5, 300)),
        "gaussian": rng.normal(a),
    }

    def times(source: Path) -> list[float]:
        with (
            tempfile.TemporaryDirectory() as empty,
            _start(source, NUMBA_CACHE_DIR=empty) as worker,
        ):
            found, file = [], Path(empty, "data.pickle")
            for family, y in responses.items():
                pd.DataFrame({"y": y, "x": x, "g": g}).to_pickle(file)
                found.append(_ask(worker, file, {"formula": "y ~ x + (1 | g)", "family": family}))
            return found

    with checked_out(commit) as copy:
        ours, theirs = np.median([[times(ROOT), times(copy)] for _ in range(3)], axis=0)
    print_comparisons(map(_compared, responses, [commit] * 4, ours, theirs))


def main(commit: str = "HEAD", *names: str) -> None:
    """On arrays; or if any are named, on those real models."""
    print_comparisons(found := list(_comparisons(commit, list(names))))
    print(f"The geometric mean is {geometric_mean(each.ratio for each in found):.2f}.\n")

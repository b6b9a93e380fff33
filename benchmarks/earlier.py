"""The logistic fit and the chain, against the same calls at an earlier commit."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import (
    ROOT,
    Comparison,
    checked_out,
    duration,
    large_data,
    paper_data,
    print_comparisons,
)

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
import json, sys, time
import numpy as np
import fisher
for line in sys.stdin:
    file, method = json.loads(line)
    X, y = np.load(file).values()
    count, start = 0, time.process_time()
    while (taken := time.process_time() - start) < 0.1:
        fisher.fit(X, y, method)
        count += 1
    print(taken / count, flush=True)
"""


def _start(source: Path) -> subprocess.Popen:
    variables = os.environ | {"PYTHONPATH": str(source / "src")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _WORKER], env=variables, text=True, **pipes)


def _ask(worker: subprocess.Popen, file: Path, method: str) -> float:
    print(json.dumps([str(file), method]), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _comparisons(commit: str) -> Iterator[Comparison]:
    with checked_out(commit) as copy, _start(ROOT) as now, _start(copy) as then:
        file = copy / "data.npz"
        for work, (method, data) in WORKS.items():
            np.savez(file, *data())
            times = [[_ask(each, file, method) for each in (now, then)] for _ in range(_ROUNDS)]
            ours, theirs = np.median(times[1:], axis=0)  # The first round compiles.
            yield Comparison(work, duration(ours), f"{commit}, {duration(theirs)}", theirs / ours)


def main(commit: str = "HEAD") -> None:
    print_comparisons(_comparisons(commit))

"""Run the benchmarks, or those named, and print their tables. See docs/performance.md."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

# Each runs in a process of its own, pinned to this many cores.
CORES = {
    "warm": 1,
    "refined": 1,
    "large": 1,
    "cold": 1,
    "vectors": 1,
    "threads": 2,
    "study": 2,
    "scale": 2,
    "verdicts": 1,
    "dsvi_tuning": 1,
    "stochastic": 1,
    "corrected": 1,
    "families": 1,
    "binary": 1,
    "regressions": 1,
    "mixed": 1,
    "mixed_large": 1,
    "command": 1,
    "earlier": 1,
}
NEED_NEW_PYTHON = {
    "warm",
    "cold",
    "stochastic",
    "binary",
    "regressions",
    "mixed",
    "mixed_large",
    "command",
}
# The flag that each one's main() takes, if any.
FLAGS = {"earlier": "commit"} | dict.fromkeys(
    ("binary", "regressions", "mixed", "mixed_large", "command"), "reuse_times"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CORES))
    parser.add_argument(
        "--reuse-times",
        action="store_true",
        help="on real models, take the peers' CPU times from their last run on this machine",
    )
    parser.add_argument("--commit", default="HEAD", help="for 'earlier' to compare with")
    given = parser.parse_args()
    names = given.names or list(CORES)
    if unknown := [name for name in names if name not in CORES]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Choose from: {', '.join(CORES)}")
    if sys.version_info < (3, 12) and NEED_NEW_PYTHON & set(names):
        parser.error("the peers need Python 3.12 or later: add --python 3.13 to uv run")
    available = sorted(os.sched_getaffinity(0))
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in names:
        print(f"## {name}\n", flush=True)
        os.sched_setaffinity(0, available[-CORES[name] :])
        flag = repr(getattr(given, FLAGS[name])) if name in FLAGS else ""
        program = [sys.executable, "-c", f"import {name}; {name}.main({flag})"]
        subprocess.run(program, cwd=Path(__file__).parent, env=variables, check=True)


if __name__ == "__main__":
    main()

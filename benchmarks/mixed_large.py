"""Random effects at scale: InstEval against lme4, and one factor of up to 100,000 levels."""

import json
import resource
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from harness import duration, print_table, run_process
from peers.mixed_peers import has_r_package, r_seconds
from real_models import LARGE

import fisher

_ROWS_A_GROUP = 5
_HEADINGS = "Rung", "Reliable", "Time"


def _simulated(family: str, groups: int) -> pd.DataFrame:
    rng = np.random.default_rng(groups)
    g = rng.permutation(np.repeat(np.arange(groups), _ROWS_A_GROUP))
    x = rng.normal(size=len(g))
    a = 0.5 * x + rng.normal(size=groups)[g]
    responses = {
        "gaussian": rng.normal(a),
        "poisson": rng.poisson(np.exp(a)),
        "binomial": (rng.logistic(size=len(g)) < a).astype(int),
    }
    return pd.DataFrame({"y": responses[family], "x": x, "g": g})


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def _fit_here(name: str, groups: int) -> dict[str, Any]:
    """A fit to a few of the rows comes first, so that no loading is timed."""
    if name in LARGE:
        model = LARGE[name]
        formula, frame, family = model.formula, model.frame(), model.family
        few = frame.head(300)
    else:
        formula, frame, family = "y ~ x + (1 | g)", _simulated(name, groups), name
        few = _simulated(name, 100)
    fisher.fit_formula(formula, few, family=family).diagnose()
    before, started = _peak(), time.process_time()
    post = fisher.fit_formula(formula, frame, family=family)
    return {
        "reliable": bool(post.diagnose().reliable),
        "seconds": time.process_time() - started,
        "memory": _peak(),
        "growth": _peak() - before,
        "rung": post.method,
    }


def _fit(name: str, groups: int = 0) -> dict[str, Any]:
    """In a process of its own, whose peak memory is then the fit's."""
    return json.loads(run_process([sys.executable, __file__, name, str(groups)]).output)


def _cells(fit: dict[str, Any]) -> tuple[str, ...]:
    return f"`{fit['rung']}`", "yes" if fit["reliable"] else "**no**", duration(fit["seconds"])


def _real() -> Iterator[tuple[str, ...]]:
    for name in LARGE:
        fit, peer = _fit(name), ("not installed", "")
        if has_r_package("lme4"):
            theirs = r_seconds("lme4", name)
            peer = duration(theirs), f"{theirs / fit['seconds']:.2f}"
        yield name, *_cells(fit), f"{fit['memory']:.0f} MB", *peer


def _growth(families: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for family in families or ("gaussian", "poisson", "binomial"):
        for groups in (10**3, 10**4, 10**5):
            fit = _fit(family, groups)
            yield (
                family,
                f"{groups:,}",
                *_cells(fit),
                f"{1e6 * fit['seconds'] / groups:.0f}",
                f"{fit['growth']:.0f} MB",
            )


def many_levels() -> None:
    print_table(("Model", *_HEADINGS, "Peak memory", "lme4", "Ratio"), _real())


def many_groups(*families: str) -> None:
    headings = *_HEADINGS, "Microseconds a group", "Rise in peak memory"
    print_table(("Family", f"Groups of {_ROWS_A_GROUP} rows", *headings), _growth(families))


if __name__ == "__main__":
    print(json.dumps(_fit_here(sys.argv[1], int(sys.argv[2]))))

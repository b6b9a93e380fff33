"""``fisher-vi fit`` in a new process, with warm caches: on a long file, and with random effects."""

import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from harness import Comparison, duration, large_data, print_comparisons, run_process
from peer_design import peer_design
from real_models import MIXED
from references import cached

_STATSMODELS = """
import sys, pandas, statsmodels.formula.api as smf
print(smf.logit(sys.argv[2], pandas.read_csv(sys.argv[1])).fit(disp=False).summary())
"""
_BAMBI = """
import sys, bambi, pandas
file, formula, family, draws = sys.argv[1:]
model = bambi.Model(formula, pandas.read_csv(file), family=family)
settings = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
model.fit(int(draws), int(draws) // 2, inference_method="nutpie", **settings)
"""
# Our formula where the file's numbers stand for levels, then bambi's family and formula.
_SPELLINGS = {
    "epil": (None, "poisson", None),
    "cbpp": (
        "cbind(incidence, healthy) ~ C(period) + (1 | herd)",
        "binomial",
        "p(incidence, size) ~ C(period) + (1 | herd)",
    ),
    "ohio": (None, "bernoulli", None),
    "VerbAgg": (None, "bernoulli", None),
}


def _seconds(*arguments: str) -> float:
    """The median CPU time of three runs, after one that fills the caches."""
    times = [run_process([sys.executable, *arguments]).cpu_seconds for _ in range(4)]
    return statistics.median(times[1:])


def _ours(file: Path, formula: str, family: str = "binomial") -> float:
    return _seconds("-m", "fisher", "fit", str(file), "--formula", formula, "--family", family)


def _long_file(file: Path) -> Comparison:
    X, y = large_data(10**6, 11)
    frame = pd.DataFrame(X).add_prefix("x")
    formula = f"y ~ {' + '.join(frame.columns)}"
    frame.assign(y=y.astype(int)).to_csv(file, index=False, float_format="%.6f")
    ours, theirs = _ours(file, formula), _seconds("-c", _STATSMODELS, str(file), formula)
    peer = f"pandas and statsmodels' `logit`, {duration(theirs)}"
    return Comparison("A CSV file of 10⁶ rows and 12 columns", duration(ours), peer, theirs / ours)


def _mixed(file: Path, name: str, reuse_time: bool) -> Comparison:
    model, (formula, family, their_formula) = MIXED[name], _SPELLINGS[name]
    model.frame().to_csv(file, index=False)

    def bambi() -> float:
        program = [sys.executable, "-c", _BAMBI, str(file), their_formula or model.formula, family]
        run_process([*program, "20"])  # which fills its compiler's cache
        return run_process([*program, "1000"]).cpu_seconds

    ours = _ours(file, formula or model.formula, model.family)
    theirs = cached(f"{name}-bambi", peer_design(model), _BAMBI, bambi, refresh=not reuse_time)
    return Comparison(name, duration(ours), f"bambi with nutpie, {duration(theirs)}", theirs / ours)


def _comparisons(file: Path, reuse_times: bool) -> Iterator[Comparison]:
    yield _long_file(file)
    for name in _SPELLINGS:
        yield _mixed(file, name, reuse_times)


def main(reuse_times: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_comparisons(_comparisons(Path(folder, "data.csv"), reuse_times))

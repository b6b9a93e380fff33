"""New processes, imports included: a first fit, and ``fisher-vi fit`` beside other programs."""

import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from harness import Comparison, duration, large_data, print_comparisons, run_process
from models.real import MIXED
from peers.references import cached_time

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
X = rng.normal(size=(200, 5)) * 3**0.5
y = (rng.logistic(size=200) < X @ rng.normal(size=5)) * 1.0
"""
_OURS = "import fisher; fisher.fit(X, y)"
_SCIKIT_LEARN = """
from sklearn.linear_model import LogisticRegression
LogisticRegression(C=5.0, solver="newton-cholesky", fit_intercept=False).fit(X, y)
"""
_NUMPYRO = """
import jax, numpyro
from numpyro import distributions, infer
def model():
    theta = numpyro.sample("theta", distributions.Normal(0.0, 5**0.5).expand([5]).to_event(1))
    numpyro.sample("y", distributions.BernoulliLogits(X @ theta), obs=y)
guide = infer.autoguide.AutoMultivariateNormal(model)
svi = infer.SVI(model, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO())
jax.block_until_ready(svi.run(jax.random.key(0), 1000, progress_bar=False).params)
"""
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


def _cpu_seconds(*arguments: object, **variables: str) -> float:
    command = [sys.executable, *map(str, arguments)]
    return run_process(command, env=os.environ | variables).cpu_seconds


def _in_turn(*works: Callable[[], float]) -> list[float]:
    """The median of three runs of each, after one that fills the caches."""
    times = [[work() for work in works] for _ in range(4)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def _command(file: Path, formula: str, family: str = "binomial") -> Callable[[], float]:
    flags = "--formula", formula, "--family", family
    return partial(_cpu_seconds, "-m", "fisher", "fit", file, *flags)


def _comparison(work: str, ours: float, peer: str, theirs: float) -> Comparison:
    return Comparison(work, duration(ours), f"{peer}, {duration(theirs)}", theirs / ours)


def cold() -> None:
    fit, *peers = (partial(_cpu_seconds, "-c", _DATA + p) for p in (_OURS, _SCIKIT_LEARN, _NUMPYRO))

    def uncached() -> float:
        with tempfile.TemporaryDirectory() as empty:
            return fit(NUMBA_CACHE_DIR=empty)

    warm, empty, scikit, numpyro = _in_turn(fit, uncached, *peers)
    print_comparisons(
        [
            _comparison("New process to first fit, cache warm", warm, "scikit-learn", scikit),
            _comparison("The same, cache empty", empty, "NumPyro SVI", numpyro),
        ]
    )


def long_file() -> None:
    X, y = large_data(10**6, 11)
    frame = pd.DataFrame(X).add_prefix("x")
    formula = f"y ~ {' + '.join(frame.columns)}"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        frame.round(6).assign(y=y.astype(int)).to_csv(file, index=False)
        peer = partial(_cpu_seconds, "-c", _STATSMODELS, file, formula)
        ours, theirs = _in_turn(_command(file, formula), peer)
    work = "A CSV file of 10⁶ rows and 12 columns"
    print_comparisons([_comparison(work, ours, "pandas and statsmodels' `logit`", theirs)])


def against_bambi(*names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_comparisons(_mixed(Path(folder, "data.csv"), name) for name in names or _SPELLINGS)


def _mixed(file: Path, name: str) -> Comparison:
    model, (formula, family, their_formula) = MIXED[name], _SPELLINGS[name]
    model.frame().to_csv(file, index=False)

    def bambi() -> float:
        run = partial(_cpu_seconds, "-c", _BAMBI, file, their_formula or model.formula, family)
        run(20)  # which fills its compiler's cache
        return run(1000)

    (ours,) = _in_turn(_command(file, formula or model.formula, model.family))
    theirs = cached_time(name, "bambi", bambi)
    return _comparison(name, ours, "bambi with nutpie", theirs)

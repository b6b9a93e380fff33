"""From a new process to its first fit, imports and compilation included."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from harness import Comparison, duration, print_comparisons, side_by_side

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


def _run(program: str, **variables: str) -> None:
    subprocess.run([sys.executable, "-c", _DATA + program], env=os.environ | variables, check=True)


def _uncached() -> None:
    with tempfile.TemporaryDirectory() as empty:
        _run(_OURS, NUMBA_CACHE_DIR=empty)


def main() -> None:
    peers = partial(_run, _SCIKIT_LEARN), partial(_run, _NUMPYRO)
    warm, cold, scikit, numpyro = side_by_side(partial(_run, _OURS), _uncached, *peers, rounds=5)
    rows = [
        ("New process to first fit, cache warm", warm, "scikit-learn", scikit),
        ("The same, cache empty", cold, "NumPyro SVI", numpyro),
    ]
    print_comparisons(
        Comparison(work, duration(ours), f"{peer}, {duration(theirs)}", theirs / ours)
        for work, ours, peer, theirs in rows
    )

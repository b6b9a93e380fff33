"""R's packages and pylgm on the real models."""

import json
import math
import shutil
import signal
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import PRIOR_VARIANCE, timed
from models.real import MODELS

from peers.peer_design import PeerDesign, peer_design
from peers.references import cached_time

_PYLGM_PATIENCE = 20  # seconds


@cache
def has_r_package(package: str) -> bool:
    probe = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def r_seconds(package: str, name: str) -> float:
    model = MODELS[name]

    def run() -> float:
        frame = model.frame()
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(file := Path(folder, "data.csv"), index=False)
            given = package, file, model.formula, model.family, model.link or "logit"
            script = Path(__file__).with_name("mixed_models.R")
            factors = frame.select_dtypes("category").columns
            return float(subprocess.check_output(["Rscript", script, *given, *factors]))

    return cached_time(name, package, run)


def r_estimates(name: str) -> dict[str, Any]:
    """Of a model's ``in_r``: see point_estimates.R."""
    model = MODELS[name]

    def run() -> dict[str, Any]:
        frame, script = model.frame(), Path(__file__).with_name("point_estimates.R")
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(file := Path(folder, "data.csv"), index=False)
            given = file, model.formula.split(";")[0], model.in_r, *frame.select_dtypes("category")
            return json.loads(subprocess.check_output(["Rscript", script, *given]))

    return cached_time(name, "estimates", run)


def pylgm_fit(name: str) -> dict[str, Any] | None:
    """Seconds and the coefficients' means and sds, or why it failed; None if it lacks the model.

    It has no slopes and no probit link, and reports a precision where we report an sd.
    """
    design = peer_design(MODELS[name])
    if design.kind == "probit" or any(b.columns.names != ["Intercept"] for b in design.blocks):
        return None

    def run() -> dict[str, Any]:
        from pylgm.exceptions import PyLGMError

        signal.signal(signal.SIGALRM, _stop)
        signal.alarm(_PYLGM_PATIENCE)
        try:
            seconds, (mean, cov) = timed(lambda: _integrate(design), long=2.0)
        except PyLGMError as error:
            return {"failure": type(error).__name__}
        except _Stopped:
            return {"failure": f"not done in {_PYLGM_PATIENCE} s"}
        finally:
            signal.alarm(0)
        mean = design.unit * mean + design.centre * (np.arange(len(mean)) == 0)
        basis = design.fixed.to_original
        sds = design.unit * np.sqrt(np.diag(basis @ cov @ basis.T))
        return {"seconds": seconds, "mean": list(basis @ mean), "sd": list(sds)}

    return cached_time(name, "pylgm", run)


class _Stopped(BaseException):
    """No ``Exception``, which the library might take for a failed step and carry on."""


def _stop(*_: object) -> None:
    raise _Stopped


class _Exponential:
    def logpdf(self, value: float) -> float:
        return -value


def _integrate(design: PeerDesign) -> tuple[Any, Any]:
    """With our priors, and its skewness correction of the means."""
    import pylgm

    def precision(name: str) -> Any:
        prior = pylgm.PCPrecision(1.0, math.exp(-1))  # which makes the sd Exponential(1)
        return pylgm.Hyperparameter(name, 1.0, prior, upper=1e6)

    p, gaussian = len(design.fixed.names), design.kind == "gaussian"
    frame = pd.DataFrame(design.fixed.values.T).add_prefix("x")
    predictor = pylgm.Fixed(" + ".join(["0", *frame.columns]), 1 / PRIOR_VARIANCE)
    frame["y"] = (design.y - design.centre) / design.unit if gaussian else design.y
    frame["offset"], frame["trials"] = 0.0 if gaussian else design.centre, design.trials
    for at, block in enumerate(design.blocks):
        frame[f"g{at}"] = block.codes
        predictor += pylgm.IID(f"g{at}", f"g{at}", precision(f"precision{at}"))
    likelihood = {
        "gaussian": pylgm.Gaussian(pylgm.Hyperparameter("sigma", 0.5, _Exponential())),
        "logit": pylgm.Bernoulli() if design.trials is None else pylgm.Binomial("trials"),
        "poisson": pylgm.Poisson(),
        "negative_binomial": pylgm.NegativeBinomial(precision("size")),
    }[design.kind]
    result = pylgm.LGM("y", likelihood, predictor, offset="offset").fit(
        frame.dropna(axis=1),
        "exact_gaussian" if gaussian else "laplace",
        hyperparameters="integrate",
        latent_strategy="gaussian" if gaussian else "simplified_laplace",
    )
    return result.latent_marginals("fixed").mean, result.covariance[:p, :p]

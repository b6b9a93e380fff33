"""Whether to trust a fit, found without a chain."""

import math
from dataclasses import dataclass

import numpy as np

from fisher.algorithms.adaptation import integrate_adaptively
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.importance import Integral
from fisher.algorithms.pareto import USABLE_K, effective_size, pareto_k
from fisher.arrays import Array
from fisher.targets.logistic import Logistic

# A fit is reliable if every coefficient's mean and sd are this close, in posterior sds.
MEAN_LIMIT = 0.1
SD_LIMIT = 0.05
# The check aims for the first error, and gives no verdict above the second.
_CHECK_TOLERANCE, _CHECK_LIMIT = 0.005, 0.025
_HARMLESS_K = (
    "\nThe large Pareto k warns only against reweighting draws from this normal. "
    "The check used wider ones."
)


@dataclass(frozen=True)
class Diagnosis:
    """The first three numbers describe the normal with the fit's mean and covariance.

    The errors are those of the worst coefficient, in posterior sds. They and the evidence are NaN
    where importance sampling cannot estimate them.
    """

    pareto_k: float
    ess: float
    fisher_divergence: float
    mean_error: float
    sd_error: float
    log_evidence: float
    log_evidence_error: float
    reliable: bool
    advice: str

    def __str__(self) -> str:
        return (
            f"{self.advice}\n"
            f"Error of the worst mean {self.mean_error:.2g} sd, of the worst sd "
            f"{self.sd_error:.1%}; Pareto k {self.pareto_k:.2f}; effective sample size "
            f"{self.ess:.0f}; Fisher divergence {self.fisher_divergence:.3g}; "
            f"log evidence {self.log_evidence:.4f} ± {self.log_evidence_error:.2g}"
        ) + (_HARMLESS_K if self.reliable and self.pareto_k > USABLE_K else "")


def diagnose(
    model: Logistic, estimate: Estimate, seed: int | np.random.SeedSequence | None
) -> Diagnosis:
    # A stream apart from the one that a method makes of the same seed.
    rng = np.random.default_rng(seed).spawn(1)[0]
    # With so many rows the posterior is close to normal, and each draw is costly.
    draws = 4096 if model.X.size <= 2**22 else 1024
    normals = rng.standard_normal((draws, model.d))
    thetas = estimate.mean + normals @ estimate.root.T
    log_ratios = model.log_density(thetas) + 0.5 * (normals**2).sum(axis=1)
    limits = {"tolerance": _CHECK_TOLERANCE, "min_draws": draws, "max_draws": 16 * draws, "keep": 0}
    integral = integrate_adaptively(model, estimate.mean, estimate.root, rng, **limits)

    checked = integral.usable and integral.moments.error() <= _CHECK_LIMIT
    mean_error, sd_error = (
        _errors(model, estimate, integral) if checked else _own_errors(model, estimate)
    )
    log_evidence, log_evidence_error = integral.evidence() if checked else (math.nan, math.nan)
    reliable = not estimate.failure and mean_error <= MEAN_LIMIT and sd_error <= SD_LIMIT
    return Diagnosis(
        pareto_k=pareto_k(log_ratios),
        ess=effective_size(log_ratios),
        fisher_divergence=_divergence(model, estimate, normals[: draws // 4], thetas[: draws // 4]),
        mean_error=mean_error,
        sd_error=sd_error,
        log_evidence=log_evidence,
        log_evidence_error=log_evidence_error,
        reliable=reliable,
        advice=_advice(estimate, reliable, mean_error, sd_error),
    )


def _sds(model: Logistic, root: Array) -> Array:
    return np.linalg.norm(model.reported(root.T), axis=0)


def _errors(model: Logistic, estimate: Estimate, integral: Integral) -> tuple[float, float]:
    assert integral.cov_root is not None
    sds = _sds(model, integral.cov_root)
    mean_errors = model.reported(estimate.mean - integral.mean) / sds
    sd_errors = _sds(model, estimate.root) / sds - 1
    return float(np.abs(mean_errors).max()), float(np.abs(sd_errors).max())


def _own_errors(model: Logistic, estimate: Estimate) -> tuple[float, float]:
    """Twice the Monte Carlo errors of a chain, which needs no importance sampler to check it."""
    if "rhat" not in estimate.info or estimate.failure:
        return math.nan, math.nan
    sds = _sds(model, estimate.root)
    mean_errors, variance_errors = estimate.info["mean_se"], np.diag(estimate.info["cov_se"])
    return float((2 * mean_errors / sds).max()), float((variance_errors / sds**2).max())


def _divergence(model: Logistic, estimate: Estimate, normals: Array, thetas: Array) -> float:
    gaps = model.score(thetas).T + np.linalg.solve(estimate.root.T, normals.T)
    if model.metric is not None:
        gaps = np.linalg.solve(model.metric.T, gaps)
    return float((gaps**2).sum(axis=0).mean())


def _advice(estimate: Estimate, reliable: bool, mean_error: float, sd_error: float) -> str:
    if reliable:
        return (
            f"Reliable: every mean is within {MEAN_LIMIT} posterior sd of the exact one, "
            f"and every sd within {SD_LIMIT:.0%}."
        )
    if "rhat" in estimate.info:
        remedy = "raise the chain's iterations"
    elif estimate.draws is not None or math.isnan(mean_error):
        remedy = "use the method 'mcmc'"
    else:
        remedy = "use the method 'fisher_refined'"
    if estimate.failure:
        return f"Not reliable: the fit did not converge, as {estimate.failure}; {remedy}."
    if math.isnan(mean_error):
        return f"Not reliable: the posterior is too far from normal to be checked; {remedy}."
    return (
        f"Not reliable: means are off by up to {mean_error:.2f} posterior sd, "
        f"and sds by up to {sd_error:.0%}; {remedy}."
    )

"""Whether to trust a fit, found without a chain wherever the target has a density."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fisher.algorithms import accuracy
from fisher.algorithms.accuracy import INTERVAL_LIMIT, LIMITS, MEAN_LIMIT, SD_LIMIT, Figures
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.importance import quasi_random
from fisher.algorithms.importance.adaptation import integrate_adaptively
from fisher.algorithms.importance.quasi_random import Integral
from fisher.algorithms.mcmc import sampling
from fisher.algorithms.pareto import USABLE_K, effective_size, pareto_k
from fisher.support.arrays import Array, Indices
from fisher.support.escaping import printable
from fisher.targets.target import Target, Whitened

# A fit passes only if, allowing for the check's own noise, it is surely within so many limits.
MARGIN = 1.2
# The check aims for the first error, and gives no verdict above the second.
_CHECK_TOLERANCE, _CHECK_LIMIT = 0.005, 0.025
# The standard error that it aims for where it must run chains.
_CHAIN_TOLERANCE = 0.01
# It starts with these draws, or as many as this work allows, and doubles them as it needs to.
_USUAL, _THRIFTY = (4096, 2**32), (512, 2**25)
_MOST_NAMED = 5
_HARMLESS_K = (
    "\nThe large Pareto k warns only against reweighting draws from this normal. "
    "The verdict does not rest on such draws."
)


@dataclass(frozen=True)
class Diagnosis:
    """The first three numbers describe the normal with the fit's mean and covariance.

    ``ess`` is out of 4,096 draws, though fewer may have been used to estimate it.

    The errors are those of the worst mean, sd and end of a 95% interval, in posterior sds. For a
    sampler they are bounds on its Monte Carlo error. What could not be estimated is NaN.

    ``unreliable`` names the terms that fail the limits: all of them, if the check broke down.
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
    interval_error: float = math.nan
    unreliable: tuple[str, ...] = ()

    def __str__(self) -> str:
        figures: list[tuple[Any, ...]] = [
            ("error of the worst mean {:.2g} sd", self.mean_error),
            ("of the worst sd {:.2g}%", 100 * self.sd_error),
            ("of the worst end of a 95% interval {:.2g} sd", self.interval_error),
            ("Pareto k {:.2f}", self.pareto_k),
            ("effective sample size {:.0f}", self.ess),
            ("Fisher divergence {:.3g}", self.fisher_divergence),
            ("log evidence {:.4f} ± {:.2g}", self.log_evidence, self.log_evidence_error),
        ]
        line = "; ".join(text.format(*x) for text, *x in figures if math.isfinite(sum(x)))
        line = line.replace("; of the", ", of the")
        harmless = _HARMLESS_K if self.reliable and self.pareto_k > USABLE_K else ""
        return f"{self.advice}\n{line[:1].upper()}{line[1:]}{harmless}".strip()


class Check:
    """The random numbers and the sizes of one check."""

    def __init__(self, target: Target, seed: Any, thrifty: bool = False) -> None:
        self.target = target
        # A stream apart from the one that a method makes of the same seed.
        self.rng = np.random.default_rng(seed).spawn(1)[0]
        # With very many rows the posterior is close to normal, and each draw is costly.
        most, work = _THRIFTY if thrifty or target.frugal else _USUAL
        affordable = most if target.frugal else min(most, int(work / target.cost))
        self.draws = quasi_random.power_of_two(
            min(max(target.fewest_draws, 8 * target.d, affordable), _USUAL[0])
        )
        self.sparing = thrifty or self.draws < _USUAL[0]
        described = min(self.draws // 4, 128) if self.sparing else self.draws
        self._normals = self.rng.standard_normal((described, target.d))

    def sizes(self, most: int = 2**16) -> dict[str, Any]:
        """For ``quasi_random.integrate``. All draws are kept."""
        most = max(self.draws, min(most, 2**24 // self.target.d))
        return {"min_draws": self.draws, "max_draws": most, "keep": most}

    def verdict(
        self,
        estimate: Estimate,
        errors: Array,
        sure: bool,
        integral: Integral | None,
        failing: Indices | None = None,
    ) -> Diagnosis:
        """The ``errors`` are those of the worst mean, sd and end. ``failing`` None blames all."""
        errors = np.where(np.isfinite(errors), errors, math.nan)
        reliable = bool(sure and not estimate.failure and (errors <= LIMITS)[:2].all())
        evidence = integral.evidence() if integral and informative(integral) else (math.nan,) * 2
        described = self._describe(estimate, integral.frame) if integral else (math.nan,) * 3
        mean, sd, interval = errors.tolist()
        advice = _advice(estimate, reliable, mean, sd, interval)
        unreliable: tuple[str, ...] = ()
        if not reliable:
            count = len(self.target.reported(estimate.mean))
            failing = estimate.failing if estimate.failure else failing
            columns = range(count) if failing is None or not len(failing) else failing.tolist()
            unreliable = tuple(map(self.target.term, columns))
            if len(unreliable) < count:
                advice = f"{advice} {_only(unreliable)}"
        return Diagnosis(*described, mean, sd, *evidence, reliable, advice, interval, unreliable)

    def _describe(self, estimate: Estimate, frame: Whitened | None) -> tuple[float, float, float]:
        """Pareto k, the effective size and the Fisher divergence of the estimate's normal."""
        target, normals = self.target, self._normals
        thetas, quarter = estimate.mean + normals @ estimate.root.T, len(normals) // 4
        frame = frame or Whitened(target, np.zeros(target.d), np.eye(target.d))
        whitener = np.linalg.inv(frame.root)
        z = whitener @ (thetas - frame.centre).T
        densities, scores = frame.log_density(z), np.full((target.d, quarter), math.nan)
        if target.has_score:
            scores = whitener.T @ frame(z[:, :quarter], density=False)[1]
        log_ratios = quasi_random.floored(densities) + 0.5 * (normals**2).sum(axis=1)
        gaps = scores + np.linalg.inv(estimate.root).T @ normals[:quarter].T
        if target.metric is not None:
            gaps = np.linalg.inv(target.metric).T @ gaps
        ess = effective_size(log_ratios) * _USUAL[0] / len(normals)
        return pareto_k(log_ratios), ess, float((gaps**2).sum(axis=0).mean())


def informative(integral: Integral) -> bool:
    return integral.usable and integral.moments.error() <= _CHECK_LIMIT


def surely_within(figures: Figures, claimed: Array) -> Array:
    """Whether the means are, the sds, and the ends."""
    return (figures.gaps(claimed) <= LIMITS) & (figures.bounds(claimed) <= MARGIN * LIMITS)


def _failing(figures: Figures, claimed: Array) -> Indices:
    limits = np.array([MEAN_LIMIT, SD_LIMIT, math.inf])
    return np.union1d(figures.beyond(limits, claimed), figures.failing(MARGIN * limits, claimed))


def _only(terms: tuple[str, ...]) -> str:
    more = f" and {len(terms) - _MOST_NAMED} more" if len(terms) > _MOST_NAMED else ""
    named = ", ".join(map(printable, terms[:_MOST_NAMED]))
    return f"This concerns only {named}{more}; the other terms are within the limits."


def diagnose(target: Target, estimate: Estimate, seed: Any) -> Diagnosis:
    check = Check(target, seed)
    around = target, *target.proposal(estimate.mean, estimate.root), check.rng
    if estimate.errors is not None:
        # A sampler that knows its errors needs no check, and the draws only describe its normal.
        integral = quasi_random.integrate(*around, **check.sizes(0)) if target.has_density else None
        return check.verdict(estimate, estimate.errors, True, integral)
    claimed = accuracy.claims(target, estimate)
    if not target.has_density:
        errors, sure, failing = _by_chains(check, estimate, claimed)
        return check.verdict(estimate, errors, sure, None, failing)

    def enough(integral: Integral) -> bool:
        if integral.moments.error() > (_CHECK_LIMIT if check.sparing else _CHECK_TOLERANCE):
            return False
        if check.sparing and not integral.usable:
            return False
        figures = integral.figures
        failed = (figures.gaps(claimed) - figures.bounds())[:2] > LIMITS[:2] / MARGIN
        return bool(failed.any() or surely_within(integral.figures, claimed)[:2].all())

    integral = integrate_adaptively(*around, enough=enough, **check.sizes())
    errors, sure, failing = np.full(3, math.nan), True, None
    if informative(integral):
        errors, sure = (
            integral.figures.gaps(claimed),
            all(surely_within(integral.figures, claimed)[:2]),
        )
        failing = None if sure else _failing(integral.figures, claimed)
    elif estimate.draws and estimate.draws().chains and not estimate.failure:
        errors = accuracy.summarise(target.reported(estimate.draws().points)).bounds()
    return check.verdict(estimate, errors, sure, integral, failing)


def _by_chains(
    check: Check, estimate: Estimate, claimed: Array
) -> tuple[Array, bool, Indices | None]:
    """The errors, and whether they are surely small, where latent variables rule out weighing."""
    target = check.target
    budget = sampling.usual_budget(target)
    sampled = sampling.sample(target, estimate, check.rng, budget, _CHAIN_TOLERANCE)
    if sampled is None or sampled.draws is None or sampled.failure:
        return np.full(3, math.nan), False, None
    figures = accuracy.summarise(target.reported(sampled.draws().points))
    sure = bool(surely_within(figures, claimed)[:2].all())
    return figures.gaps(claimed), sure, _failing(figures, claimed)


def _advice(estimate: Estimate, reliable: bool, mean: float, sd: float, interval: float) -> str:
    if reliable:
        skewed = (
            f" But an end of a 95% interval may be off by {interval:.3g} sd; "
            "for right ones use the method 'auto'."
        )
        return (
            f"Reliable: every mean is within {MEAN_LIMIT} posterior sd of the exact one, "
            f"and every sd within {SD_LIMIT:.0%}."
        ) + (skewed if interval > INTERVAL_LIMIT else "")
    sampled = estimate.errors is not None
    if estimate.failure and (estimate.rung or sampled):
        # These go as far as any method can, and their failures name the cure.
        return f"Not reliable: {estimate.failure}."
    are = "may be" if sampled else "are"
    excesses = [
        *[f"means {are} off by up to {mean:.3g} posterior sd"] * (mean > MEAN_LIMIT),
        *[f"sds {are} off by up to {sd:.1%}"] * (sd > SD_LIMIT),
    ]
    if estimate.failure:
        cause = f"the fit did not converge, as {estimate.failure}"
    elif math.isnan(mean + sd):
        cause = "the posterior is too far from normal to be checked"
    else:
        cause = (
            ", and ".join(excesses) or "the errors are too near the limits for the check to tell"
        )
    return f"Not reliable: {cause}; use the method 'auto'."

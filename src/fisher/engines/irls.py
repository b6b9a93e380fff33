"""Damped IRLS for a normal approximation to a logistic posterior.

For a normal family the paper's step ψ ← ρ M⁻¹v + (1 − ρ) ψ is

    Ω ← ρ E_q[−∇² log π] + (1 − ρ) Ω,    μ ← μ + ρ Ω⁻¹ E_q[∇ log π].

The rule for the two expectations decides the method. Each rule has an objective that this step
ascends: the evidence lower bound with the same rule, or the log density for AT_MEAN.
"""

import math

import numpy as np

from fisher import progress
from fisher.engines.estimate import Estimate
from fisher.kernels import step
from fisher.kernels.expectations import AT_MEAN
from fisher.kernels.sweep import FACTOR, MEAN, VECTORS, new_iterates
from fisher.models.logistic import LogisticModel
from fisher.models.sweeping import make_sweep

_SMALLEST_RHO = 1e-12
# A step may lower the objective, but not below its worst over this many iterations.
_MEMORY = 8


def solve(
    model: LogisticModel,
    rule: int,
    rho: float | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
    threads: int = 1,
) -> Estimate:
    """Iterate until the undamped step is shorter than ``tolerance`` posterior sds.

    With ``rho`` None it adapts: a secant rule sets it, and it is cut if the objective falls.
    """
    sweep = make_sweep(model, threads)
    prior_mean, prior_precision = model.prior_mean, 1.0 / model.prior_variance
    constant = model.filling_correction + 0.5 * model.d * (1.0 + math.log(prior_precision))
    current, trial = new_iterates(2, model.d)

    # The start is one Newton step from zero, where the curvature is largest: q begins too narrow,
    # which is the safe side.
    current[FACTOR].flat[: model.d**2 : model.d + 1] = 1.0
    sweep(AT_MEAN, current)
    step.assess(current, current, prior_mean, prior_precision)
    damping, previous_square = 1.0, 0.0
    objectives: list[float] = []
    floor = -math.inf
    failure = f"it was still moving after {max_iterations} iterations"

    for iteration in range(1, max_iterations + 1):
        progress.report("IRLS steps", iteration)
        objective = square = math.nan
        if step.move(current, damping, trial):
            value = sweep(rule, trial)
            centre, spread, entropy, square, overlap = step.assess(
                trial, current, prior_mean, prior_precision
            )
            objective = value + centre + (0.0 if rule == AT_MEAN else spread + entropy + constant)
        if not (objective >= floor and square < math.inf):
            damping *= 0.25
            if rho is None and damping > _SMALLEST_RHO:
                continue
            failure = "it diverged" if rho else "no step improved it"
            break
        current, trial = trial, current
        objectives.append(objective)
        if square < tolerance * tolerance:
            failure = None
            if step.move(current, damping, trial):
                current = trial
            break
        if rho is None:
            worst = min(objectives[-_MEMORY:])
            floor = worst - 1e-7 * (1.0 + abs(worst))
            if iteration > 1:
                damping = _secant_damping(damping, previous_square, overlap, square)
            previous_square = square
        else:
            damping = rho
    root = current[FACTOR, : model.d].T.copy()
    info = {"objective": np.array(objectives)}
    return Estimate(current[VECTORS, MEAN].copy(), root, iteration, failure, info=info)


def _secant_damping(damping: float, before: float, overlap: float, after: float) -> float:
    """The ρ that would have left the least residual, from the last two (Barzilai and Borwein)."""
    gain, change = before - overlap, before - 2.0 * overlap + after
    best = damping * gain / change if gain > 0.0 and change > 0.0 else 2.0 * damping
    return min(1.0, max(best, 0.1 * damping))

"""Normal approximations from a target's values at points: the best in KL, the score-based one, and
Laplace's.
"""

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from fisher.algorithms.estimate import Estimate
from fisher.algorithms.variational.black_box import adaptive_cubature, cubature
from fisher.algorithms.variational.black_box.fixed_point import iterate
from fisher.algorithms.variational.black_box.normal_steps import NormalDensity
from fisher.algorithms.variational.black_box.score import NonFiniteScoreError, ScoreAt
from fisher.algorithms.variational.black_box.variational_density import VariationalDensity
from fisher.families import Normal
from fisher.support.arrays import Array
from fisher.support.optimise.line_searches import Objective
from fisher.support.optimise.newton import SPARING, NotFinite, Optimiser, Peak, log_volume
from fisher.targets.exemptions import Candidate
from fisher.targets.protocols import Target

# The work, in floating-point operations, beyond which a step gets no more points.
_LARGEST_STEP_COST = 2e9
# A larger share of impossible points means that q has gone too far.
_MOST_IMPOSSIBLE = 0.25
# Moves of a point, as shares of it, and a change that they give no true log density.
_NUDGES, _MOST_ROUNDING = 1e-14 * np.arange(4), 0.1
_NO_START = "the log density is not finite at its start"


def fit_normal(
    target: Target,
    rng: np.random.Generator,
    rho: float | None,
    tolerance: float,
    max_iterations: int,
) -> Estimate:
    """IRLS until a step on fresh points is short, or points grow too costly.

    A ``tolerance`` below what the points can resolve is raised to that.
    """
    mean, root = target.start()
    # The searches go too far on purpose, and look for the NaN or infinity that says so.
    with np.errstate(all="ignore"):
        if not target.starts_at_mode:
            if (peak := _climb(target)) is None:
                return Estimate(mean, root, 0, _NO_START)
            _, mean, root = best_start(target, peak, rng)
        fewest = adaptive_cubature.fewest(target.d)
        accuracy = max(tolerance, target.effort.point_fit_accuracy)
        affordable = max(
            target.effort.point_fit_growth * fewest, int(_LARGEST_STEP_COST / target.cost)
        )
        most = max(min(affordable, 8192), 2 * fewest)
        return fit_from(target, mean, root, rng, accuracy, most, max_iterations, rho)


def fit_from(
    target: Target,
    mean: Array,
    root: Array,
    rng: np.random.Generator,
    accuracy: float,
    most_points: int,
    max_iterations: int,
    rho: float | None = None,
) -> Estimate:
    bounds = [-math.inf]

    def step_on(q: VariationalDensity, rule: cubature.Cubature) -> Array:
        assert isinstance(q, NormalDensity)
        densities, score = evaluate(target, q, rule)
        bounds.append(_elbo(densities, q.root, rule))
        return q.irls_step(rule, score)

    first = _normal(mean, root)
    q, trace, _, failure, _ = adaptive_cubature.solve(
        first, step_on, rng, accuracy, most_points, max_iterations, rho
    )
    assert isinstance(q, NormalDensity)
    return Estimate(q.mean, q.root, len(trace), failure, info={"elbo": bounds[-1]})


def match_scores(
    target: Target, start: Estimate, rule: cubature.Cubature, tolerance: float, max_iterations: int
) -> Estimate:
    """The normal at the score-based divergence's fixed point, on one cubature rule."""

    def step_at(q: VariationalDensity) -> Array:
        assert isinstance(q, NormalDensity)
        # Densities cost time, and are needed only to find impossible points.
        score = target.score if target.full_support else evaluate(target, q, rule)[1]
        return q.score_based_step(rule, score)

    try:
        with np.errstate(all="ignore"):
            outcome = iterate(
                _normal(start.mean, start.root), step_at, None, tolerance, max_iterations
            )
    except NonFiniteScoreError as problem:
        return Estimate(start.mean, start.root, 0, str(problem))
    assert isinstance(outcome.q, NormalDensity)
    return Estimate(outcome.q.mean, outcome.q.root, len(outcome.trace), outcome.failure)


def objective_of(target: Target) -> Objective:
    def objective(points: Array, with_gradients: bool) -> tuple[Array, Array]:
        if not with_gradients:
            return target.log_density(points.T), points
        densities, scores = target.density_and_score(points.T)
        return densities, scores.T

    return objective


def _climb(target: Target) -> Peak | None:
    """The peak that a climb from the target's start reaches. None if the start is impossible."""
    with suppress(NotFinite):
        return Optimiser(objective_of(target), *target.start(), SPARING).maximise()
    return None


def fit_laplace(target: Target, tolerance: float, max_iterations: int) -> Estimate:
    """Laplace's approximation, by Newton's steps.

    The curvature is by differences of the score, whose rounding may end the steps early.
    """
    with np.errstate(all="ignore"):
        if (peak := _climb(target)) is None:
            return Estimate(*target.start(), 0, _NO_START)
        newton = Optimiser(objective_of(target), peak.point, peak.root, SPARING)
        length, steps = math.inf, 0
        while peak.converged and steps < max_iterations and length > tolerance:
            before, length = length, newton.polish()
            steps += 1
            if length >= before:
                break
    failure = None
    if not length < math.inf:
        failure = "it found no smooth peak of the log density"
    elif length > tolerance and (length > 1e-3 or steps == max_iterations):
        failure = f"it was still moving by {length:.2g} sds after {steps} iterations"
    return Estimate(newton.point, newton.root, steps, failure)


def _normal(mean: Array, root: Array) -> NormalDensity:
    return NormalDensity(Normal(len(mean)), mean, root)


def evaluate(target: Target, q: NormalDensity, rule: cubature.Cubature) -> tuple[Array, ScoreAt]:
    """The log densities at q's nodes, and a score that serves those nodes alone.

    A few impossible points, as beyond a constraint, get q's own score and so pull no way.
    """
    densities, scores = target.density_and_score(q.points(rule.nodes))
    impossible = ~np.isfinite(densities)
    if impossible.any():
        if (share := rule.weights @ impossible) > _MOST_IMPOSSIBLE:
            raise NonFiniteScoreError(f"the log density is not finite on {share:.0%} of the fit")
        scores[impossible] = q.own_score(rule.nodes[impossible])
    return densities, lambda _: scores


def best_start(target: Target, peak: Peak, rng: np.random.Generator) -> Candidate:
    """The normal to start a fit from: Laplace's if its ELBO is good, or else the best by ELBO along
    the optimiser's path.
    """
    half = rng.standard_normal((8, target.d))
    rule = cubature.Cubature(np.vstack([half, -half]), np.full(16, 1 / 16))

    def judged(mean: Array, root: Array) -> Candidate:
        densities = target.log_density(mean + rule.nodes @ root.T)
        return Candidate(_elbo(densities, root, rule), mean, root)

    def narrowed(best: Candidate) -> Candidate:
        for _ in range(12):
            narrower = judged(best.mean, 0.3 * best.root)
            if narrower.elbo <= best.elbo > -math.inf:
                break
            best = narrower
        return best

    laplace = judged(peak.point, peak.root)
    if peak.converged and laplace.elbo > peak.log_mass - 1.0 - 0.1 * target.d:
        return laplace
    tried = [laplace, judged(*target.start()), *(judged(*normal) for normal in peak.path)]
    tried.sort(key=lambda candidate: -candidate.elbo)
    sound = (each for each in tried if not _is_rounding(target, each))
    best = list(islice(sound, 3)) or tried[:3]
    return max(map(narrowed, best), key=lambda candidate: candidate.elbo)


def _is_rounding(target: Target, normal: Candidate) -> bool:
    """Whether rounding swamps the log density at this normal's mean.

    A climb into a funnel's neck can end where huge terms fail to cancel, as a beta's do at a
    concentration of 10¹⁶. It then seems far higher than any true peak.
    """
    heights = target.log_density(normal.mean * (1.0 + _NUDGES[:, None]))
    return not np.ptp(heights) + np.spacing(abs(heights[0])) < _MOST_ROUNDING


def _elbo(densities: Array, root: Array, rule: cubature.Cubature) -> float:
    """The ELBO of the normal truncated to where the density is positive; −∞ if that cuts off
    much.
    """
    possible = np.isfinite(densities)
    share = rule.weights @ possible
    if share < 1.0 - _MOST_IMPOSSIBLE:
        return -math.inf
    ratios = (densities + 0.5 * (rule.nodes**2).sum(axis=1))[possible]
    bound = rule.weights[possible] @ ratios / share + math.log(share) + log_volume(root)
    return float(bound) if np.isfinite(bound) else -math.inf

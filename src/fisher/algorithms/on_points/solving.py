"""One fit from start to verdict."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fisher.algorithms.on_points import propriety, rules, stochastic
from fisher.algorithms.on_points.iteration import distance_left, iterate
from fisher.algorithms.on_points.member import Member, Outcome
from fisher.algorithms.on_points.normal import DiagonalMember
from fisher.algorithms.on_points.score import NonFiniteScoreError, Score
from fisher.algorithms.on_points.start import find_start, given_start, has_closed_form
from fisher.families import Family

# The most, in sds, by which a fit that counts as converged may be uncertain.
_LARGEST_ERROR = 0.05


class Options(NamedTuple):
    """None leaves the choice to the method."""

    expectation: str | None
    points: int | None
    rho: float | None
    tolerance: float | None
    max_iterations: int | None


def solve(
    score: Score,
    family: Family,
    method: str,
    start: Any,
    rng: np.random.Generator,
    options: Options,
) -> Outcome:
    d = len(family.moments(family.start())[0])
    name = options.expectation or rules.automatic(d)
    if method == "stochastic":
        rule = rules.sobol_rule(d, 8 * d if has_closed_form(family) else max(256, 32 * d), rng)
    else:
        rule = rules.make_rule(name, d, options.points, rng)
    q = find_start(family, score, rule) if start is None else given_start(family, start, rule)
    if method == "stochastic":
        draws, steps = options.points or 8, options.max_iterations or 1000
        tolerance = options.tolerance or _LARGEST_ERROR
        outcome = stochastic.solve(q, score, rule, rng, draws, steps, options.rho, tolerance)
    else:
        second = rules.make_rule(name, d, options.points, rng, second=True)
        outcome = _deterministic(q, score, method == "direct", rule, second, options, rng)
    if outcome.failure is None:
        return outcome._replace(failure=propriety.doubt(outcome.q, family, score, rng))
    return outcome


def _deterministic(
    q: Member,
    score: Score,
    direct: bool,
    rule: rules.Rule,
    second: rules.Rule,
    options: Options,
    rng: np.random.Generator,
) -> Outcome:
    limits = options.tolerance or 1e-6, options.max_iterations or 500
    rho = None if direct else options.rho

    def settle(start: Member) -> Outcome:
        return iterate(start, lambda q: q.irls_step(rule, score), rho, *limits)

    outcome = settle(_with_newton(q, not rho))
    if outcome.failure:
        return outcome
    if doubt := propriety.wanders(outcome.q, settle, limits[0], rng):
        return outcome._replace(failure=doubt)
    # Where F is zero the IRLS fit is its minimum, and F's slope is nothing but rounding error.
    direct = direct and _misfit(outcome.q, rule, score) > limits[0]
    if direct:
        outcome = iterate(
            outcome.q, lambda q: q.direct_step(rule, score), options.rho, *limits, True
        )
        if outcome.failure:
            return outcome
    # The iteration has solved the rule's problem. Other nodes show whether that is the true one.
    try:
        error = distance_left(
            _with_newton(outcome.q, True),
            lambda q: (q.direct_step if direct else q.irls_step)(second, score),
        )
    except NonFiniteScoreError as problem:
        return outcome._replace(error=np.inf, failure=str(problem))
    failure = f"a check on other nodes moves it by {error:.2g} sds: raise points"
    return outcome._replace(error=error, failure=None if error <= _LARGEST_ERROR else failure)


def _with_newton(q: Member, newton: bool) -> Member:
    return replace(q, newton=newton) if isinstance(q, DiagonalMember) else q


def _misfit(q: Member, rule: rules.Rule, score: Score) -> float:
    """The worst coordinate's error in the score, as a share of q's own score."""
    own = q.own_score(rule.nodes)
    errors = score(q.points(rule.nodes)) - own
    return float(np.sqrt((rule.weights @ errors**2 / (rule.weights @ own**2)).max()))

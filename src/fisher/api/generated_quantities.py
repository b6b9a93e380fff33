"""Many generated quantities, worked out after the fit on some thousands of its draws."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from fisher.adapters.definition import Definition
from fisher.algorithms import findings as found
from fisher.algorithms import monte_carlo_error
from fisher.algorithms.estimate import Draws, Estimate
from fisher.algorithms.monte_carlo_error import Figures, WeightedDraws
from fisher.results.answer import Answer
from fisher.results.draws.rounds import rounds_of_points
from fisher.results.resampling import thinned
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.support.thresholds import LIMITS
from fisher.targets.own_model import OwnModel
from fisher.targets.protocols import weighted_moments
from fisher.verdict import wording
from fisher.verdict.guards.far_mass import FarMass
from fisher.verdict.ladder import of_single_terms

# Draws are taken so many at a time, about what NUTS keeps by default, and at most so many times.
_BATCH, _MOST_BATCHES = 4096, 3


def add_generated(target: OwnModel, estimate: Estimate, whole: Definition) -> Estimate:
    """Make the target report all that the ``whole`` model does, and extend the estimate to that.

    The terms that were fitted keep their figures. The new ones are held to the same limits.
    """
    fitted, known = Answer(copy(target), estimate, ""), np.isin(whole.terms, target.names)
    points_only, spent = target.reporting_points(), target.evaluations
    target.report(whole)
    new, guard = np.flatnonzero(~known), FarMass(target, estimate.mean, estimate.root)
    batches: list[tuple[Draws, Array]] = []
    for _, each in zip(range(_MOST_BATCHES), rounds_of_points(points_only, estimate), strict=False):
        progress.report("draws of the generated quantities", len(batches) * _BATCH)
        chosen, chains = thinned(each, _BATCH, np.random.default_rng(0))
        own = Draws(each.points[chosen], None, chains)
        batches.append((own, target.reported(own.points)))
        points = np.vstack([draws.points for draws, _ in batches])
        raw = np.vstack([values for _, values in batches])
        values, undefined = monte_carlo_error.as_numbers(raw, None)
        figures = monte_carlo_error.assess(target, points, values, None, undefined, guard)
        failing = new[figures.of(new).failing(LIMITS)]
        reach = LIMITS * (_MOST_BATCHES / len(batches)) ** 0.5
        if len(failing) == len(figures.of(new).failing(reach)):
            break
    target.remember(points, raw)
    target.evaluations += points_only.evaluations - spent
    mean, root = weighted_moments(values, np.full(len(values), 1.0 / len(values)))
    sds = figures.values[1].copy()
    mean[known], sds[known] = fitted.mean, fitted.sd
    root *= (sds / np.linalg.norm(root, axis=1).clip(1e-300))[:, None]

    def ends(tails: Sequence[float]) -> Array:
        quantiles = WeightedDraws(values).quantiles(tails)
        quantiles[:, known] = fitted.ends(tails[1] - tails[0])
        return quantiles

    draws = batches[0][0]._replace(points=points) if len(batches) == 1 else Draws(points)
    info = {name: x for name, x in estimate.info.items() if name != "cov_se"}
    for name, own_figures in zip(("mean_se", "sd_se"), figures.standard_errors, strict=False):
        info[name] = _spread(info.get(name, np.nan), known, own_figures)
    for name in {"ess", "rhat"} & {name for name, x in info.items() if np.ndim(x)}:
        info[name] = _spread(info[name], known, np.full(len(known), np.nan))
    estimate = replace(estimate, draws=draws, info=info, moments=(mean, root), ends=ends)
    return _with_verdict(target, estimate, figures, new, failing)


def _spread(values: Array, known: np.ndarray, others: Array) -> Array:
    joined = others.copy()
    joined[known] = values
    return joined


def _with_verdict(
    target: OwnModel, estimate: Estimate, figures: Figures, new: Indices, failing: Indices
) -> Estimate:
    verdict = estimate.verdict
    assert verdict is not None
    columns = {term: at for at, term in enumerate(target.names)}
    before = [] if verdict.reliable else [columns[x] for x in verdict.failing or verdict.terms]
    # If nothing of the fit can be used, nor can what is worked out from it.
    spoilt = new if len(before) == len(verdict.terms) else figures.undefined
    blamed = np.array(sorted({*before, *failing.tolist(), *spoilt.tolist()}), int)
    kept = [each for each in verdict.findings if not isinstance(each, found.OfSingleTerms)]
    if len(failing):
        assert estimate.draws
        kept.append(found.FewDraws(target.named(failing), len(estimate.draws().points)))
    errors = np.fmax(verdict.errors, figures.of(new).bounds()).tolist()
    verdict = replace(
        verdict,
        terms=tuple(target.names),
        findings=(*kept, *of_single_terms(target, figures, blamed)),
        errors=(errors[0], errors[1], errors[2]),
        failing=target.named(blamed),
    )
    return wording.concluded(estimate, verdict)

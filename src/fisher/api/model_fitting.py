"""``fisher.fit_model``: search a user's posterior, check the model, and run a method on it."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fisher.adapters.definition import Definition
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.findings import LibraryMessage, MinorModes, NotConverged, Verdict
from fisher.algorithms.mcmc.sampling import out_of_budget
from fisher.api import model_checks
from fisher.api.fitting import run_method
from fisher.api.generated_quantities import add_generated
from fisher.api.model_posterior import ModelPosterior, model_posterior
from fisher.api.own_model import as_model
from fisher.errors import ConvergenceWarning
from fisher.methods import registry
from fisher.methods.options import at_least, checked_seed
from fisher.support import progress
from fisher.support.arrays import Array
from fisher.targets.effort import held_to_nuts
from fisher.targets.exemptions import Candidate
from fisher.targets.own_model import BudgetExceeded, OwnModel
from fisher.verdict import wording
from fisher.verdict.guards import other_modes
from fisher.verdict.guards.mode_search import TargetModes

# The methods whose answer does not depend on the coordinates, which are then ours to choose.
_SAMPLERS = "auto", "hmc"
_LARGEST_VARIABLE = 2000
# Generated quantities wait until after the fit if they have more values than these: of those that
# the verdict judges, beyond two for each parameter, and in all.
_MOST_JUDGED, _MOST_GENERATED = 64, 500
# Points of the posterior at which generated quantities are tested for randomness.
_PROBES = 256
# Evaluations that describe the answer, and the share of the budget after which no search resumes.
_FOR_THE_VERDICT, _ALL_BUT_SPENT = 200, 0.8


def fit_model(
    model: Any, method: str = "auto", seed: int | None = 0, *, starts: int = 8, **options: Any
) -> ModelPosterior:
    """Fit and check the posterior of a ``fisher.Model``, or of a PyMC, bambi or Stan model.

    It first searches for modes from ``starts`` scattered points, and from more if those end on
    different modes. ``method`` then runs in the mode with the most mass. Further keywords are
    options of the method. The result is a ``Posterior`` that also has ``save`` and ``report``.

    A fault of the model raises ValueError. A fit that does not converge, or that leaves out a mode
    which matters, warns.
    """
    at_least(1).require("starts", starts)
    # A stream apart from those of the method and of the verdict.
    rng = np.random.default_rng(checked_seed(seed)).spawn(2)[1]
    target = OwnModel(_without_large_variables(as_model(model)._definition))
    registry.checked(method, target, options)
    target.limit = budget = options.get("max_evaluations") or math.inf
    found: list[Candidate] = []
    whole = None
    try:
        survey, found = _search(target, starts, rng)
        if method in _SAMPLERS and (effects := target.standardise_effects(*found[0][1:])):
            others, found = np.array([mode.mean for mode in found])[1:], []
            survey, found = _modes(
                target, target.start()[0], starts, rng, effects.standardised(others)
            )
        # A model of two functions has no library's NUTS to keep up with.
        is_held = target.definition.library and not options.get("tolerance")
        if method in _SAMPLERS and budget == math.inf and is_held:
            target.effort = held_to_nuts(target.effort)
        if method == "auto" and _generates_much(target.definition):
            whole = target.definition
            target.report(whole.without(whole.generated))
        # The method's own points may come upon a mode that the search missed.
        for _ in range(2):
            target.centre_on(found[0].mean, found[0].root)
            target.limit = budget + _FOR_THE_VERDICT
            estimate = run_method(target, method, seed, options)
            target.limit = math.inf
            if target.outlier is None or target.evaluations >= _ALL_BUT_SPENT * budget:
                break
            with np.errstate(all="ignore"):
                if not survey.search.climb((target.outlier, estimate.root)):
                    break
                found = survey.modes()
            if other_modes.nearest(estimate.mean, found) == 0:
                break
    except BudgetExceeded:
        estimate = _unfinished(target, found, int(budget))
        warnings.warn(wording.not_converged(method, estimate), ConvergenceWarning, stacklevel=2)
    target.limit = math.inf
    if whole:
        with progress.showing("Generating"):
            estimate = add_generated(target, estimate, whole)
    modes = other_modes.judge(target, estimate, found)
    shares = other_modes.shares(found) if found else np.ones(1)
    info = estimate.info | {"evaluations": target.evaluations, "modes": shares}
    more = [each for each in (modes, _library_message(target, estimate)) if each]
    is_unexplained = not estimate.failure and estimate.verdict and not estimate.verdict.reliable
    estimate = wording.with_findings(replace(estimate, info=info), more)
    post = model_posterior(target, estimate, method)
    if modes and not isinstance(modes, MinorModes):
        kind = ConvergenceWarning if modes.fails else UserWarning
        warnings.warn(wording.explain(modes), kind, stacklevel=2)
    if is_unexplained and estimate.diagnosis:
        warnings.warn(estimate.diagnosis.advice, ConvergenceWarning, stacklevel=2)
    return post


def _search(
    target: OwnModel, starts: int, rng: np.random.Generator
) -> tuple[TargetModes, list[Candidate]]:
    """Search for modes and check the model.

    Returns the search, and the modes with the best first.
    """
    # The searches go too far on purpose, and look for the NaN or infinity that says so.
    with np.errstate(all="ignore"), progress.showing("Searching"):
        first = model_checks.first_point(target, rng)
        survey, found = _modes(target, first, starts, rng)
        _, mean, root = found[0]
        highest = max(survey.search.ends, key=lambda end: end.height)
        try:
            model_checks.check_score(target, mean, root, rng)
        except ValueError:
            # Far along a flat ridge rounding swamps the density, and a right score seems wrong.
            model_checks.check_score(target, first, np.eye(target.d), rng)
            model_checks.check_proper(target, first, highest, found[0], rng)
            raise
        model_checks.check_proper(target, first, highest, found[0], rng)
        if target.definition.generated:
            target.leave_out_random(mean + rng.standard_normal((_PROBES, target.d)) @ root.T)
        model_checks.check_reported(target, mean)
    return survey, found


def _modes(
    target: OwnModel,
    first: Array,
    starts: int,
    rng: np.random.Generator,
    known: Iterable[Array] = (),
) -> tuple[TargetModes, list[Candidate]]:
    """Search for modes, also from the points that are ``known`` to lie on other modes."""
    with np.errstate(all="ignore"), progress.showing("Searching"):
        survey = TargetModes(target, (first, target.start()[1]), rng, starts)
        for point in known:
            survey.search.climb((point, survey.search.best.root))
        return survey, survey.modes()


def _generates_much(definition: Definition) -> bool:
    """Whether the generated quantities are too many to work out and judge at every draw."""
    sizes = {name: at.size for name, at in definition.variables if name in definition.generated}
    judged = sum(size for name, size in sizes.items() if name not in definition.unjudged)
    most = _MOST_JUDGED + 2 * len(definition.origin)
    return judged > most or sum(sizes.values()) > _MOST_GENERATED


def _unfinished(target: OwnModel, found: list[Candidate], budget: int) -> Estimate:
    """The best normal so far, for a fit that has spent its budget.

    Its verdict is made here, since a check would need more evaluations.
    """
    mean, root = found[0][1:] if found else (target.highest[1], np.eye(target.d))
    failure = out_of_budget(target, budget)
    verdict = Verdict(tuple(target.names), (NotConverged(failure, is_final=True),))
    return wording.concluded(Estimate(mean, root, 0, failure, method="fisher"), verdict)


def _library_message(target: OwnModel, estimate: Estimate) -> LibraryMessage | None:
    """The library's own message for draws whose generated quantities are NaN, if it has one.

    One quantity that throws takes the others with it, and only Stan knows which.
    """
    verdict, definition = estimate.verdict, target.definition
    if not (verdict and not verdict.reliable and estimate.draws and definition.generated):
        return None
    points = estimate.draws().points
    points = points[np.isnan(target.reported(points)).any(axis=1)]
    said = definition.explain(points[0]) if len(points) else None
    return LibraryMessage(said) if said else None


def _without_large_variables(definition: Definition) -> Definition:
    """The definition without very large derived variables, with a warning.

    Every draw of every value is kept, so one for each row of long data would fill the memory.
    """
    most = max(_LARGEST_VARIABLE, 4 * len(definition.origin))
    large = [name for name, columns in definition.variables if columns.size > most]
    if large:
        warnings.warn(
            f"the results leave out {', '.join(large)}: a derived quantity may have at most "
            f"{most:,} elements. Work it out from the draws",
            stacklevel=3,
        )
    return definition.without(large)

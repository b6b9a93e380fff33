"""``fisher.fit_model``: search a user's posterior, check the model, and run a method on it."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fisher.adapters.definition import Definition
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.mcmc.sampling import out_of_budget
from fisher.algorithms.variational.on_points.survey import Survey
from fisher.algorithms.verdict import modes
from fisher.api import model_checks
from fisher.api.fitting import run_method
from fisher.api.model_posterior import ModelPosterior, about_modes
from fisher.api.own_model import as_model
from fisher.errors import ConvergenceWarning
from fisher.methods import registry
from fisher.methods.options import at_least, checked_seed
from fisher.support import progress
from fisher.targets.own_model import OwnModel

_LARGEST_VARIABLE = 2000


def fit_model(
    model: Any, method: str = "auto", seed: int | None = 0, *, starts: int = 8, **options: Any
) -> ModelPosterior:
    """Approximate the posterior of a ``fisher.Model``, or of a PyMC, bambi or Stan model.

    It climbs from ``starts`` scattered points, and from more if they end on different peaks. The
    method then runs in the mode with the most mass. Further keywords are options of the method.
    A fault of the model raises ValueError; a fit that does not converge, or that leaves out a
    mode which matters, warns.
    """
    at_least(1).require("starts", starts)
    # A stream apart from those of the method and of the verdict.
    rng = np.random.default_rng(checked_seed(seed)).spawn(2)[1]
    target = OwnModel(_without_large_variables(as_model(model)._definition))
    registry.checked(method, target, options)
    budget = options.get("max_evaluations") or math.inf
    # The searches go too far on purpose, and look for the NaN or infinity that says so.
    with np.errstate(all="ignore"), progress.showing("Searching"):
        first = model_checks.first_point(target, rng)
        survey = Survey(target, first, rng)
        survey.scatter(starts, lambda: target.evaluations > budget)
        cut_short = target.evaluations > budget
        found = survey.modes()
        model_checks.check_score(target, found[0].mean, found[0].root, rng)
        highest = max(survey.ascents, key=lambda ascent: ascent.height)
        model_checks.check_proper(target, first, highest, found[0], rng)
        model_checks.check_reported(target, found[0].mean)
    if cut_short:
        failure = out_of_budget(target, int(budget), target.evaluations)
        estimate = Estimate(found[0].mean, found[0].root, 0, failure, method="fisher")
        warnings.warn(f"{method} did not converge: {failure}", ConvergenceWarning, stacklevel=2)
    else:
        # The method's own points may come upon a mode that the search missed.
        for _ in range(2):
            target.centre_on(found[0].mean, found[0].root)
            estimate = run_method(target, method, seed, options)
            with np.errstate(all="ignore"):
                if target.outlier is None or not survey.climb(target.outlier, estimate.root):
                    break
                found = survey.modes()
            if modes.nearest(estimate.mean, found) == 0:
                break
    left_out = modes.left_out(target, estimate, found)
    info = estimate.info | {"evaluations": target.evaluations, "modes": modes.shares(found)}
    post = ModelPosterior(target, replace(estimate, info=info), method, left_out)
    if left_out and left_out.matters:
        warnings.warn(about_modes(left_out, post.terms), ConvergenceWarning, stacklevel=2)
    return post


def _without_large_variables(definition: Definition) -> Definition:
    """Every draw is kept of every value, so one for each row of long data would fill the memory."""
    most = max(_LARGEST_VARIABLE, 4 * len(definition.origin))
    large = [name for name, columns in definition.variables if columns.size > most]
    if large:
        warnings.warn(
            f"the results leave out {', '.join(large)}: a derived quantity may have at most "
            f"{most:,} elements. Work it out from the draws",
            stacklevel=3,
        )
    return definition.without(large)

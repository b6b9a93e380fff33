"""``fisher.fit_formula``: Bayesian regression on a table."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from fisher.api.fitting import run_method
from fisher.api.formula_model import FormulaModel, build_formula_model
from fisher.api.formula_posterior import FormulaPosterior
from fisher.api.imputations import EachTable, as_frames, models_of
from fisher.api.prior_checks import PriorCheck
from fisher.api.suspect_inputs import doubt_bases, doubt_correlations, doubt_intercepts, doubts_of
from fisher.formula.evaluation.columns import Table
from fisher.methods.registry import check_options, default_options, find_method
from fisher.model.likelihoods.by_response import find_likelihoods
from fisher.model.likelihoods.one_predictor import OnePredictor
from fisher.results.answer import Answer
from fisher.results.evidence import evidence_shift
from fisher.results.fit import Fit
from fisher.results.pooled_fit import PooledAnswer, pooled
from fisher.results.response_fits import response_fits
from fisher.results.table_rows import FittedTable, TableRows
from fisher.support import progress
from fisher.targets.confounded_sds import refuse_twins

# Keywords of other programs, and of ``fit``, that a formula says in its own way.
_IN_THE_FORMULA = {
    "offset": "y ~ x + offset(log(t))",
    "exposure": "y ~ x + offset(log(t))",
    "trials": "cbind(successes, trials - successes) ~ x",
    "groups": "y ~ x + (1 | group)",
    "dispformula": "y ~ x; sigma ~ x",
    "ziformula": "y ~ x; zi ~ x",
}
_DIFFERENCES = {
    "dispformula": ", with the family's own parameter. Beside glmmTMB's, the coefficients have the "
    "other sign for a negative_binomial's dispersion and a beta_binomial's rho",
}


def fit_formula(
    formula: str,
    data: Table | Sequence[Table],
    method: str | None = None,
    prior_variance: Any = 5.0,
    seed: int | None = 0,
    *,
    family: Any = "binomial",
    link: Any = None,
    weights: Any = None,
    prior_mean: Any = 0.0,
    prior_scale: float = 1.0,
    prior_group_sd: float = 1.0,
    prior_lkj: float = 1.0,
    success: object = None,
    standardize: bool = True,
    priors: Mapping[str, str] | None = None,
    matrices: Mapping[str, Any] | None = None,
    **options: Any,
) -> FormulaPosterior:
    """Fit a Bayesian regression that a formula states to a table, and return its posterior.

    ``formula`` is as in R, such as ``"y ~ age + C(group) + (1 | site)"``. Another parameter may
    have a formula too, as in ``"y ~ x; sigma ~ x"``. ``data`` is a data frame or a file's path, or
    a list of imputations of one table, whose posteriors are mixed equally. Rows that lack a value
    which the formula uses are left out, and counted in the result's ``record``.

    ``family`` and ``link`` name the likelihood, which by default is logistic. ``success`` is the
    response's label that counts as 1, if that is not plain from the labels. With several responses,
    each of the three may map responses to values. ``weights`` are frequencies: a column's name, or
    one for each row. ``matrices`` holds the graphs and covariances that the formula names, as
    labelled tables or files.

    ``prior_mean`` and ``prior_variance`` set the coefficients' normal prior. ``prior_scale`` is the
    prior mean of sigma or of the dispersion's square root, ``prior_group_sd`` that of the group
    effects' sds, and ``prior_lkj`` the shape of the LKJ prior on correlations. These hold for
    centred and scaled terms and a scaled response, or with ``standardize=False`` in the data's
    units. Results are in the data's units either way. ``priors`` sets the priors of single terms,
    in the data's units: ``{"dose": "normal(0, 0.5)"}``.

    The default ``method`` is "auto", which checks its fit and improves it as far as is needed.
    Further keywords are options of the method. Bad input raises ValueError.
    """
    # These two before a long file is read.
    method, _ = chosen_method(method, options), find_likelihoods(family, link)
    frames = as_frames(data)
    build = partial(
        build_formula_model,
        formula,
        family=family,
        link=link,
        weights=weights,
        success=success,
        standardize=standardize,
        prior_mean=prior_mean,
        prior_variance=prior_variance,
        prior_scale=prior_scale,
        prior_group_sd=prior_group_sd,
        prior_lkj=prior_lkj,
        priors=priors,
        matrices=matrices,
    )
    each, fits = EachTable(len(frames)), list[Fit]()
    for at, (frame, model) in enumerate(zip(frames, models_of(frames, build, each), strict=True)):
        with each.at(at):
            for part in model.parts:
                # Another response may tell apart effects that it shares.
                if part is model or not any(part.record.coding.shared_keys):
                    _refuse_twins(part)
            # Before the fit, which such a mistake may break.
            doubts = [doubts_of(part, frame) for part in model.parts]
            messages = dict.fromkeys(x for each in doubts for x in each.messages)
            for message in (messages := messages | dict.fromkeys(doubt_correlations(model))):
                warnings.warn(message, stacklevel=2)
            if fits:
                first = fits[0].record
                if any(x.growth for own in first.parts for x in own.coding.all_latent):
                    model = build(frame, first.learnt)
                model = model.under_priors_of(first)
            else:
                with progress.showing("Fitting"):
                    model = model.reshaped()
            estimate = run_method(model.target, method, seed, options)
            rows = TableRows(model.record, FittedTable(frame, weights, model.design, model.target))
            threads = options.get("threads", 1)
            answer = Answer(model.target, estimate, method, threads, evidence_shift(rows))
            fitted = Fit(answer, model.terms, rows, model.record)
            fitted.warned += messages
            for message in doubt_bases(model):
                fitted.warn(message, stacklevel=2)
            for part, own, doubt in zip(model.parts, response_fits(fitted), doubts, strict=True):
                if not doubt.offset:  # which would be the cause, and no other family the cure
                    own.check_dispersion()
                for message in doubt_intercepts(part, own.answer):
                    fitted.warn(message, stacklevel=2)
                PriorCheck(bool(standardize), prior_variance, prior_scale, prior_group_sd).warn(own)
        fits.append(fitted)
    return FormulaPosterior(_pooled(fits, each.warned) if len(fits) > 1 else fits[0])


def _pooled(fits: Sequence[Fit], warned: list[str]) -> Fit:
    fit = pooled(fits)
    fit.warned += warned
    if isinstance(fit.answer, PooledAnswer) and fit.answer.between.are_too_few:
        fit.warn(f"{fit.answer.between}.", stacklevel=3)
    return fit


def chosen_method(method: str | None, options: Mapping[str, Any]) -> str:
    """The method to run, after checking its options.

    If none is named it is ``auto``, or ``fisher`` if there are options and none that only ``auto``
    takes.
    """
    for name in options.keys() & _IN_THE_FORMULA:
        example = f"'{_IN_THE_FORMULA[name]}'{_DIFFERENCES.get(name, '')}"
        raise ValueError(f"{name} belongs in the formula, as in {example}")
    if method is None:
        fishers, autos = (default_options(find_method(name)).keys() for name in ("fisher", "auto"))
        for_auto = not options or (options.keys() - fishers) & autos
        method = "auto" if for_auto else "fisher"
    check_options(find_method(method), options, f"{method}'s option ")
    return method


def _refuse_twins(built: FormulaModel) -> None:
    """Refuse group effects that the data cannot tell from others, or from the residuals.

    A fixed sd tells such twins apart. The check is here, and not in building the model, so that a
    saved fit of such a model opens.
    """
    model, design = built.record.model, built.design
    (main, *others), likelihood = model.predictors, model.likelihood
    groups = [
        group
        for group, term in zip(design.groups, main.groups, strict=True)
        if term.blocks[0].size == len(term.blocks[0].labels)
    ]
    is_normal = isinstance(likelihood, OnePredictor) and likelihood.quadratic and model.is_linear
    has_sigma = is_normal and not others and all(block.size for block in model.constants)
    refuse_twins(groups, has_sigma, design.weights)

"""What a method says of one of a scenario's tables, and how a built-in method comes to it."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fisher.api.formula_model import FormulaModel, build_formula_model
from fisher.api.formula_posterior import FormulaPosterior
from fisher.methods import registry
from fisher.results.answer import Answer
from fisher.results.fit import Fit
from fisher.results.intervals import tails
from fisher.results.table_rows import FittedTable, TableRows
from fisher.study.jobs.isolation import ProcessLostError
from fisher.study.jobs.outcomes import cpu_seconds
from fisher.study.jobs.r_functions import RError
from fisher.study.jobs.scenario_data import Models, Replicate
from fisher.study.jobs.scenario_designs import Fault
from fisher.study.jobs.scenario_probabilities import probabilities
from fisher.study.quantities import TermsAndContrasts, quantities_of, true_contrasts
from fisher.study.rivals_normal import FIGURES
from fisher.study.specification import Method, analysis_of
from fisher.support.arrays import Array

_DRAWS = 4096
# Each question, with the thresholds that it is known to face.
Questions = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class AnalysisResult:
    """One method's result on one data set.

    ``figures`` has a row for each of the ``terms``, and is empty if the fit failed.

    ``fit`` makes what ``adapt`` is shown. ``look`` and ``rows`` say where the trial ended.
    """

    terms: list[str]
    figures: Array
    reliable: bool
    message: str
    seconds: float
    probabilities: dict[str, float] = field(default_factory=dict)
    covariance: Array | None = None
    notes: Sequence[str] = ()
    fit: Callable[[], Any] | None = None
    look: int = 0
    rows: float = np.nan


Analysis = Callable[[Replicate, int, Questions], AnalysisResult]


def failure(error: BaseException) -> AnalysisResult:
    words = traceback.format_exception_only(error)[-1].strip()
    words = str(error) if isinstance(error, ProcessLostError | RError | Fault) else words
    return AnalysisResult([], np.empty((0, len(FIGURES))), False, words, np.nan)


class BuiltIn:
    """Analyses a scenario's data sets by a built-in method.

    Each fit gets a verdict, whose time counts only for a method that checks itself.
    """

    def __init__(self, method: Method, models: Models) -> None:
        self._method, self._models, self._scenario = method, models, models.scenario

    def __call__(self, replicate: Replicate, seed: int, questions: Questions) -> AnalysisResult:
        scenario, name = self._scenario, self._method.name
        try:
            start, model = cpu_seconds(), self.model(replicate)
            # Calibration needs the very model that drew the truth, so there no basis may grow.
            is_calibrated = scenario.truth is None and not self._method.analysis
            model = model.with_baseline() if is_calibrated else model.reshaped()
            estimate = registry.run(name, model.target, seed, self._method.options)
            seconds, answer = cpu_seconds() - start, Answer(model.target, estimate, name)
            verdict = answer.diagnosis or answer.diagnose(seed)
            quantities = quantities_of(tuple(model.terms), tuple(scenario.contrasts.items()))
            ends, ranks = answer.ends(scenario.level), np.full(len(model.terms), np.nan)
            figures = np.column_stack([answer.mean, answer.sd, *ends, ranks])
            if quantities.contrasts or scenario.truth is None:
                figures = self._from_draws(answer, figures, quantities, replicate.truth, seed)
            found = probabilities(answer, quantities, questions, seed)
        except MemoryError:
            raise  # The job's fault, not the method's: a retry gets more memory.
        except Exception as error:
            return failure(error)

        def fit() -> FormulaPosterior:
            weights = scenario.modelling.get("weights")
            data = FittedTable(self._models.table(replicate), weights, model.design, model.target)
            rows = TableRows(model.record, data)
            return FormulaPosterior(Fit(answer, model.terms, rows, model.record))

        terms, message = [*model.terms, *quantities.contrasts], verdict.advice
        message *= not verdict.reliable
        return AnalysisResult(terms, figures, verdict.reliable, message, seconds, found, fit=fit)

    def model(self, replicate: Replicate) -> FormulaModel:
        if not (own := self._method.analysis):
            return self._models.model(replicate)
        shared = self._models.settings | {"formula": self._scenario.formula}
        settings, table = analysis_of(shared, own), self._models.table(replicate)
        if "formula" in own or "family" in own:
            settings = _with_priors_that_apply(settings, table, "priors" not in own)
        return build_formula_model(frame=table, **settings)

    def _from_draws(
        self,
        answer: Answer,
        figures: Array,
        quantities: TermsAndContrasts,
        truth: Mapping[str, float],
        seed: int,
    ) -> Array:
        """The figures with a row for each contrast, and with each truth's rank.

        That is the posterior's share below it.
        """
        rng, shares = np.random.default_rng(seed), tails(self._scenario.level)
        draws, weights, _ = answer.draws or (answer.sample(_DRAWS, rng), None, 0)
        weights = np.full(len(draws), 1.0 / len(draws)) if weights is None else weights
        derived = [function(draws) for function in quantities.contrasts.values()]
        for own in derived:
            ends = np.quantile(own, shares, weights=weights, method="inverted_cdf")
            sd = np.sqrt(weights @ (own - weights @ own) ** 2)
            figures = np.vstack([figures, [weights @ own, sd, *ends, np.nan]])
        truth = {**truth, **true_contrasts(truth, self._scenario.contrasts)}
        true = np.array([truth.get(t, np.nan) for t in (*quantities.terms, *quantities.contrasts)])
        ranks = weights @ (np.column_stack([draws, *derived]) < true)
        figures[:, -1] = np.where(np.isnan(true) | ~(figures[:, 1] > 0), np.nan, ranks)
        return figures


def _with_priors_that_apply(
    settings: dict[str, Any], table: pd.DataFrame, inherits_named: bool
) -> dict[str, Any]:
    """The settings of another model, with only those of the scenario's priors that apply to it."""
    optional: list[dict[str, Any]] = [
        {k: settings[k]} for k in ("prior_scale", "prior_group_sd", "prior_lkj") if k in settings
    ]
    named = settings.get("priors") or {}
    optional += [{"priors": {term: text}} for term, text in named.items() if inherits_named]
    bare = {k: value for k, value in settings.items() if not any(k in each for each in optional)}
    kept = dict(bare)
    for each in optional:
        with suppress(ValueError):
            build_formula_model(frame=table, **bare | each)
            is_named = "priors" in each
            kept |= {"priors": kept.get("priors", {}) | each["priors"]} if is_named else each
    return kept

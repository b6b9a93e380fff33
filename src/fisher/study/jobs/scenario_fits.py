"""Run one method on a block of a scenario's data sets, and record what it says of each term."""

import inspect
import os
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.methods import registry
from fisher.results.answer import Answer
from fisher.results.quantities.deriving import read_expression
from fisher.study import arguments, store
from fisher.study.jobs.isolation import ProcessLostError
from fisher.study.jobs.outcomes import cpu_seconds, storable
from fisher.study.jobs.own_data import with_keys
from fisher.study.jobs.scenario_data import Generator, Models, Replicate, read_replicates
from fisher.study.jobs.scenario_designs import Fault
from fisher.study.jobs.seeds import stream
from fisher.study.jobs.users_methods import Isolated, find_function
from fisher.study.recipes import Recipe
from fisher.study.specification import Method, Scenario
from fisher.support.arrays import Array

FIGURES = "estimate", "posterior_sd", "lower", "upper", "rank"
_LEVEL, _DRAWS = 0.95, 4096
_SHAPE = "a data frame with the terms as its index, and the columns estimate, lower and upper"


class Outcome(NamedTuple):
    """``figures`` has a row for each of the ``terms``, and is empty if the fit failed."""

    terms: list[str]
    figures: Array
    reliable: bool
    message: str
    seconds: float


def _failure(error: BaseException) -> Outcome:
    words = traceback.format_exception_only(error)[-1].strip()
    words = str(error) if isinstance(error, ProcessLostError) else words
    return Outcome([], np.empty((0, len(FIGURES))), False, words, np.nan)


def fit_block(recipe: Recipe) -> str:
    """A fit that fails is recorded, and the job goes on."""
    values, outcomes, truths = recipe.parameters, [], []
    method, models = Method(**values["method"]), Models(Scenario(**values["scenario"]))
    fit = (_BuiltIn if method.built_in else _Users)(method, models, values["contrasts"])
    with closing(fit), warnings.catch_warnings(action="ignore"):
        for number, replicate in read_replicates(recipe.inputs["data"]):
            seed = stream(values["seed"], values["setting"], number, f"method {method.label}")
            truths.append(replicate.truth | _true_contrasts(values["contrasts"], replicate.truth))
            outcomes.append(fit(replicate, truths[-1], int(seed.generate_state(1)[0])))
    terms = list(dict.fromkeys(term for each in outcomes for term in each.terms) or truths[0])
    figures, places = (
        np.full((len(outcomes), len(terms), len(FIGURES)), np.nan),
        dict(zip(terms, range(len(terms)), strict=True)),
    )
    for own, outcome in zip(figures, outcomes, strict=True):
        own[[places[term] for term in outcome.terms]] = outcome.figures
    arrays: dict[str, Any] = {
        "number": np.arange(values["first"], values["last"] + 1),
        "terms": np.array(terms, object),
        "truth": [[truth.get(term, np.nan) for term in terms] for truth in truths],
        **dict(zip(FIGURES, np.moveaxis(figures, 2, 0), strict=True)),
        "failed": [not each.terms for each in outcomes],
        "reliable": [each.reliable for each in outcomes],
        "message": np.array([storable(each.message) for each in outcomes], object),
        "seconds": [each.seconds for each in outcomes],
    }
    with store.create_block(recipe) as file:
        store.put_all(file, arrays)
    flagged = [
        f"Data set {n}: {o.message}" for n, o in enumerate(outcomes, values["first"]) if o.message
    ]
    return "\n".join(
        [f"{len(outcomes)} fits, of which {len(flagged)} failed or are not reliable", *flagged]
    )


def _true_contrasts(contrasts: Mapping[str, str], truth: Mapping[str, float]) -> dict[str, float]:
    """Those whose terms all have a truth."""
    found = {}
    for name, text in contrasts.items():
        with suppress(ValueError):
            function = read_expression(name, text, list(truth))
            found[name] = float(function(np.array([list(truth.values())]))[0])
    return found


class _BuiltIn:
    """Each fit gets a verdict. Its time includes that only for a method that checks itself."""

    def __init__(self, method: Method, models: Models, contrasts: Mapping[str, str]) -> None:
        self._method, self._models, self._contrasts, self._is_warm = (
            method,
            models,
            contrasts,
            False,
        )

    def __call__(self, replicate: Replicate, truth: Mapping[str, float], seed: int) -> Outcome:
        if not self._is_warm:  # Keeps compilation out of the times.
            self._is_warm = True
            self(replicate, truth, seed)
        try:
            start, name = cpu_seconds(), self._method.name
            model = self._models.model(replicate)
            estimate = registry.run(name, model.target, seed, self._method.options)
            seconds, answer = cpu_seconds() - start, Answer(model.target, estimate, name)
            terms, verdict = (
                [*model.terms, *self._contrasts],
                answer.diagnosis or answer.diagnose(seed),
            )
            figures = np.column_stack([answer.mean, answer.sd, *answer.ends(_LEVEL), answer.mean])
            figures[:, -1] = np.nan
            if self._contrasts or self._models.scenario.truth is None:
                figures = self._from_draws(answer, figures, model.terms, truth, seed)
        except MemoryError:
            raise  # The job's fault, not the method's: a retry gets more memory.
        except Exception as error:
            return _failure(error)
        return Outcome(
            terms, figures, verdict.reliable, verdict.advice * (not verdict.reliable), seconds
        )

    def _from_draws(
        self,
        answer: Answer,
        figures: Array,
        terms: list[str],
        truth: Mapping[str, float],
        seed: int,
    ) -> Array:
        """With a row for each contrast, and each truth's rank: the posterior's share below it."""
        rng = np.random.default_rng(seed)
        draws, weights, _ = answer.draws or (answer.sample(_DRAWS, rng), None, 0)
        weights = np.full(len(draws), 1.0 / len(draws)) if weights is None else weights
        for name, text in self._contrasts.items():
            try:
                own = read_expression(name, text, terms)(draws[:, : len(terms)])
            except ValueError:  # Such as the logarithm of a negative draw. The terms still count.
                own = np.full(len(draws), np.nan)
            ends = np.quantile(own, [0.025, 0.975], weights=weights, method="inverted_cdf")
            sd = np.sqrt(weights @ (own - weights @ own) ** 2)
            figures = np.vstack([figures, [weights @ own, sd, *ends, np.nan]])
            draws = np.column_stack([draws, own])
        true = np.array([truth.get(term, np.nan) for term in (*terms, *self._contrasts)])
        figures[:, -1] = np.where(
            np.isnan(true) | ~(figures[:, 1] > 0), np.nan, weights @ (draws < true)
        )
        return figures

    def close(self) -> None:
        """It has no process."""


class _Users(Isolated):
    def __init__(self, method: Method, models: Models, _: Mapping[str, str]) -> None:
        super().__init__(method, lambda: _load(method, models.scenario.formula))
        self._models = models

    def __call__(self, replicate: Replicate, _: Mapping[str, float], seed: int) -> Outcome:
        given = self._models.table(replicate), seed
        try:
            return self.call(given, given)
        except ProcessLostError as error:
            return _failure(error)


def _load(method: Method, formula: str) -> Callable[[pd.DataFrame, int], Outcome]:
    """It gets the table and its options, and the seed and the formula if it names them."""
    function, options, folder = (
        find_function(method.function),
        arguments.decode(method.arguments),
        os.getcwd(),
    )
    signature = inspect.signature(function)
    asked = signature.parameters.keys() & {"seed", "formula"}
    try:
        signature.bind("table", **dict.fromkeys(asked) | options)
    except TypeError as error:
        wanted = ", ".join(["table", *options])
        raise ValueError(f"{method.function} must accept ({wanted}): {error}") from None

    def fit(table: pd.DataFrame, seed: int) -> Outcome:
        os.chdir(folder)
        given = {name: {"seed": seed, "formula": formula}[name] for name in asked} | deepcopy(
            options
        )
        try:
            start = cpu_seconds()
            result = function(table, **given)
            return _as_outcome(result, cpu_seconds() - start)
        except (Exception, SystemExit) as error:
            return _failure(error)

    return fit


def _as_outcome(result: Any, seconds: float) -> Outcome:
    """From a data frame, a fit of ours, or a mapping from terms to (estimate, lower, upper)."""
    reliable, message = True, ""
    if hasattr(result, "diagnose"):
        verdict, result = result.diagnose(), result.summary(_LEVEL)
        reliable, message = verdict.reliable, verdict.advice * (not verdict.reliable)
    if isinstance(result, Mapping) and not result.keys() & {"lower", "upper"}:
        names = ["estimate", "lower", "upper"]
        rows = {
            k: v if isinstance(v, Mapping) else dict(zip(names, v, strict=True))
            for k, v in result.items()
        }
        result = pd.DataFrame.from_dict(rows, orient="index")
    if not isinstance(result, Mapping | pd.DataFrame):
        raise ValueError(f"it must return {_SHAPE}, not a {type(result).__name__}")
    table = pd.DataFrame(result)
    table = table.set_index("term") if "term" in table else table
    table = table if "estimate" in table else table.rename(columns={"mean": "estimate"})
    if not {"estimate", "lower", "upper"} <= set(table) or table.empty or not table.index.is_unique:
        raise ValueError(f"it must return {_SHAPE}")
    if isinstance(table.index, pd.RangeIndex):
        raise ValueError(f"its rows have no names. It must return {_SHAPE}")
    figures = (
        table.rename(columns={"sd": "posterior_sd"})
        .reindex(columns=FIGURES)
        .to_numpy(float, copy=True)
    )
    if not np.isfinite(figures[:, [0, 2, 3]]).all() or (figures[:, 2] > figures[:, 3]).any():
        raise ValueError("an estimate or an end is not a finite number, or lower is above upper")
    return Outcome(list(map(str, table.index)), figures, reliable, message, seconds)


def find_fault(scenario: Scenario, cell: dict[str, Any], seed: int) -> tuple[str, str] | None:
    """The key at fault and what is wrong, if the cell's first data set cannot be made or coded."""
    key = "formula"
    try:
        with warnings.catch_warnings(action="ignore"):
            generate = Generator(scenario, cell, seed)
            replicate = generate(1)
            try:
                model = generate.model(replicate)
            except ValueError as error:
                # The first data set may be one that no model suits, such as one without events.
                if "in every row" in str(error) or replicate.y is not None:
                    return None
                raise
            if replicate.y is None:
                generate.check_terms(model.terms)
            for name, text in scenario.contrasts.items():
                key = f"contrasts.{name}"
                if name in model.terms:
                    raise ValueError("that is the name of a term")
                read_expression(name, text, model.terms)
            for at, method in enumerate(scenario.methods):
                key = f"methods[{at}]"
                if not method.built_in:
                    _load(method, scenario.formula)
                elif method.name not in ("auto", "fisher", "laplace", "hmc"):  # Those suit any.
                    registry.checked(method.name, model.target, method.options)
    except Fault as fault:
        return fault.args
    except ValueError as error:
        return key, with_keys(str(error))
    return None

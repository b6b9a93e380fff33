"""Predictions for new rows: of a quantity or a new observation, by row, subgroup or path."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.model.cases import Cases, Observed
from fisher.results import normal_predictor
from fisher.results.draws.joint_draws import Ensemble, with_outcome
from fisher.results.draws.stratified import StratifiedNoise
from fisher.results.draws.summaries import (
    MEAN,
    MEDIAN,
    SD,
    Summaries,
    Values,
    among,
    summarise_rounds,
)
from fisher.results.fit import Fit
from fisher.results.quantities import group_quadrature, interpolation
from fisher.results.quantities.averaging import Averages, Joined, Sample, Tangent, sampled
from fisher.results.quantities.extrapolation import warn_beyond_follow_up, warn_of_late_medians
from fisher.results.quantities.frames import as_table, warn_unless_finite
from fisher.results.quantities.group_median import group_medians
from fisher.results.quantities.group_quadrature import GroupQuadrature
from fisher.results.quantities.interpolation import InterpolatedRows, Kinds, distinct_rows
from fisher.results.quantities.keywords import (
    PILOT_DRAWS,
    asked,
    is_group_median,
    outcomes,
    prepared,
)
from fisher.results.quantities.paths import Paths
from fisher.results.quantities.settings import for_new_rows, new_frame, with_setting
from fisher.results.quantity import Quantity
from fisher.results.rows import NewRows
from fisher.results.storage import old_formats
from fisher.results.subgroups import cells_of, weights_in, with_outcomes
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.tables.cells import quote_some

COLUMNS = ("mean", "lower", "upper", "sd", "median")
# Of a table with twice as many rows, so many show whether the fitted normal serves for all.
_PROBES = 256
# Among so many, it pays to look for rows that repeat, as those of an experiment do.
_MANY_QUANTITIES = 256
# A quantity that costs more links than this is interpolated between rows.
_COSTLY = 8.0
_LABELS = (
    "a new observation of this family is a label, which has no mean or interval. Without "
    "observation, predict gives each label's probability. With it, and without by, draws gives "
    "labels."
)


class Request(NamedTuple):
    """The keywords of ``predict``."""

    offset: Any = None
    population: bool = False
    by: Any = None
    weights: Any = None
    observation: bool = False
    times: Any = None
    quantity: Any = None
    given: Any = None
    path: Any = None
    at: Any = None


class Quantities(NamedTuple):
    """The rows of a table of predictions, and the function that gives their draws.

    ``values`` gives the rows of ``index`` that are ``present``, numbered from 0.

    It takes ensembles of this ``quantity``. ``cost`` is its work for a row in a draw.
    """

    quantity: Quantity
    index: pd.Index
    present: np.ndarray
    values: Callable[[Ensemble, Indices], Values]
    cost: float


def predict(
    fit: Fit, data: Any, level: float, request: Request, columns: Sequence[str] = COLUMNS
) -> pd.DataFrame:
    if request.at is None:
        return _predict(fit, data, level, request, columns)
    settings, frame = for_new_rows(fit, request.at), new_frame(fit, data)
    tables: list[pd.DataFrame] = []
    for values in settings.values:
        progress.report("settings", len(tables), len(settings.values))
        tables.append(_predict(fit, frame, level, request._replace(at=values), columns))
    return settings.joined(tables)


def _predict(
    fit: Fit, data: Any, level: float, request: Request, columns: Sequence[str]
) -> pd.DataFrame:
    if request.observation and fit.rows.likelihood.categories:
        raise ValueError(_LABELS)
    new = _new_rows(fit, data, request, apart=request.by is not None)
    quantity, index, present, values, cost = _quantities(fit, new, request, for_table=True)
    bounds = _bounds(fit, new, request, quantity)

    def by_draws(chosen: Indices, known: Summaries | None = None) -> Summaries:
        ensembles = fit.ensembles(not request.population, quantity)
        return summarise_rounds(
            ensembles,
            lambda e, at: values(e, chosen[at]),
            len(chosen),
            level,
            cost=cost,
            bounds=bounds,
            together=isinstance(values, Joined),
            known=known,
            expect=values.expect if isinstance(values, _ByRow) else None,
        )

    per_row = request.by is None and not (request.observation or request.path)
    per_row = per_row and quantity.is_default
    if per_row and fit.has_normal_predictor:
        found = _checked_normal(fit, new.cases, level, by_draws)
    elif isinstance(values, _ByRow) and (quadrature := values.by_quadrature(fit, quantity)):
        found = quadrature.summaries(level, bounds, by_draws)
    elif isinstance(values, _ByRow) and present.sum() >= _MANY_QUANTITIES:
        firsts, copies = values.distinct(next(fit.ensembles(not request.population, quantity))[0])
        found = by_draws(firsts).taken(copies)
    else:
        found = by_draws(np.arange(present.sum()))
    if per_row and not fit.has_normal_predictor and old_formats.suits(fit):
        found = old_formats.predictions(found, fit, new.cases, level)
    if (overflowed := np.isnan(found.figures[MEDIAN])).any():
        row = index[present][overflowed.argmax()]
        raise ValueError(f"row {row} has a value too large for a prediction to be computed")
    if len(columns) == 1:
        # The warnings are of the figures that are shown.
        found.beyond[SD:] = False
        found = found._replace(heavy=np.isnan(found.figures[MEAN]))
    return as_table(among(found, present), index, columns, fit.sampler, 4, request.at)


def labelled_draws(fit: Fit, data: Any, size: int, seed: int, request: Request) -> pd.DataFrame:
    numbers = pd.RangeIndex(size, name="draw")
    if data is None:
        if any(each is not None and each is not False for each in request):
            raise ValueError("the keywords of predict need data, the rows to be predicted")
        found = np.empty((size, len(fit.terms)))
        for draws, rows in fit.sampler.shuffled(size, seed):
            found[rows] = draws.draws.points
        return pd.DataFrame(found, numbers, pd.Index(fit.terms, name="term"), copy=False)
    if request.at is None:
        return _draws_of_rows(fit, data, size, seed, request)
    settings, frame, tables = for_new_rows(fit, request.at), new_frame(fit, data), []
    for values in settings.values:
        tables.append(_draws_of_rows(fit, frame, size, seed, request._replace(at=values)).T)
    return settings.joined(tables).T


def _draws_of_rows(fit: Fit, data: Any, size: int, seed: int, request: Request) -> pd.DataFrame:
    labels = fit.rows.likelihood.categories if request.observation else ()
    if labels and request.by is not None:
        raise ValueError(_LABELS)
    new = _new_rows(fit, data, request, apart=True)
    quantity, index, present, values, _ = _quantities(fit, new, request, for_table=False)
    found, places = np.full((size, len(index)), np.nan), np.flatnonzero(present)
    for draws, rows in fit.sampler.shuffled(size, seed):
        ensemble = Ensemble(fit.rows.model, *draws, quantity)
        with np.errstate(all="ignore"):
            for part in ensemble.pieces(len(places)):
                chosen = np.arange(len(places))[part]
                found[rows[:, None], places[part]] = values(ensemble, chosen).draws.T
    warn_unless_finite(found, index, present, 4, request.at)
    if labels:
        found = np.array([*labels, None], object)[np.nan_to_num(found, nan=-1).astype(int)]
    return pd.DataFrame(found, pd.RangeIndex(size, name="draw"), index, copy=False)


def _new_rows(fit: Fit, data: Any, request: Request, apart: bool) -> NewRows:
    if request.weights is not None and request.by is None:
        raise ValueError("weights are for averages: add by=[] for one of all rows, or by='column'")
    if request.weights is not None and request.observation:
        raise ValueError(
            "an average of new observations takes no weights: give a row for each observation"
        )
    if request.observation and (
        request.times is not None or request.quantity not in (None, "mean")
    ):
        raise ValueError(
            "a new observation is of the response itself: it takes no quantity or times"
        )
    if request.path not in (None, False) and (request.observation or request.by is not None):
        raise ValueError("path gives figures for each subject: it takes no by or observation")
    rows = with_setting(data, request.at) if request.at else data
    new = fit.rows.new(rows, request.offset, request.population, apart, request.observation)
    # The cells of ``by`` are those of the rows as they were, as in ``effects``.
    return new._replace(table=data) if request.at else new


def _bounds(fit: Fit, new: NewRows, request: Request, quantity: Quantity) -> tuple[float, float]:
    if request.observation and new.trials is not None:
        return 0.0, new.trials.max(initial=1.0)
    (low, high), columns = quantity.bounds(fit.rows.likelihood), new.cases.columns
    if quantity.name in ("mean", "median"):
        low = max(low, columns["lb"].min(initial=np.inf)) if "lb" in columns else low
        high = min(high, columns["ub"].max(initial=-np.inf)) if "ub" in columns else high
    return low, high


def _quantities(fit: Fit, new: NewRows, request: Request, for_table: bool) -> Quantities:
    """What a request asks of the new rows, ready to be evaluated in draws.

    Shortcuts that keep only each row's own posterior, and not the joint one, are taken only
    ``for_table``.
    """
    quantity = asked(fit, request.quantity, request.times, request.given)
    if request.path not in (None, False):
        return _along_paths(fit, new, request, quantity)
    cases, complete, joint = new.cases, new.complete, not request.population
    likelihood = fit.rows.likelihood
    quantity = prepared(fit, quantity, cases, joint=joint)
    if not (of_group := is_group_median(likelihood, quantity, request.by)):
        warn_beyond_follow_up(fit, quantity, cases, None, joint, stacklevel=5)
    each = None if request.observation else outcomes(likelihood, quantity)
    labels, numbers = each or (None, None)
    cost, repeats = quantity.cost(likelihood), 1 if labels is None else len(labels)
    if request.by is None:
        index = new.table.index if hasattr(new.table, "iloc") else pd.RangeIndex(len(new.complete))
        if request.observation:
            drawn = partial(_observations, new=new, for_table=for_table)
            return Quantities(quantity, index, complete, drawn, 1.0 if for_table else cost)
        index = index if labels is None else with_outcomes(index, labels)
        by_row = _ByRow(cases, numbers, for_table and cost > _COSTLY)
        return Quantities(quantity, index, complete.repeat(repeats), by_row, cost)

    frame = new_frame(fit, new.table)
    cells = cells_of(frame, request.by)
    if lacking := np.count_nonzero(cells.codes < 0):
        names = quote_some(cells.index.names)
        warnings.warn(f"{lacking:,} row(s) with no value in {names} are left out", stacklevel=5)
    weights = np.ones(len(frame)) if request.weights is None else weights_in(frame, request.weights)
    counted = np.flatnonzero(((cells.codes >= 0) & (weights > 0))[complete])
    codes, weights = cells.codes[complete][counted], weights[complete][counted]
    totals = np.bincount(codes, weights, len(cells.index))
    present = totals > 0
    shares, codes = weights / totals[codes], (np.cumsum(present) - 1)[codes]
    averages = Averages(cases[counted], shares, codes, outcomes=numbers)
    index = cells.index if labels is None else with_outcomes(cells.index, labels)
    if request.observation or not len(counted):
        cost *= len(counted) / max(1, present.sum())
        values = _mean_observations(new, counted, averages)
        return Quantities(quantity, index, present.repeat(repeats), values, cost)
    if of_group:
        medians, cost = partial(group_medians, averages), cost * len(counted) / present.sum()
        with np.errstate(all="ignore"):
            pilot = next(fit.ensembles(joint, quantity))[0].pilot(PILOT_DRAWS)
            rough = np.median(medians(pilot, np.arange(present.sum())).draws, axis=1)
        warn_of_late_medians(fit, index[present], rough, stacklevel=5)
        return Quantities(quantity, index, present, medians, cost)
    sample: Sample | Tangent = Sample.whole(averages)
    if for_table:
        sample = sampled(averages, next(fit.ensembles(joint, quantity))[0])
    joined = Joined([sample], cost)
    return Quantities(quantity, index, present.repeat(repeats), joined, joined.cost)


class _ByRow:
    """Evaluates the quantity of each row, and within a row at each of any ``outcomes``."""

    def __init__(self, rows: Cases, outcomes: Array | None, may_interpolate: bool) -> None:
        self._rows, self._outcomes, self._may_interpolate = rows, outcomes, may_interpolate
        self._latest: InterpolatedRows | None = None
        self._wanted = 0

    def expect(self, count: int) -> None:
        """Note how many quantities the next draws are for. A table's last few are cheaper one by
        one than the nodes of a polynomial are.
        """
        self._wanted = count

    @cached_property
    def _expanded(self) -> tuple[Cases, Kinds]:
        rows, outcomes = self._rows, self._outcomes
        if outcomes is not None:
            owners, own = np.divmod(np.arange(len(rows) * len(outcomes)), len(outcomes))
            rows = with_outcome(rows[owners], outcomes[own])
        return rows, Kinds.of(rows)

    def __call__(self, ensemble: Ensemble, chosen: Indices) -> Values:
        if self._interpolates(ensemble):
            if self._latest is None or self._latest.ensemble is not ensemble:
                self._latest = InterpolatedRows(ensemble, *self._expanded)
            values = self._latest.values(chosen)
        elif self._outcomes is None:
            values = ensemble.expected(self._rows[chosen])
        else:
            rows, own = np.divmod(chosen, len(self._outcomes))
            rows, owners = np.unique(rows, return_inverse=True)
            values = ensemble.expected_of(self._rows[rows], owners, self._outcomes[own])
        return Values(values, None, ensemble.normals)

    def distinct(self, ensemble: Ensemble) -> tuple[Indices, Indices]:
        """The quantities of rows that repeat no earlier one, and each one's place among those."""
        each = np.arange(1 if self._outcomes is None else len(self._outcomes))
        firsts, copies = (
            (len(each) * rows[:, None] + each).ravel()
            for rows in distinct_rows(self._rows, ensemble)
        )
        return firsts, copies

    def by_quadrature(self, fit: Fit, quantity: Quantity) -> GroupQuadrature | None:
        rows, count = self._rows, 1 if self._outcomes is None else len(self._outcomes)
        is_many = len(rows) * count >= group_quadrature.FEWEST_QUANTITIES
        if self._may_interpolate or not (is_many and rows.groups):
            return None
        return GroupQuadrature.of(fit, next(fit.ensembles(True, quantity))[0], rows, self._outcomes)

    def _interpolates(self, ensemble: Ensemble) -> bool:
        if not (self._may_interpolate and interpolation.has_one_predictor(ensemble)):
            return False
        kinds = self._expanded[1]
        is_positive = ensemble.quantity.bounds(ensemble.likelihood)[0] >= 0
        return is_positive and InterpolatedRows.suits(ensemble, self._wanted, len(kinds.examples))


def _along_paths(fit: Fit, new: NewRows, request: Request, quantity: Quantity) -> Quantities:
    paths, joint = Paths(fit, new, request.path, quantity), not request.population
    warn_beyond_follow_up(fit, quantity, paths.last_rows, None, joint, stacklevel=6)
    # A mean needs the areas of all stretches but the last.
    ends = replace(quantity, name="rmst", times=np.array([paths.last_start]))
    edges = prepared(
        fit, ends if quantity.name == "mean" else quantity, paths.cases, joint=joint
    ).edges
    index, present = paths.index, paths.present
    if each := outcomes(fit.rows.likelihood, quantity):
        index, present = with_outcomes(index, each[0]), present.repeat(len(each[0]))
    return Quantities(
        replace(quantity, edges=edges),
        index,
        present,
        paths,
        paths.cost * quantity.cost(fit.rows.likelihood),
    )


def _observations(
    ensemble: Ensemble, chosen: Indices, new: NewRows, for_table: bool = False
) -> Values:
    """Draws of a new response for each chosen row.

    ``for_table``, the rows share their noise, since a table summarises each row alone.
    """
    trials = None if new.trials is None else new.trials[chosen]
    ones = np.ones(len(chosen))
    rows = Observed(new.cases[chosen], ones, trials, ones, chosen)
    rng = np.random.default_rng([ensemble.seed, int(chosen[0])])
    rng = StratifiedNoise(rng.bit_generator) if for_table else rng
    if ensemble.likelihood.categories:
        return Values(ensemble.replicates(rows, rng))
    draws = ensemble.replicates(rows, rng).astype(float)
    # Exact means are worth their cost for rare counts, and not for times.
    if ensemble.likelihood.cost_of_mean > _COSTLY:
        return Values(draws)
    means = ensemble.expected(rows.cases) * (1.0 if trials is None else trials[:, None])
    return Values(draws, means)


def _mean_observations(
    new: NewRows, counted: Indices, averages: Averages
) -> Callable[[Ensemble, Indices], Values]:
    def values(ensemble: Ensemble, cells: Indices) -> Values:
        sums = np.zeros((2, len(cells), len(ensemble)))
        rows = np.flatnonzero(np.isin(averages.cells, cells))
        for part in ensemble.pieces(len(rows)):
            own = rows[part]
            shares = (averages.cells[own] == cells[:, None]) * averages.multipliers[own]
            draws, means, *_ = _observations(ensemble, counted[own], new)
            sums += shares @ np.array([draws, draws if means is None else means])
        return Values(*sums)

    return values


def _checked_normal(
    fit: Fit, cases: Cases, level: float, by_draws: Callable[[Indices], Summaries]
) -> Summaries:
    """Predictions from the fitted normal, replaced where exact draws show them to be wrong."""
    n = len(cases)
    means, sds = normal_predictor.predictors(fit.answer, cases)
    figures = normal_predictor.figures(fit.rows.likelihood, means, sds, level)
    found = Summaries.exact(figures)
    if not fit.sampler.exact:
        return found

    def mend(chosen: Indices) -> bool:
        drawn = by_draws(chosen)
        with np.errstate(invalid="ignore"):
            errors = np.abs(drawn.figures[:4] - figures[:4, chosen]) + drawn.errors
            wrong = ~(errors <= drawn.limits).all(axis=0)
        wrong |= drawn.heavy
        wrong &= ~np.isnan(figures[MEDIAN, chosen])
        found.put(chosen[wrong], drawn.taken(wrong))
        return bool(wrong.any())

    rest = np.arange(n)
    if n > 2 * _PROBES:
        probes = _probes(means, sds)
        rest = np.setdiff1d(rest, probes) if mend(probes) else rest[:0]
    mend(rest)
    return found


def _probes(means: Array, sds: Array) -> Indices:
    """The rows to check first: the least certain, the most extreme, and a spread of the rest."""
    quarter = _PROBES // 4
    by_sd, by_mean = np.argsort(sds), np.argsort(means)
    spread = by_sd[:: len(sds) // quarter]
    return np.unique(np.r_[by_sd[-quarter:], by_mean[:quarter], by_mean[-quarter:], spread])

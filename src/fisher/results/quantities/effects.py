"""How the expected response changes with each column of the data, averaged over the rows."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.results.cases import Cases, Observed, representatives
from fisher.results.ensemble import Ensemble
from fisher.support import progress
from fisher.support.arrays import Array

# Every draw is applied to this many rows. All rows are used at the posterior mean.
MOST_ROWS = 1024
CURVE_ROWS, _CURVE_POINTS, _CURVE_LEVELS = 256, 25, 40
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Inputs:
    """The fitted rows before coding, how many each stands for, and the coding of any like them.

    A column's role is "labels", or for a number "jumps" or "smooth". ``references`` holds the
    level that its others are compared with, if that is not its first.
    """

    table: pd.DataFrame
    repeats: Array
    roles: Mapping[Any, str]
    code: Callable[[pd.DataFrame], Cases]
    references: Mapping[Any, Any] = field(default_factory=dict)

    def with_values(self, name: Any, values: Any) -> Cases:
        """The rows, with one value in this column for all, or one for each."""
        table = self.table.copy(deep=False)
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.categories.get_indexer(np.atleast_1d(np.array(values, object)))
            values = pd.Categorical.from_codes(np.resize(codes, len(table)), dtype=column.dtype)
        table[name] = values
        return self.code(table)

    def levels(self, name: Any) -> list[Any] | None:
        """The values of a column of labels or of at most two numbers; None for any other."""
        column = self.table[name].dropna()
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.remove_unused_categories().cat.categories)
        values = np.unique(column.to_numpy())
        return values.tolist() if len(values) <= 2 or self.roles[name] == "labels" else None


class Contrast(NamedTuple):
    """Two versions of every row, and how far apart they are in the column that differs."""

    label: str
    low: Cases
    high: Cases
    steps: Array


def inputs_of_matrix(data: Observed, names: list[str]) -> Inputs:
    """Each column of X is taken to vary by itself."""
    if len(set(names)) < len(names):
        raise ValueError("two columns of X have one name. Rename one.")
    table = pd.DataFrame(data.cases.X, columns=names, copy=True)
    for name, column in table.items():
        # X may have been through a change of coordinates, which blurs a 0 and a 1.
        ends = np.array([column.min(), column.max()])
        blur = 1e-9 * np.abs(ends).max()
        ends = np.where(np.abs(ends - ends.round()) <= blur, ends.round() + 0.0, ends)
        at_end = np.abs(column.to_numpy()[:, None] - ends) <= blur
        if at_end.any(axis=1).all():
            table[name] = ends[at_end.argmax(axis=1)]

    def code(rows: pd.DataFrame) -> Cases:
        return Cases(rows.to_numpy(), data.cases.offset)

    return Inputs(table, data.repeats, dict.fromkeys(names, "smooth"), code)


def average_effects(inputs: Inputs, ensemble: Ensemble, level: float) -> pd.DataFrame:
    names, centre = [], ensemble.centre()
    draws: list[Array] = []
    for done, name in enumerate(inputs.roles):
        progress.report("columns", done, len(inputs.roles))
        try:
            changes = {
                contrast.label: _average_change(contrast, inputs.repeats, ensemble, centre)
                for contrast in _contrasts(inputs, name, inputs.references.get(name))
            }
        except ValueError as error:
            warnings.warn(
                f"{name!r} has no average effect, as the model is not defined where it alone "
                f"changes: {error}",
                stacklevel=3,
            )
            changes = {"undefined": np.full(len(ensemble), np.nan)}
        names += [(name, label) for label in changes]
        draws += changes.values()
    values = np.array(draws).reshape(len(names), len(ensemble)).T
    table = pd.DataFrame(
        ensemble.summary(values, level), pd.Index([name for name, _ in names], name="column")
    )
    table.insert(0, "change", [label for _, label in names])
    return table


def _contrasts(inputs: Inputs, name: Any, reference: Any) -> Iterator[Contrast]:
    levels = inputs.levels(name)
    if levels is not None:
        if reference not in levels:
            reference = levels[0]
        low, steps = inputs.with_values(name, reference), np.ones(len(inputs.table))
        for value in levels:
            if value != reference:
                label = f"{as_label(value)} vs {as_label(reference)}"
                yield Contrast(label, low, inputs.with_values(name, value), steps)
        return
    x = inputs.table[name].to_numpy()
    known = ~np.isnan(x)
    mean = np.average(x[known], weights=inputs.repeats[known])
    sd = np.sqrt(np.average((x[known] - mean) ** 2, weights=inputs.repeats[known]))

    def moved(label: str, reach: Any) -> Contrast:
        # Inside the data's range, where every term is defined.
        low, high = (np.clip(x + step, x[known].min(), x[known].max()) for step in (-reach, reach))
        steps = np.nan_to_num(high - low)
        return Contrast(label, inputs.with_values(name, low), inputs.with_values(name, high), steps)

    if inputs.roles[name] == "smooth":
        # Near zero the nudge shrinks with the value, as a logarithm bends on that scale.
        reach = _NUDGE * np.where(x == 0, sd, np.clip(np.abs(x), _NUDGE * sd, sd))
        fine, finer = moved("per unit", reach), moved("per unit", reach / 4)
        slopes = [_design_slopes(each, inputs.repeats) for each in (fine, finer)]
        # They differ where a slope is infinite, as that of sqrt(x) is at 0.
        if np.allclose(slopes[0], slopes[1], rtol=0.01, atol=0):
            yield fine
            return
    yield moved("per unit, over one sd", sd / 2)


def _design_slopes(contrast: Contrast, repeats: Array) -> Array:
    return _per_step(repeats, contrast.steps) @ np.abs(contrast.high.X - contrast.low.X)


def _per_step(repeats: Array, steps: Array) -> Array:
    """What turns the rows' differences into their average slope. A row without a value has none."""
    moved = steps > 0
    return np.where(moved, repeats / np.where(moved, steps, 1.0), 0.0) / repeats[moved].sum()


def _average_change(
    contrast: Contrast, repeats: Array, ensemble: Ensemble, centre: Ensemble
) -> Array:
    _, low, high, steps = contrast
    multipliers = _per_step(repeats, steps)
    parts = multipliers * (centre.expected(high) - centre.expected(low))[:, 0]
    sizes = np.abs(parts) / (np.abs(parts).sum() or 1.0) + repeats / repeats.sum()
    chosen, counts = representatives(sizes, MOST_ROWS)
    multipliers = multipliers[chosen] * counts
    changes = ensemble.total(high[chosen], multipliers) - ensemble.total(low[chosen], multipliers)
    # The chosen rows give only the deviations from what all rows give at the posterior mean.
    return changes + (parts.sum() - parts[chosen] @ counts)


def response_curves(
    inputs: Inputs, ensemble: Ensemble, level: float, names: list[Any]
) -> dict[Any, pd.DataFrame]:
    """For each named column, the average expected response if every row had each of its values.

    The index holds text for a column of levels, and numbers for any other. A column is left out
    if the model is not defined at all of these.
    """
    chosen, counts = representatives(inputs.repeats, CURVE_ROWS)
    sizes, curves = inputs.repeats[chosen] * counts, {}
    for done, name in enumerate(names):
        progress.report("columns", done, len(names))
        column, levels = inputs.table[name], inputs.levels(name)
        if levels is None:
            # Values that occur, as a term need not be defined between them.
            seen = np.unique(column.dropna())
            places = np.searchsorted(seen, np.linspace(seen[0], seen[-1], _CURVE_POINTS))
            even = np.linspace(0, len(seen) - 1, _CURVE_POINTS // 2).astype(int)
            values = index = seen[np.union1d(places, even)].tolist()
        else:
            common = set(column.value_counts().index[:_CURVE_LEVELS])
            values = [value for value in levels if value in common]
            index = [as_label(value) for value in values]
        # Coded together, as the cost of coding is by the call.
        copies = replace(inputs, table=inputs.table.iloc[np.tile(chosen, len(values))])
        try:
            cases = copies.with_values(name, np.repeat(values, len(chosen)))
        except ValueError:
            continue
        parts = np.arange(len(cases)).reshape(len(values), -1)
        totals = [ensemble.total(cases[part], sizes / sizes.sum()) for part in parts]
        curves[name] = pd.DataFrame(ensemble.summary(np.array(totals).T, level), index)
    return curves


def as_label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)

"""How the expected response changes with each column of the data, averaged over the rows."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.model.cases import Cases, representatives
from fisher.results.ensemble import Ensemble
from fisher.results.inputs import Inputs
from fisher.support import progress
from fisher.support.arrays import Array

# Every draw is applied to this many rows. All rows are used at the posterior mean.
MOST_ROWS = 1024
CURVE_ROWS, _CURVE_POINTS, _CURVE_LEVELS = 256, 25, 40
_NUDGE = 1e-4


class Contrast(NamedTuple):
    """Two versions of every row, and how far apart they are in the column that differs."""

    label: str
    low: Cases
    high: Cases
    steps: Array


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

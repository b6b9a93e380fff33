"""For pictures: the average expected response if every row had each value of a column."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fisher.model.cases import representatives
from fisher.results.ensemble import Ensemble
from fisher.results.inputs import Inputs, as_label, with_values
from fisher.results.quantities.averaging import Averages, Joined, sampled
from fisher.results.quantities.settling import LOWER, MEDIAN, UPPER, settle

# A picture shows nothing finer than these rows and points do.
_MOST_ROWS, _POINTS, _MOST_LEVELS, _MOST_LINES = 2048, 17, 40, 8
_QUANTILES = (0.1, 0.5, 0.9)


def response_curves(
    inputs: Inputs, ensembles: Any, level: float, name: str, by: str | None = None
) -> dict[str, pd.DataFrame]:
    """The median and the interval's ends, for each of a few values of ``by``, or under "".

    The index holds text for a column of levels, and numbers for any other. ``ensembles`` are
    rounds with their sizes. A ValueError says if the model is not defined at some value.
    """
    across = _values(inputs, name, _MOST_LEVELS) or _line(inputs, name)
    lines = {"": None} if by is None else _values(inputs, by, _MOST_LINES) or _typical(inputs, by)
    chosen, counts = representatives(inputs.repeats, _MOST_ROWS)
    if len(chosen) < len(inputs.repeats):
        inputs = inputs.taken(chosen, inputs.repeats[chosen] * counts)
    changes = [
        {name: with_values(inputs.table[name], x)}
        | ({} if by is None else {by: with_values(inputs.table[by], line)})
        for line, x in product(lines.values(), across.values())
    ]
    averages = Averages(
        inputs.cases,
        inputs.repeats / inputs.repeats.sum(),
        np.zeros(len(inputs.repeats), np.intp),
        len(changes),
        lambda k, rows: inputs.changed(rows, changes[k]),
    )
    first: Ensemble = ensembles[0][0]
    joined = Joined([sampled(averages, first, leeway=3.0)])
    found = settle(ensembles, joined, joined.count, level, cost=joined.cost)
    figures = found.figures[[MEDIAN, LOWER, UPPER]].T.reshape(len(lines), len(across), 3)
    return {
        label: pd.DataFrame(each, list(across), ["median", "lower", "upper"])
        for label, each in zip(lines, figures, strict=True)
    }


def _values(inputs: Inputs, name: str, most: int) -> dict[Any, Any] | None:
    """The commonest levels, in the column's order."""
    if (levels := inputs.levels(name)) is None:
        return None
    common = set(pd.Series(inputs.table[name].values).value_counts().index[:most])
    return {k: value for k, value in sorted(levels.items(), key=lambda x: x[1]) if value in common}


def _line(inputs: Inputs, name: str) -> dict[Any, Any]:
    """Values that occur, as a term need not be defined between them."""
    seen = np.unique(inputs.table[name].values[~inputs.table[name].absent])
    places = np.searchsorted(seen, np.linspace(seen[0], seen[-1], _POINTS))
    even = np.linspace(0, len(seen) - 1, _POINTS // 2).astype(int)
    return {value: value for value in seen[np.union1d(places, even)].tolist()}


def _typical(inputs: Inputs, name: str) -> dict[Any, Any]:
    values = inputs.table[name].values[~inputs.table[name].absent]
    seen = np.unique(values)
    if len(seen) > len(_QUANTILES) + 2:
        seen = np.unique(np.quantile(values, _QUANTILES, method="nearest"))
    short = [f"{value:.4g}" for value in seen]
    labels = short if len(set(short)) == len(seen) else map(as_label, seen.tolist())
    return dict(zip(labels, seen.tolist(), strict=True))

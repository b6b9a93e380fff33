"""The fitted rows before coding, and versions of them in which a column is changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fisher.model.cases import Cases, Observed
from fisher.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The fitted rows before coding, how many each stands for, and the coding of any like them.

    A column's role is "labels", or for a number "jumps" or "smooth". ``references`` holds the
    level that its others are compared with, if that is not its first.
    """

    table: pd.DataFrame
    repeats: Array
    roles: Mapping[Any, str]
    code: Callable[[pd.DataFrame, pd.DataFrame], Cases]
    references: Mapping[Any, Any] = field(default_factory=dict)

    def with_values(self, name: Any, values: Any) -> Cases:
        """The rows, with one value in this column for all, or one for each."""
        table = self.table.copy(deep=False)
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.categories.get_indexer(np.atleast_1d(np.array(values, object)))
            values = pd.Categorical.from_codes(np.resize(codes, len(table)), dtype=column.dtype)
        table[name] = values
        return self.code(table, self.table)

    def levels(self, name: Any) -> list[Any] | None:
        """The values of a column of labels or of at most two numbers; None for any other."""
        column = self.table[name].dropna()
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.remove_unused_categories().cat.categories)
        values = np.unique(column.to_numpy())
        return values.tolist() if len(values) <= 2 or self.roles[name] == "labels" else None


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

    def code(rows: pd.DataFrame, _: pd.DataFrame) -> Cases:
        return Cases(rows.to_numpy(), data.cases.offset)

    return Inputs(table, data.repeats, dict.fromkeys(names, "smooth"), code)

"""A scenario's tables before any response is simulated: from its function, or from pilot data."""

import inspect
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fisher.formula.columns import Header, as_frame
from fisher.formula.expressions import columns_in
from fisher.formula.parsing import grouping_factors_in
from fisher.results.cells import cells_of
from fisher.study.jobs.own_data import read_unchanged
from fisher.study.jobs.users_methods import find_function
from fisher.study.specification import Scenario
from fisher.support.limits import MAX_ROWS

Maker = Callable[[np.random.Generator], pd.DataFrame]


class Fault(ValueError):
    """Its arguments are the scenario's key that is at fault, or "", and what is wrong."""

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}" if self.args[0] else self.args[1]


def designer(scenario: Scenario, cell: dict[str, Any]) -> tuple[Maker, set[str]]:
    """What makes a table, and the grid's keys that it has a use for."""
    if scenario.function:
        return _of_function(scenario.function, cell, scenario.truth or {})
    assert scenario.path is not None
    try:
        pilot = read_unchanged(scenario.path, scenario.digests[scenario.path], scenario.reading)
    except ValueError as error:
        raise Fault("design", str(error)) from None
    header = Header(pilot)
    factors = grouping_factors_in(scenario.formula, header)
    groups = list(dict.fromkeys(name for each in factors for name in columns_in(each.expression)))
    sizes = {key: value for key, value in cell.items() if key == "rows" or key in groups}
    for key, value in sizes.items():
        if type(value) is not int or not 2 <= value <= MAX_ROWS:
            raise Fault(f"grid.{key}", f"a number of rows or groups is at least 2, not {value!r}")

    def make(rng: np.random.Generator) -> pd.DataFrame:
        table = pilot
        for key in sorted(sizes, key=lambda key: key == "rows"):
            table = _resampled(table, key, sizes[key], groups, rng)
        return table

    return make, set(sizes)


def _of_function(
    name: str, cell: dict[str, Any], truth: dict[str, float]
) -> tuple[Maker, set[str]]:
    """It gets the keys that it names. If it takes any, it gets those that the truth lacks too."""
    try:
        function, folder = find_function(name), os.getcwd()
        signature = inspect.signature(function)
    except (ValueError, TypeError) as error:
        raise Fault("design", str(error)) from None
    takes_any = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    named = list(signature.parameters)[1:]
    given = {k: value for k, value in cell.items() if k in named or (takes_any and k not in truth)}
    try:
        signature.bind("rng", **given)
    except TypeError as error:
        unused = "".join(f" It takes no {key!r}." for key in cell if key not in {*given, *truth})
        raise Fault(
            "design", f"{name} must accept rng and the grid's keys: {error}.{unused}"
        ) from None

    def make(rng: np.random.Generator) -> pd.DataFrame:
        try:
            table = function(rng, **given)
            if table is None or isinstance(table, str | np.ndarray | tuple | list):
                raise TypeError(f"it must return a data frame, not {type(table).__name__}")
            return as_frame(table).copy()
        except (Exception, SystemExit) as error:
            raise Fault("design", f"{name} failed: {type(error).__name__}: {error}") from None
        finally:
            os.chdir(folder)

    return make, set(given)


def _resampled(
    table: pd.DataFrame, key: str, count: int, groups: list[str], rng: np.random.Generator
) -> pd.DataFrame:
    """So many rows, or groups of a column. Each is taken as often as any other, or once more.

    A copy of a group is a new group, and so are the copies of those that are nested in it.
    """
    codes = np.arange(len(table)) if key == "rows" else cells_of(table, key).codes
    whole, left = divmod(count, levels := int(codes.max()) + 1)
    times = np.append(whole + (rng.permutation(levels) < left), 0)[codes]
    rows = np.arange(len(table)).repeat(times)
    copies = np.arange(len(rows)) - (np.cumsum(times) - times)[rows]
    order = np.argsort(copies, kind="stable")
    found = table.iloc[rows[order]].reset_index(drop=True)
    for name in groups:
        own = cells_of(table, name).codes
        is_nested = len(set(zip(own, codes, strict=True))) == len(set(own))
        if is_nested or name == key:
            labels = own[rows] + (own.max() + 1) * copies
            found[Header(table).find(name)] = np.where(own[rows] < 0, np.nan, labels + 1)[order]
    return found

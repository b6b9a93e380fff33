"""Evaluate expression trees on a table. Saved fits hold these trees, so no operation may change."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.formula import weighted
from fisher.formula.columns import as_labels, as_numbers, level_key
from fisher.tables.cells import quote

Expression = tuple[Any, ...]

FUNCTIONS: dict[str, np.ufunc] = {
    "I": np.positive,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceiling": np.ceil,
    "round": np.rint,
    "square": np.square,
    "power": np.power,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
# These become constants of the rows that are fitted, so that new rows do not change them.
SUMMARIES: dict[str, Callable[[Array, Array | None], Any]] = {
    "mean": weighted.mean,
    "median": lambda x, repeats: weighted.quantiles(x, np.array([0.5]), repeats)[0],
    "sd": weighted.sd,
    "min": lambda x, _: x.min(),
    "max": lambda x, _: x.max(),
}
_OPERATIONS: dict[str, np.ufunc] = FUNCTIONS | {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
    "negative": np.negative,
}


def columns_in(expression: Expression) -> list[str]:
    operation, *operands = expression
    if operation in ("column", "value"):
        return operands if operation == "column" else []
    return [name for operand in operands for name in columns_in(operand)]


def from_lists(tree: list[Any]) -> Expression:
    """Rebuild an expression from its JSON form, refusing any unknown operation."""
    operation, *operands = tree
    if operation in ("column", "value"):
        (leaf,) = operands
        if isinstance(leaf, str if operation == "column" else str | float):
            return (operation, leaf)
    elif _accepts(operation, len(operands)):
        return (operation, *map(from_lists, operands))
    raise ValueError(f"unknown operation {quote(operation)}")


def _accepts(operation: str, count: int) -> bool:
    if operation in _OPERATIONS:
        return count == _OPERATIONS[operation].nin
    return (operation == "ifelse" and count == 3) or (operation == "cut" and count >= 3)


def freeze(
    expression: Expression, table: pd.DataFrame, label: str, repeats: Array | None = None
) -> Expression:
    """Replace center(), scale() and each summary by arithmetic with this table's figures."""
    operation, *operands = expression
    if operation in ("column", "value"):
        return expression
    frozen = [freeze(operand, table, label, repeats) for operand in operands]
    if operation not in ("center", "scale", *SUMMARIES):
        return (operation, *frozen)
    values = as_numbers(evaluate(frozen[0], table, label))
    if not (present := ~np.isnan(values)).any():
        raise ValueError(f"{quote(label)}: there are no values to summarise")
    values, repeats = values[present], None if repeats is None else repeats[present]
    if operation in SUMMARIES:
        return ("value", float(SUMMARIES[operation](values, repeats)))
    centred = ("-", frozen[0], ("value", weighted.mean(values, repeats)))
    if operation == "center":
        return centred
    if np.ptp(values) == 0:
        raise ValueError(f"{quote(label)}: a constant cannot be scaled")
    return ("/", centred, ("value", weighted.sd(values, repeats)))


def evaluate(expression: Expression, table: pd.DataFrame, label: str) -> pd.Series:
    """Evaluate on a table from ``select``. Missing values spread as they do in R.

    ``label`` names the variable in errors.
    """
    operation, *operands = expression
    if operation == "column":
        return table[operands[0]]
    if operation == "value":
        if isinstance(operands[0], str):
            raise ValueError(f"{quote(label)}: quoted text can only be compared, by == or !=")
        return pd.Series(operands[0], table.index, dtype=float, name=label)
    if operation == "ifelse":
        return _choose(operands, table, label)
    if operation == "cut":
        return _cut(evaluate(operands[0], table, label), [end for _, end in operands[1:]], label)
    if operation in ("==", "!="):
        for side, (kind, text, *_) in zip(operands, operands[::-1], strict=True):
            if kind == "value" and isinstance(text, str):
                equal = _equals(evaluate(side, table, label), text)
                return pd.Series(equal if operation == "==" else 1 - equal, table.index, name=label)
    arguments = [as_numbers(evaluate(operand, table, label)) for operand in operands]
    with np.errstate(all="ignore"):
        values = _OPERATIONS[operation](*arguments).astype(float, copy=False)
    unknown = np.logical_or.reduce([np.isnan(argument) for argument in arguments])
    if operation in ("&", "|"):
        for argument in arguments:
            unknown &= ~(np.abs(argument) > 0 if operation == "|" else argument == 0)
    if not (fine := np.isfinite(values) | unknown).all():
        at = int(fine.argmin())
        cells = ", ".join(
            f"{quote(name)} is {quote(table[name].iloc[at])}"
            for name in dict.fromkeys(columns_in(expression))
        )
        raise ValueError(
            f"{quote(label)} is not a finite number in row {table.index[at]}"
            + (f", where {cells}" if cells else "")
        )
    values[unknown] = np.nan
    return pd.Series(values, table.index, name=label, copy=False)


def _choose(operands: list[Expression], table: pd.DataFrame, label: str) -> pd.Series:
    """Each branch sees only its own rows, so that ifelse(x > 0, log(x), 0) is finite."""
    condition, *branches = operands
    test = as_numbers(evaluate(condition, table, label))
    values = np.full(len(table), np.nan)
    for branch, rows in zip(branches, (np.abs(test) > 0, test == 0), strict=True):
        values[rows] = as_numbers(evaluate(branch, table[rows], label))
    return pd.Series(values, table.index, float, label)


def _cut(column: pd.Series, breaks: list[str], label: str) -> pd.Series:
    """Intervals closed on the right, as in R. The breaks are text, since JSON has no infinity."""
    values = as_numbers(column)
    codes = np.searchsorted([float(end) for end in breaks], values) - 1
    codes[np.isnan(values)] = -1
    if (outside := ((codes < 0) | (codes == len(breaks) - 1)) & ~np.isnan(values)).any():
        at = int(outside.argmax())
        raise ValueError(
            f"{quote(label)}: {values[at]:g} in row {column.index[at]} is not in "
            f"({breaks[0]},{breaks[-1]}]. The first break can be -Inf, and the last Inf."
        )
    names = pd.Index([f"({low},{high}]" for low, high in pairwise(breaks)], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, names), column.index, name=label)


def _equals(column: pd.Series, text: str) -> np.ndarray:
    labels = as_labels(column)
    matches = [level_key(level) == level_key(text) for level in labels.categories]
    return np.array([*matches, np.nan])[labels.codes]

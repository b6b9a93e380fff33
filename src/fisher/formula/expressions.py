"""Evaluate expression trees on a table. Saved fits hold these trees, so no operation may change."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fisher.formula.columns import as_labels, as_numbers, level_key
from fisher.tables.cells import quote

Expression = tuple[Any, ...]

FUNCTIONS: dict[str, Callable[..., Any]] = {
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
}
_OPERATIONS: dict[str, Callable[..., Any]] = FUNCTIONS | {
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
    elif operation in _OPERATIONS and len(operands) == getattr(_OPERATIONS[operation], "nin", 0):
        return (operation, *map(from_lists, operands))
    raise ValueError(f"unknown operation {quote(operation)}")


def freeze(expression: Expression, table: pd.DataFrame, label: str) -> Expression:
    """Replace center() and scale() by arithmetic with this table's mean and sd."""
    operation, *operands = expression
    if operation in ("column", "value"):
        return expression
    frozen = [freeze(operand, table, label) for operand in operands]
    if operation not in ("center", "scale"):
        return (operation, *frozen)
    values = as_numbers(evaluate(frozen[0], table, label))
    centred = ("-", frozen[0], ("value", float(values.mean())))
    if operation == "center":
        return centred
    if np.ptp(values) == 0:
        raise ValueError(f"{quote(label)}: a constant cannot be scaled")
    return ("/", centred, ("value", float(values.std(ddof=1))))


def evaluate(expression: Expression, table: pd.DataFrame, label: str) -> pd.Series:
    """Evaluate on a table without missing values. ``label`` names the variable in errors."""
    operation, *operands = expression
    if operation == "column":
        return table[operands[0]]
    if operation == "value":
        if isinstance(operands[0], str):
            raise ValueError(f"{quote(label)}: quoted text can only be compared, by == or !=")
        return pd.Series(operands[0], table.index, dtype=float, name=label)
    if operation in ("==", "!="):
        for side, (kind, text, *_) in zip(operands, operands[::-1], strict=True):
            if kind == "value" and isinstance(text, str):
                equal = _equals(evaluate(side, table, label), text)
                return pd.Series(equal == (operation == "=="), table.index, float, label)
    arguments = [as_numbers(evaluate(operand, table, label)) for operand in operands]
    with np.errstate(all="ignore"):
        values = _OPERATIONS[operation](*arguments)
    if not (finite := np.isfinite(values)).all():
        at = int(finite.argmin())
        cells = ", ".join(
            f"{quote(name)} is {quote(table[name].iloc[at])}"
            for name in dict.fromkeys(columns_in(expression))
        )
        raise ValueError(
            f"{quote(label)} is not a finite number in row {table.index[at]}"
            + (f", where {cells}" if cells else "")
        )
    return pd.Series(values, table.index, float, label)


def _equals(column: pd.Series, text: str) -> np.ndarray:
    labels = as_labels(column)
    matches = np.array([level_key(level) == level_key(text) for level in labels.categories], bool)
    return matches[labels.codes]

"""Which missing cells cost a row its place in the model."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fisher.formula.expressions import Expression, columns_in, evaluate

# These can give a value though an operand has none, as FALSE & NA does in R.
_TOLERANT = ("is.na", "ifelse", "&", "|")


def always_needed(expression: Expression) -> list[str]:
    """The columns without which ``expression`` has no value, whatever the others hold."""
    operation, *operands = expression
    if operation in ("column", "value"):
        return columns_in(expression)
    if operation in _TOLERANT:
        return always_needed(operands[0]) if operation == "ifelse" else []
    return [name for operand in operands for name in always_needed(operand)]


def plainly_missing(expressions: Iterable[Expression], table: pd.DataFrame) -> pd.DataFrame:
    """Mark the missing cells of columns that are always needed. This evaluates nothing."""
    needed = {name for expression in expressions for name in always_needed(expression)}
    return pd.DataFrame(
        {
            name: pd.isna(column.array) if name in needed else np.zeros(len(table), bool)
            for name, column in table.items()
        },
        table.index,
        copy=False,
    )


def mark_missing(
    absent: pd.DataFrame, variables: Iterable[tuple[Expression, str]], table: pd.DataFrame
) -> pd.DataFrame:
    """Add to ``absent`` the cells that leave a labelled expression without a value in their row."""
    for expression, label in variables:
        optional = set(columns_in(expression)) - set(always_needed(expression))
        if not optional:
            continue
        gaps = table[list(optional)].isna()
        rows = np.flatnonzero(any_in_row(gaps) & ~any_in_row(absent))
        lost = np.zeros(len(table), bool)
        lost[rows] = evaluate(expression, table.iloc[rows], label).isna()
        for name in optional:
            absent[name] = absent[name].to_numpy() | (gaps[name].to_numpy() & lost)
    return absent


def any_in_row(marks: pd.DataFrame) -> np.ndarray:
    found = np.zeros(len(marks), bool)
    for _, column in marks.items():
        found |= column.to_numpy()
    return found

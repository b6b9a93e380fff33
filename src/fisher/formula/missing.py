"""Which missing cells cost a row its place in the model."""

from collections.abc import Iterable

import numpy as np

from fisher.formula.expressions import LEAVES, Expression, columns_in, evaluate
from fisher.formula.tidy import Tidy

# For each column that has missing cells which matter, where they are.
Marks = dict[str, np.ndarray]

# These can give a value though an operand has none, as FALSE & NA does in R.
_TOLERANT = ("is.na", "ifelse", "&", "|")


def always_needed(expression: Expression) -> list[str]:
    """The columns without which ``expression`` has no value, whatever the others hold."""
    operation, *operands = expression
    if operation in LEAVES:
        return columns_in(expression)
    if operation in _TOLERANT:
        return always_needed(operands[0]) if operation == "ifelse" else []
    return [name for operand in operands for name in always_needed(operand)]


def plainly_missing(expressions: Iterable[Expression], table: Tidy) -> Marks:
    """Mark the missing cells of columns that are always needed. This evaluates nothing."""
    needed = {name for expression in expressions for name in always_needed(expression)}
    marks = {name: table[name].absent for name in table.columns if name in needed}
    return {name: marked for name, marked in marks.items() if marked.any()}


def mark_missing(
    absent: Marks,
    variables: Iterable[tuple[Expression, str]],
    table: Tidy,
    among: np.ndarray | bool = True,
) -> Marks:
    """Add to ``absent`` the cells that leave a labelled expression without a value in their row."""
    for expression, label in variables:
        needed = always_needed(expression)
        gaps = {n: table[n].absent for n in columns_in(expression) if n not in needed}
        if not gaps:
            continue
        rows = any_in_row(gaps, len(table)) & ~any_in_row(absent, len(table)) & among
        if rows.any():
            rows[rows] = evaluate(expression, table.where(rows), label).absent
            absent = absent | {
                name: absent.get(name, False) | (gap & rows)
                for name, gap in gaps.items()
                if (gap & rows).any()
            }
    return absent


def any_in_row(marks: Marks, rows: int) -> np.ndarray:
    found = np.zeros(rows, bool)
    for marked in marks.values():
        found |= marked
    return found

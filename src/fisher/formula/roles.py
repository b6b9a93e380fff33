"""How each column enters a model, which decides what a change in it can mean."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from fisher.formula.coding import Coding
from fisher.formula.expressions import COMPARISONS, FUNCTIONS, LEAVES, Expression, columns_in
from fisher.formula.matching import match_levels
from fisher.formula.tidy import Tidy

# As labels, or as a number: through some term with jumps, or through none.
Role = Literal["labels", "jumps", "smooth"]

# These take any number, and give one of few values.
_SORTING = {*COMPARISONS, "intervals", "is.na", "floor", "ceiling", "round", "%/%"}
_CONTINUOUS = {*FUNCTIONS, "+", "-", "*", "/", "^", "negative", "days"} - _SORTING
_ORDER: list[Role] = ["smooth", "jumps", "labels"]


def column_roles(coding: Coding) -> dict[str, Role]:
    roles: dict[str, Role] = dict.fromkeys(coding.predictor_columns, "smooth")
    for variable in coding.all_variables:
        for name, path in _paths(variable.expression):
            role: Role = "smooth" if path <= _CONTINUOUS else "jumps"
            if variable.kind == "factor" and not path & _SORTING:
                role = "labels"
            roles[name] = max(roles[name], role, key=_ORDER.index)
    return roles


def interactions(coding: Coding) -> list[tuple[str, ...]]:
    """Each set of two columns or more that meet in a coefficient's term."""
    return list(dict.fromkeys(names for names in _columns_by_term(coding) if len(names) > 1))


def interacting_columns(coding: Coding) -> list[str]:
    return list(dict.fromkeys(name for names in interactions(coding) for name in names))


def plain_columns(coding: Coding) -> list[str]:
    """Those in one term, which is theirs alone and no spline: a coefficient is their effect."""
    terms = _columns_by_term(coding)
    bases = [each for each in coding.variables if each.state and each.kind != "factor"]
    bent = {name for each in bases for name in columns_in(each.expression)}
    uses = Counter(name for names in terms for name in names)
    return [
        name for name, count in uses.items() if count == 1 and (name,) in terms and name not in bent
    ]


def _columns_by_term(coding: Coding) -> list[tuple[str, ...]]:
    own = [columns_in(variable.expression) for variable in coding.variables]
    return [
        tuple(dict.fromkeys(name for at, _ in block for name in own[at])) for block in coding.blocks
    ]


def reference_levels(coding: Coding, table: Tidy) -> dict[str, Any]:
    """For each column that is a factor as it stands, its value at the factor's first level."""
    references = {}
    for variable in reversed(coding.all_variables):
        operation, name, *_ = variable.expression
        if variable.kind == "factor" and operation == "column":
            first = int(np.argmax(match_levels(table[name], variable.levels) == 0))
            references[name] = table[name].cell(first)
    return references


def _paths(expression: Expression) -> Iterator[tuple[str, set[str]]]:
    """Each use of a column, with the operations that are applied to it."""
    operation, *operands = expression
    if operation == "column":
        yield operands[0], set()
    elif operation not in LEAVES:
        for operand in operands:
            yield from ((name, path | {operation}) for name, path in _paths(operand))

"""Learn from the rows that are fitted how a formula's terms become columns."""

from typing import Any

import pandas as pd

from fisher.formula.bases import learn_basis
from fisher.formula.coding import CodedVariable, Coding
from fisher.formula.columns import as_labels, as_numbers, is_logical, level_key
from fisher.formula.parsing import Term, full_rank_blocks, variables_in
from fisher.formula.rows import Rows
from fisher.formula.suspect_columns import screen_levels
from fisher.formula.syntax import Variable
from fisher.limits import check_size
from fisher.tables.cells import as_text, quote, quote_some


def learn_coding(terms: list[Term], rows: Rows) -> Coding:
    positions = {variable: at for at, variable in enumerate(variables_in(terms))}
    variables = [_learn(variable, rows) for variable in positions]
    numbered = [tuple(positions[variable] for variable in term) for term in terms]
    is_factor = [variable.kind == "factor" for variable in variables]
    return Coding(variables, full_rank_blocks(numbered, is_factor))


def _learn(variable: Variable, rows: Rows) -> CodedVariable:
    label, options = variable.label, dict(variable.options)
    expression, values = rows.frozen[variable], rows.values(variable)
    is_text = values.dtype != float and not is_logical(values)
    if variable.transform == "C" or (variable.transform is None and is_text):
        return CodedVariable(label, expression, "factor", _learn_levels(values, options, label))
    if variable.transform is None:
        return CodedVariable(label, expression, "number")
    x = as_numbers(values)
    try:
        kind, state = learn_basis(variable.transform, x, rows.repeats, options)
    except ValueError as error:
        raise ValueError(f"{quote(label)}: {error}") from None
    return CodedVariable(label, expression, kind, state=state)


def _learn_levels(values: pd.Series, options: dict[str, Any], label: str) -> list[str]:
    """The levels in the data, with those that the formula names first."""
    levels = list(as_labels(values).categories)
    check_size(1, len(levels), quote(label))
    listed = options.get("levels", ())
    named = [options["ref"]] if "ref" in options else []
    named += listed if isinstance(listed, tuple) else [listed]
    alike = {level_key(level): level for level in levels}
    first = []
    for text in map(as_text, named):
        if level_key(text) not in alike:
            raise ValueError(
                f"{quote(label)}: there is no level {quote(text)} among {quote_some(levels)}"
            )
        first.append(text if text in levels else alike[level_key(text)])
    screen_levels(levels, label)
    return list(dict.fromkeys(first + levels))

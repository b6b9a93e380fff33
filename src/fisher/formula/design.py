"""From a formula and a table to the matrix and response that a method fits."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.formula.bases import learn_basis
from fisher.formula.coding import CodedVariable, Coding
from fisher.formula.columns import Header, as_labels, as_numbers, is_logical, level_key, select
from fisher.formula.expressions import columns_in, evaluate, freeze
from fisher.formula.parsing import ParsedFormula, full_rank_blocks, parse_formula
from fisher.formula.response import code_response
from fisher.formula.scaling import Scaling, learn_scaling
from fisher.formula.suspect_columns import (
    screen_collinear,
    screen_levels,
    screen_swept_numbers,
    screen_text,
)
from fisher.formula.syntax import Variable
from fisher.limits import check_size
from fisher.tables.cells import as_text, quote, quote_some

# A coefficient's variance goes as the inverse square of its column, and must stay a float.
_LARGEST, _SMALLEST = 1e100, 1e-100


@dataclass(frozen=True)
class Design:
    """``X`` is the matrix that the prior is put on. ``missing`` counts by column."""

    X: Array
    y: Array
    terms: list[str]
    response: str
    success: str
    rows_dropped: int
    missing: dict[str, int]
    coding: Coding
    scaling: Scaling

    @property
    def rows_used(self) -> int:
        return len(self.y)

    @property
    def to_original(self) -> Array:
        """Coefficients in the data's units are this matrix times those fitted to ``X``."""
        return self.scaling.to_original


def build_design(
    formula: str, frame: pd.DataFrame, success: object = None, standardize: bool = True
) -> Design:
    """Code ``frame``, leaving out the rows that lack a value which the formula uses."""
    parsed = parse_formula(formula, Header(frame))
    check_size(len(frame), len(parsed.terms), "the model")
    expressions = [variable.expression for variable in (parsed.response, *parsed.variables)]
    table = select(frame, [name for each in expressions for name in columns_in(each)])
    missing = {str(name): int(count) for name, count in table.isna().sum().items() if count}
    complete = table.dropna() if missing else table
    if len(complete) == 0:
        raise ValueError(_describe_no_rows(missing, len(table)))

    label = parsed.response.label
    outcome = evaluate(freeze(parsed.response.expression, complete, label), complete, label)
    y, success = code_response(outcome, success)
    _screen(parsed, table, frame)
    variables = [_learn(variable, complete) for variable in parsed.variables]
    is_factor = [variable.kind == "factor" for variable in variables]
    coding = Coding(variables, full_rank_blocks(parsed.terms, is_factor))
    X, terms = coding.matrix(complete), coding.terms
    has_intercept = () in coding.blocks
    _check_columns(X, terms, has_intercept)
    screen_collinear(X, terms, has_intercept)
    if standardize:
        scaling = learn_scaling(X, has_intercept)
    else:
        scaling = Scaling(np.zeros(len(terms)), np.ones(len(terms)))
    dropped = len(table) - len(complete)
    return Design(scaling.apply(X), y, terms, label, success, dropped, missing, coding, scaling)


def _describe_no_rows(missing: dict[str, int], rows: int) -> str:
    if rows == 0:
        return "the data have no rows"
    if empty := [name for name, count in missing.items() if count == rows]:
        return f"there are no values in {quote_some(empty)}. Fill in or leave out each such column."
    return f"every row has a missing value in one of {quote_some(missing)}"


def _screen(parsed: ParsedFormula, table: pd.DataFrame, frame: pd.DataFrame) -> None:
    header, dtypes = Header(frame), list(frame.dtypes)
    for variable in parsed.variables:
        operation, name, *_ = variable.expression
        if operation != "column" or variable.transform is not None:
            continue
        if table[name].dtype != float:
            if not isinstance(dtypes[header.position(name)], pd.CategoricalDtype):
                screen_text(table[name])
        elif variable in parsed.swept:
            screen_swept_numbers(table[name])


def _learn(variable: Variable, table: pd.DataFrame) -> CodedVariable:
    label, options = variable.label, dict(variable.options)
    expression = freeze(variable.expression, table, label)
    values = evaluate(expression, table, label)
    is_text = values.dtype != float and not is_logical(values)
    if variable.transform == "C" or (variable.transform is None and is_text):
        return CodedVariable(label, expression, "factor", _learn_levels(values, options, label))
    if variable.transform is None:
        return CodedVariable(label, expression, "number")
    x = as_numbers(values)
    try:
        kind, state = learn_basis(variable.transform, x, options)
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


def _check_columns(X: Array, terms: list[str], has_intercept: bool) -> None:
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise ValueError(f"two terms would be called {quote(repeated[0])}. Rename the column.")
    low, high = X.min(axis=0), X.max(axis=0)
    for term, size in zip(terms, np.maximum(-low, high), strict=True):
        if size > _LARGEST or 0 < size < _SMALLEST:
            raise ValueError(f"{quote(term)} reaches {size:.3g}. Change its units.")
    constant = (low == high) & (has_intercept | (high == 0))
    if names := [terms[at] for at in np.flatnonzero(constant) if at > 0 or not has_intercept]:
        warnings.warn(
            f"only the prior informs a term that is the same in every row: {quote_some(names)}",
            stacklevel=2,
        )

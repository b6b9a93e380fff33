"""Functions of a summary's rows, written in the language of formulas."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fisher.formula.evaluation.columns import as_numbers
from fisher.formula.evaluation.expressions import LEAVES, Expression, columns_in, evaluate
from fisher.formula.evaluation.fitted_constants import SUMMARIES
from fisher.formula.evaluation.tidy import Column, Tidy
from fisher.formula.syntax.variables import read_variable, tokenize
from fisher.results.draws.rounds import Round
from fisher.results.draws.summaries import SD, UNBOUNDED, Summaries, Values, summarise_rounds
from fisher.results.fit import Fit
from fisher.results.quantities.effects import COLUMNS
from fisher.results.quantities.frames import as_table
from fisher.support.arrays import Array, Indices
from fisher.support.thresholds import SD_LIMIT
from fisher.tables.cells import quote, quote_some

# In a formula these look across the rows, which here are draws.
_ACROSS_ROWS = {*SUMMARIES, "center", "scale", "quantile", "cut", "factor", "ordered"}
# So many points, at each of these distances in unconstrained coordinates, show a function's range.
_PROBES, _REACHES = 128, (12.0, 24.0)


def derive(fit: Fit, expressions: Mapping[str, Any], level: float) -> pd.DataFrame:
    if not expressions:
        raise ValueError('derive needs a named expression, as in derive(total="a + 2 * b")')
    functions = [read_expression(name, text, fit.terms) for name, text in expressions.items()]

    def values(found: Round, chosen: Indices) -> Values:
        draws = np.array([functions[at](found.draws.points) for at in chosen])
        return Values(draws, normals=found.normals)

    def summaries(bounds: Any) -> Summaries:
        rounds = ((each, len(each.draws.points)) for each in fit.sampler.rounds(joint=False))
        return summarise_rounds(rounds, values, len(functions), level, bounds=bounds)

    if (found := summaries(UNBOUNDED)).heavy.any():
        extremes = _extremes(fit)
        pairs = zip(functions, found.heavy, strict=True)
        bounds = np.transpose([_bounds(f, extremes) if heavy else UNBOUNDED for f, heavy in pairs])
        found = summaries(bounds) if np.isfinite(bounds).any() else found
    found, index = _with_far_mass(found, fit, functions), pd.Index(list(expressions), name="name")
    return as_table(found, index, COLUMNS, fit.sampler, stacklevel=3)


def _with_far_mass(
    found: Summaries, fit: Fit, functions: Sequence[Callable[[Array], Array]]
) -> Summaries:
    """The summaries, with each sd marked that the fit's own weighted draws find far larger.

    Those were sent to the far mass, which a table's evenly weighted draws may never meet.
    """
    if not (draws := fit.answer.draws) or draws.weights is None:
        return found
    with np.errstate(all="ignore"):
        values = np.array([function(draws.points) for function in functions])
        sds = np.sqrt((values - (values @ draws.weights)[:, None]) ** 2 @ draws.weights)
    beyond = found.beyond.copy()
    beyond[SD] |= sds > (1.0 + 2.0 * SD_LIMIT) * found.figures[SD] + 1e-9 * np.abs(values[:, 0])
    return found._replace(beyond=beyond)


def _extremes(fit: Fit) -> list[Array]:
    """Extreme values of the terms, as probes × terms for each reach.

    Each value is far out, middling or near zero in its unconstrained coordinate.
    """

    def reported(points: Array) -> Array:
        if not fit.has_record:
            return fit.answer.target.reported(points)
        layout = fit.record.model.layout
        placed = layout.place(list(points.T))
        values = [x for block in layout if not block.hidden for x in placed[block.name].reported]
        return np.column_stack(np.broadcast_arrays(*values))

    size = fit.record.model.layout.size if fit.has_record else fit.answer.target.d
    rng, shape = np.random.default_rng(0), (_PROBES, size)
    with np.errstate(all="ignore"):
        return [
            reported(
                rng.choice([-1, 1], shape)
                * reach ** rng.choice([-2, 0, 1], shape)
                * rng.uniform(0.5, 1, shape)
            )
            for reach in _REACHES
        ]


def _bounds(function: Callable[[Array], Array], extremes: list[Array]) -> tuple[float, float]:
    """The range of an expression, if that stops growing as its terms go further out."""
    ranges = []
    for probes in extremes:
        values = [np.nan]
        for probe in probes:
            with suppress(ValueError):
                values.append(function(probe[None])[0])
        ranges.append((np.fmin.reduce(values), np.fmax.reduce(values)))
    near, (low, high) = ranges
    return (low, high) if np.allclose(near, (low, high), 0, 0.02 * (high - low)) else UNBOUNDED


def read_expression(name: str, text: Any, terms: Sequence[str]) -> Callable[[Array], Array]:
    """Parse an expression into a function from draws × terms to a value for each draw."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError(
            f"{name} must be an expression in quotes, such as 'a + 2 * b', not {text!r}"
        )
    places = {term: at for at, term in enumerate(terms)}

    def find(typed: str) -> str:
        if typed in places:
            return typed
        close = [term for term in terms if re.match(rf"{re.escape(typed)}\W", term)]
        close = close or difflib.get_close_matches(typed, terms, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"They are {quote_some(terms)}."
        raise ValueError(f"{name}: {quote(typed)} is not a term of the summary. {hint}")

    source = _with_backticks(text, terms)
    variable = read_variable(source, tokenize(source), find)
    if refused := variable.transform or _first_across_rows(variable.expression):
        raise ValueError(
            f"{name}: {refused}() works on a column of data, and not on terms. For the larger of "
            "two terms, write pmax(a, b)."
        )

    def function(draws: Array) -> Array:
        index, used = pd.RangeIndex(len(draws)), columns_in(variable.expression)
        table = Tidy(
            index, {term: Column(term, index, draws[:, places[term]], []) for term in used}
        )
        try:
            return as_numbers(evaluate(variable.expression, table, variable.label))
        except ValueError as error:
            cause = re.sub(r"in row \d+,?", "in some draws, such as one", str(error), count=1)
            raise ValueError(f"{name}: {cause}") from None

    return function


def _with_backticks(text: str, terms: Sequence[str]) -> str:
    """Quote each term that is typed as the summary shows it, such as log(dose) or arm[T.b].

    Otherwise log(dose) would be read as the logarithm of a term called dose.
    """
    odd = [t for t in terms if t in text and "`" not in t and not re.fullmatch(r"[\w.]*", t)]
    if not odd:
        return text
    longest_first = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
    pattern = rf"`[^`]*`|(?<![\w.])({longest_first})(?![\w.])"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _first_across_rows(expression: Expression) -> str | None:
    operation, *operands = expression
    if operation in LEAVES or operation in _ACROSS_ROWS:
        return None if operation in LEAVES else operation
    return next(filter(None, map(_first_across_rows, operands)), None)

"""Turn what an expression learns from the fitted rows into constants, which new rows reuse."""

import difflib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fisher.formula import factors, weighted
from fisher.formula.columns import as_labels, as_numbers, level_key
from fisher.formula.expressions import COMPARISONS, LEAVES, Expression, evaluate, is_text
from fisher.formula.tidy import Column, Tidy
from fisher.support.arrays import Array
from fisher.tables.cells import as_text, quote, quote_some

SUMMARIES: dict[str, Callable[[Array, Array | None], Any]] = {
    "mean": weighted.mean,
    "median": lambda x, repeats: weighted.quantiles(x, np.array([0.5]), repeats)[0],
    "sd": weighted.sd,
    "min": lambda x, _: x.min(),
    "max": lambda x, _: x.max(),
}


def freeze(
    expression: Expression, table: Tidy, label: str, repeats: Array | None = None
) -> Expression:
    """The expression with only the operations that ``evaluate`` knows."""
    return _Freezer(table, label, repeats).freeze(expression)


@dataclass(frozen=True)
class _Freezer:
    table: Tidy
    label: str
    repeats: Array | None

    def freeze(self, expression: Expression) -> Expression:
        operation, *operands = expression
        if operation in LEAVES:
            return expression
        frozen = [self.freeze(operand) for operand in operands]
        match operation, *frozen:
            case "center" | "scale", x:
                return self._standardise(x, operation == "scale")
            case "quantile", x, (_, probability):
                values, repeats = self._present(x)
                found = weighted.quantiles(values, np.array([probability]), repeats)
                return ("value", float(found[0]))
            case _, x if operation in SUMMARIES:
                return ("value", float(SUMMARIES[operation](*self._present(x))))
            case "cut", x, (_, *breaks), (_, *names), right, lowest:
                is_learnt = operands[1] != frozen[1]
                ends, spelt = self._breaks(x, breaks, is_learnt)
                names = self._one_each(names, factors.name_intervals(spelt, right[1], lowest[1]))
                return ("intervals", x, ("labels", *ends), ("labels", *names), right, lowest)
            case "factor" | "ordered", x, (_, *levels), (_, *names):
                levels = levels or as_labels(self._column(x)).levels
                names = self._one_each(names, levels)
                return ("relabel", x, ("labels", *levels), ("labels", *names))
            case _, left, right if operation in COMPARISONS:
                return self._compare(operation, operands, [left, right])
        return (operation, *frozen)

    def _column(self, frozen: Expression) -> Column:
        return evaluate(frozen, self.table, self.label)

    def _error(self, message: str) -> ValueError:
        return ValueError(f"{quote(self.label)}: {message}")

    def _present(self, frozen: Expression) -> tuple[Array, Array | None]:
        values = as_numbers(self._column(frozen))
        if not (present := ~np.isnan(values)).any():
            raise self._error("there are no values to summarise")
        return values[present], None if self.repeats is None else self.repeats[present]

    def _standardise(self, x: Expression, scaled: bool) -> Expression:
        values, repeats = self._present(x)
        centred = ("-", x, ("value", weighted.mean(values, repeats)))
        if scaled and np.ptp(values) == 0:
            raise self._error("a constant cannot be scaled")
        return ("/", centred, ("value", weighted.sd(values, repeats))) if scaled else centred

    def _breaks(
        self, x: Expression, given: list[Expression], is_learnt: bool
    ) -> tuple[list[str], list[str]]:
        """The breaks in full, and as the levels' names show them."""
        if any(each[0] != "value" or is_text(each) for each in given):
            raise self._error("breaks must be numbers, or summaries such as median(x)")
        breaks = sorted(number for _, number in given)
        spelt = factors.spell_breaks(breaks, is_learnt)
        if len(breaks) == 1:
            breaks, spelt = factors.even_breaks(self._present(x)[0], breaks[0], self.label)
        if len(set(breaks)) < len(breaks):
            raise self._error(f"cut() needs a list of different breaks, not {', '.join(spelt)}")
        return factors.spell_breaks(breaks, rounded=False), spelt

    def _one_each(self, names: list[str], levels: list[str]) -> list[str]:
        if names and len(names) != len(levels):
            raise self._error(
                f"there are {len(names)} label(s) for the {len(levels)} levels {quote_some(levels)}"
            )
        return names or levels

    def _compare(
        self, operation: str, typed: list[Expression], sides: list[Expression]
    ) -> Expression:
        if operation in ("==", "!="):
            subject, constant = sorted(sides, key=is_text)
            if is_text(constant):
                self._check_level(self._column(subject), constant[1])
            return (operation, *sides)
        orders = [self._order(*pair) for pair in zip(typed, sides, strict=True)]
        levels = orders[0] or orders[1]
        # An ordered factor of numbers can stand beside any number, as in arithmetic.
        if levels and (all(orders) or any(side[0] == "value" for side in sides)):
            if all(orders) and orders[0] != orders[1]:
                raise self._error("two ordered factors must have the same levels to be compared")
            return (operation, *(self._rank(side, levels) for side in sides))
        if any(map(is_text, sides)):
            raise self._error(
                f'{operation} needs levels in an order, as in ordered(g, c("low", "mid", "high"))'
            )
        return (operation, *sides)

    def _order(self, typed: Expression, frozen: Expression) -> list[str]:
        """The levels of an ordered factor, and none for anything else."""
        if typed[0] == "ordered":
            return list(dict.fromkeys(frozen[3][1:]))
        is_ordered = typed[0] == "column" and self._column(frozen).ordered
        return self._column(frozen).levels if is_ordered else []

    def _rank(self, side: Expression, levels: list[str]) -> Expression:
        if side[0] != "value":
            return ("rank", side, ("labels", *levels))
        keys, key = list(map(level_key, levels)), level_key(as_text(side[1]))
        if key not in keys:
            raise self._error(f"there is no level {quote(side[1])} among {quote_some(levels)}")
        return ("value", float(keys.index(key)))

    def _check_level(self, column: Column, text: str) -> None:
        """A column's levels include those of rows that were left out."""
        levels = (column if column.has_labels else as_labels(column)).levels
        if level_key(text) not in map(level_key, levels):
            folded = {level.casefold(): level for level in levels}
            close = difflib.get_close_matches(text.casefold(), folded, 1)
            hint = (
                f"Did you mean {quote(folded[close[0]])}?"
                if close
                else f"The levels are {quote_some(levels)}."
            )
            warnings.warn(
                f"{quote(self.label)}: no row has the level {quote(text)}. {hint}", stacklevel=2
            )

"""The coding of a table as a matrix: learnt once, then applied to any rows.

It is plain data, and applying it needs no formula, so a saved fit outlives changes to the parser.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from fisher.formula.bases import State, apply_basis, basis_size
from fisher.formula.columns import Header, Use, as_numbers, select
from fisher.formula.expressions import Expression, columns_in, evaluate, from_lists
from fisher.formula.matching import match_levels
from fisher.formula.missing import mark_missing, plainly_missing
from fisher.formula.scaling import pieces
from fisher.formula.tidy import Column, Tidy
from fisher.formula.uses import column_uses
from fisher.support.arrays import Array
from fisher.support.limits import check_size
from fisher.tables.cells import quote, quote_some

INTERCEPT = "Intercept"

T = TypeVar("T")
# Rows from ``Coding.select``, or those that were fitted.
Selected: TypeAlias = pd.DataFrame | Tidy


@dataclass(frozen=True)
class CodedVariable:
    """``kind`` is "number", "logical", "factor" (with ``levels``) or a basis (with ``state``)."""

    label: str
    expression: Expression
    kind: str
    levels: list[str] = field(default_factory=list)
    state: State = field(default_factory=dict)

    @classmethod
    def factor(cls, label: str, expression: Expression, levels: list[str], values: Column) -> Self:
        """Its ``state`` lists the codes of any value labels.

        The state is empty if it is unknown how the levels were written, as in formats 1 and 2.
        """
        if not (values.has_labels or values.written or values.from_text):
            return cls(label, expression, "factor", levels)
        codes: list[Any] = [getattr(level, "code", None) for level in levels]
        has_names = any(getattr(level, "name", "") for level in levels)
        state = {"codes": codes if has_names and all(type(c) is float for c in codes) else []}
        return cls(label, expression, "factor", list(map(str, levels)), state)

    def match(self, values: Column) -> np.ndarray:
        """Each row's position among the different levels, or -1."""
        codes = dict(zip(self.levels, self.state.get("codes", ()), strict=False))
        levels = list(dict.fromkeys(self.levels))
        return match_levels(values, levels, list(codes.values()), as_written="codes" in self.state)

    def names(self, reduced: bool) -> list[str]:
        if self.kind == "number":
            return [self.label]
        if self.kind == "logical":
            return [self.label] if reduced else [f"{self.label}[FALSE]", f"{self.label}[TRUE]"]
        if self.kind != "factor":
            return [f"{self.label}[{k + 1}]" for k in range(basis_size(self.kind, self.state))]
        if reduced:
            return [f"{self.label}[T.{level}]" for level in self.levels[1:]]
        return [f"{self.label}[{level}]" for level in self.levels]

    def values(self, table: Tidy) -> Column:
        return evaluate(self.expression, table, self.label)

    def columns(self, table: Tidy) -> list[np.ndarray]:
        values = self.values(table)
        if self.kind == "factor":
            codes = self._codes(values)
            return [codes == code for code in range(len(self.levels))]
        x = as_numbers(values)
        if self.kind == "logical":
            return [1 - x, x]
        return [x] if self.kind == "number" else apply_basis(self.kind, self.state, x)

    def _codes(self, values: Column) -> np.ndarray:
        codes = self.match(values)
        if (codes < 0).any():
            at = int(codes.argmin())
            raise ValueError(
                f"{quote(self.label)} is {quote(values.cell(at))} in row {values.index[at]}, a "
                f"level that the model has not seen. Its levels are {quote_some(self.levels)}."
            )
        return codes


@dataclass(frozen=True)
class Grouping:
    """The columns of ``effects`` at ``positions`` have a coefficient for each level.

    A level is a combination of the ``factors``: level k has the label ``levels[k]`` in each.
    """

    factors: list[CodedVariable]
    effects: "Coding"
    positions: list[int]

    @property
    def name(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @property
    def levels(self) -> list[str]:
        return list(map(":".join, zip(*(factor.levels for factor in self.factors), strict=True)))

    @property
    def terms(self) -> list[str]:
        return [self.effects.terms[at] for at in self.positions]

    @property
    def has_intercept(self) -> bool:
        return self.effects.has_intercept and self.positions[0] == 0

    def matrix(self, table: Selected) -> Array:
        return self.effects.matrix(table).take(self.positions, axis=1)

    def codes(self, table: Selected) -> np.ndarray:
        """Each row's level; -1 if that is new or missing, or if the table lacks its column."""
        if not all(name in table.columns for name in _columns_of(self.factors)):
            return np.full(len(table), -1, dtype=np.intp)
        known, found, table = [], [], Tidy.of(table)
        for factor in self.factors:
            known.append(pd.factorize(np.array(factor.levels, dtype=object))[0])
            found.append(factor.match(factor.values(table)))
        if len(found) == 1:
            return found[0]
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(found))


@dataclass(frozen=True)
class Coding:
    """Each block multiplies out some (variable, reduced) pairs; the empty one is the intercept.

    ``others`` are the codings of the predictors besides the main one, by their parameters' names.
    The ``prefix`` stands before each of their terms, as in sigma_x.
    """

    variables: list[CodedVariable]
    blocks: list[tuple[tuple[int, bool], ...]]
    offsets: list[CodedVariable] = field(default_factory=list)
    groups: list[Grouping] = field(default_factory=list)
    trial_count: CodedVariable | None = None
    others: dict[str, "Coding"] = field(default_factory=dict)
    prefix: str = ""

    @property
    def all_groups(self) -> list[Grouping]:
        """Of every predictor."""
        return [group for each in (self, *self.others.values()) for group in each.groups]

    def without_groups(self) -> "Coding":
        others = {name: each.without_groups() for name, each in self.others.items()}
        return replace(self, groups=[], others=others)

    @property
    def all_variables(self) -> list[CodedVariable]:
        """Of every predictor's terms, and of the effects that vary by group."""
        codings = self, *self.others.values(), *(group.effects for group in self.all_groups)
        return [variable for each in codings for variable in each.variables]

    @property
    def _needed(self) -> list[CodedVariable]:
        offsets = [offset for each in (self, *self.others.values()) for offset in each.offsets]
        return self.all_variables + offsets

    @property
    def predictor_columns(self) -> list[str]:
        """The columns behind the terms, with those of effects that vary by group."""
        return _columns_of(self.all_variables)

    @property
    def source_columns(self) -> list[str]:
        """The columns that new rows must have."""
        return _columns_of(self._needed)

    @property
    def has_intercept(self) -> bool:
        return () in self.blocks

    @property
    def width(self) -> int:
        return sum(
            math.prod(len(self.variables[at].names(reduced)) for at, reduced in block)
            for block in self.blocks
        )

    @property
    def terms(self) -> list[str]:
        return [
            self.prefix + (":".join(names) if block else INTERCEPT)
            for block in self.blocks
            for names in _combine([self.variables[at].names(reduced) for at, reduced in block])
        ]

    @property
    def factors(self) -> dict[str, list[str]]:
        """The terms that make up each factor, spline or product, by its name in the formula.

        A factor or a spline of one column also goes by that column's name.
        """
        found: dict[str, list[str]] = {}
        aliases: dict[str, list[str]] = {}
        for block in filter(None, self.blocks):
            terms, own = (
                replace(self, blocks=[block]).terms,
                [self.variables[at] for at, _ in block],
            )
            found.setdefault(self.prefix + ":".join(each.label for each in own), []).extend(terms)
            if len(own) == 1 and own[0].kind != "number" and len(names := _columns_of(own)) == 1:
                aliases.setdefault(self.prefix + names[0], []).extend(terms)
        return aliases | found

    def matrix(self, table: Selected) -> Array:
        """Code rows that have no missing values."""
        table = Tidy.of(table)
        check_size(len(table), self.width, "the model")
        X = np.empty((len(table), self.width))
        with np.errstate(all="ignore"):
            columns = [variable.columns(table) for variable in self.variables]
            products = [
                factors
                for block in self.blocks
                for factors in _combine([columns[at][int(reduced) :] for at, reduced in block])
            ]
            for piece in pieces(*X.shape):
                coded = np.empty(X[piece].T.shape)
                for column, factors in zip(coded, products, strict=True):
                    column[:] = reduce(np.multiply, [f[piece] for f in factors]) if factors else 1.0
                if not np.isfinite(coded).all():
                    row, position = np.argwhere(~np.isfinite(coded.T))[0]
                    raise ValueError(
                        f"{quote(self.terms[position])} overflows in row {table.index[piece][row]}"
                    )
                X[piece] = coded.T
        return X

    def offset(self, table: Selected) -> Array | None:
        parts = [as_numbers(each.values(Tidy.of(table))) for each in self.offsets]
        return np.sum(parts, axis=0) if parts else None

    def trials(self, table: Selected) -> Array | None:
        """NaN where a value is missing; None if the model or the table has no trials."""
        count = self.trial_count
        if count is None or not all(name in table.columns for name in _columns_of([count])):
            return None
        return as_numbers(count.values(Tidy.of(table)))

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The source columns of new rows, and those of trials and groups if they are there."""
        header = Header(frame)
        needed = self.source_columns
        uses = {n: use for n, use in self.uses().items() if n in needed or n in header}
        return select(header, uses).to_frame()

    def uses(self) -> dict[str, set[Use]]:
        """What the model asks of each column of new rows."""
        asked: list[tuple[Expression, Use]] = [
            (each.expression, "labels" if each.kind == "factor" else "numbers")
            for each in [*self._needed, *filter(None, [self.trial_count])]
        ]
        asked += [
            (each.expression, "groups") for group in self.all_groups for each in group.factors
        ]
        return column_uses(asked)

    def missing(self, rows: Selected) -> pd.DataFrame:
        """Mark the missing cells for lack of which a row cannot be coded."""
        table = Tidy.of(rows)
        needed = [(each.expression, each.label) for each in self._needed]
        absent = plainly_missing((expression for expression, _ in needed), table)
        absent = mark_missing(absent, needed, table)
        none = np.zeros(len(table), bool)
        return pd.DataFrame({name: absent.get(name, none) for name in table.columns}, table.index)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls._from_data(json.loads(text))

    @classmethod
    def _from_data(cls, stored: dict[str, Any]) -> Self:
        def variable(data: Any) -> CodedVariable:
            return CodedVariable(**data | {"expression": from_lists(data["expression"])})

        groups = [
            Grouping(
                list(map(variable, group["factors"])),
                cls._from_data(group["effects"]),
                group["positions"],
            )
            for group in stored.get("groups", ())
        ]
        return cls(
            list(map(variable, stored["variables"])),
            [tuple(map(tuple, block)) for block in stored["blocks"]],
            list(map(variable, stored.get("offsets", ()))),
            groups,
            variable(stored["trial_count"]) if stored.get("trial_count") else None,
            {name: cls._from_data(each) for name, each in stored.get("others", {}).items()},
            stored.get("prefix", ""),
        )


def _columns_of(variables: list[CodedVariable]) -> list[str]:
    return list(dict.fromkeys(name for each in variables for name in columns_in(each.expression)))


def _combine(parts: Sequence[Sequence[T]]) -> Iterator[tuple[T, ...]]:
    """Every choice of one item from each part, the first varying fastest, as in R."""
    return (choice[::-1] for choice in product(*parts[::-1]))

"""The coding of a table as a matrix: learnt once, then applied to any rows.

It is plain data, and applying it needs no formula, so a saved fit outlives formulaic's versions.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import reduce
from itertools import product
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.formula.bases import State, apply_basis, basis_size
from fisher.formula.columns import as_labels, as_numbers, level_key
from fisher.formula.expressions import Expression, columns_in, evaluate, from_lists
from fisher.limits import check_size
from fisher.tables.cells import quote, quote_some

INTERCEPT = "Intercept"

T = TypeVar("T")


@dataclass(frozen=True)
class CodedVariable:
    """``kind`` is "number", "factor" (with ``levels``) or a basis (with its ``state``)."""

    label: str
    expression: Expression
    kind: str
    levels: list[str] = field(default_factory=list)
    state: State = field(default_factory=dict)

    def names(self, reduced: bool) -> list[str]:
        if self.kind == "number":
            return [self.label]
        if self.kind != "factor":
            return [f"{self.label}[{k + 1}]" for k in range(basis_size(self.kind, self.state))]
        if reduced:
            return [f"{self.label}[T.{level}]" for level in self.levels[1:]]
        return [f"{self.label}[{level}]" for level in self.levels]

    def columns(self, table: pd.DataFrame) -> list[np.ndarray]:
        values = evaluate(self.expression, table, self.label)
        if self.kind == "factor":
            codes = self._codes(values)
            return [codes == code for code in range(len(self.levels))]
        x = as_numbers(values)
        return [x] if self.kind == "number" else apply_basis(self.kind, self.state, x)

    def _codes(self, values: pd.Series) -> np.ndarray:
        labels = as_labels(values)
        exact = {level: code for code, level in enumerate(self.levels)}
        alike = {level_key(level): code for level, code in exact.items()}
        known = [exact.get(text, alike.get(level_key(text), -1)) for text in labels.categories]
        codes = np.array(known, dtype=int)[labels.codes]
        if (codes < 0).any():
            at = int(codes.argmin())
            raise ValueError(
                f"{quote(self.label)} is {quote(labels[at])} in row {values.index[at]}, a level "
                f"that the model has not seen. Its levels are {quote_some(self.levels)}."
            )
        return codes


@dataclass(frozen=True)
class Coding:
    """Each block multiplies out some (variable, reduced) pairs; the empty one is the intercept."""

    variables: list[CodedVariable]
    blocks: list[tuple[tuple[int, bool], ...]]

    @property
    def source_columns(self) -> list[str]:
        return [name for variable in self.variables for name in columns_in(variable.expression)]

    @property
    def width(self) -> int:
        return sum(
            math.prod(len(self.variables[at].names(reduced)) for at, reduced in block)
            for block in self.blocks
        )

    @property
    def terms(self) -> list[str]:
        return [
            ":".join(names) if block else INTERCEPT
            for block in self.blocks
            for names in _combine([self.variables[at].names(reduced) for at, reduced in block])
        ]

    def matrix(self, table: pd.DataFrame) -> Array:
        """Code a table from ``select`` that has no missing values."""
        check_size(len(table), self.width, "the model")
        X = np.empty((len(table), self.width))
        with np.errstate(all="ignore"):
            columns = [variable.columns(table) for variable in self.variables]
            products = (
                factors
                for block in self.blocks
                for factors in _combine([columns[at][int(reduced) :] for at, reduced in block])
            )
            for position, factors in enumerate(products):
                X[:, position] = reduce(np.multiply, factors) if factors else 1.0
        if not np.isfinite(X).all():
            row, position = np.argwhere(~np.isfinite(X))[0]
            raise ValueError(f"{quote(self.terms[position])} overflows in row {table.index[row]}")
        return X

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        variables = [
            CodedVariable(**variable | {"expression": from_lists(variable["expression"])})
            for variable in stored["variables"]
        ]
        return cls(variables, [tuple(map(tuple, block)) for block in stored["blocks"]])


def _combine(parts: Sequence[Sequence[T]]) -> Iterator[tuple[T, ...]]:
    """Every choice of one item from each part, the first varying fastest, as in R."""
    return (choice[::-1] for choice in product(*parts[::-1]))

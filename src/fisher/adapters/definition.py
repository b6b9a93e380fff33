"""A user's model in no library's terms: functions of batches of points, and what to call things."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fisher.support.arrays import Array

_INDEXED = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")
# Points at a time, where values that are dropped at once may be many.
_BLOCK = 64


class ModelVariable(NamedTuple):
    """``columns`` has the variable's shape, and gives each element's place among the terms."""

    name: str
    columns: Any


@dataclass(frozen=True, eq=False)
class Definition:
    """The functions take unconstrained points, one a row. The density includes the Jacobian.

    ``natural`` gives a column for each of ``terms``; without it they are the points' own.
    ``log_density`` is given only if it is cheaper than ``density_and_score``. ``data`` holds
    ArviZ's groups of observed and constant data.
    """

    origin: Array
    density_and_score: Callable[[Array], tuple[Array, Array]]
    terms: list[str]
    variables: list[ModelVariable]
    natural: Callable[[Array], Array] | None = None
    log_density: Callable[[Array], Array] | None = None
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    data: dict[str, dict[str, Any]] = field(default_factory=dict)

    def without(self, names: Collection[str]) -> Self:
        """The same model, which does not report these variables."""
        if not names or (natural := self.natural) is None:
            return self
        variables = [each for each in self.variables if each.name not in names]
        kept = np.sort(np.concatenate([each.columns.ravel() for each in variables]))

        def rest(points: Array) -> Array:
            blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
            return np.vstack([natural(block)[:, kept] for block in blocks])

        return replace(
            self,
            terms=[self.terms[column] for column in kept],
            variables=[
                ModelVariable(name, kept.searchsorted(columns)) for name, columns in variables
            ],
            natural=rest,
        )


def lay_out(shapes: Mapping[str, tuple[int, ...]]) -> list[ModelVariable]:
    """Variables that are flattened row by row, and set side by side."""
    variables, first = [], 0
    for name, shape in shapes.items():
        variables.append(ModelVariable(name, first + np.arange(math.prod(shape)).reshape(shape)))
        first += math.prod(shape)
    return variables


def element_names(name: str, labels: Sequence[Sequence[Any]], comma: str) -> list[str]:
    """``name[i, j]`` for each element, row by row, from the labels along each axis."""
    if not labels:
        return [name]
    return [
        f"{name}[{comma.join(str(axis[i]) for axis, i in zip(labels, index, strict=True))}]"
        for index in np.ndindex(*map(len, labels))
    ]


def gather(terms: Sequence[str]) -> list[ModelVariable]:
    """Terms such as ``a[1,2]`` that fill an array become one variable. The rest are scalars."""
    members: dict[str, dict[tuple[int, ...], int]] = {}
    for column, term in enumerate(terms):
        match = _INDEXED.fullmatch(term)
        index = tuple(map(int, match[2].split(","))) if match else ()
        members.setdefault(match[1] if match else term, {})[index] = column
    variables = []
    for name, places in members.items():
        shape = [len(set(axis)) for axis in zip(*places, strict=False)]
        columns = [places[index] for index in sorted(places)]
        if len({*map(len, places)}) == 1 and math.prod(shape) == len(places):
            variables.append(ModelVariable(name, np.reshape(columns, shape)))
        else:
            variables += [ModelVariable(terms[column], np.array(column)) for column in columns]
    return variables


def refuse_discrete(names: Iterable[str]) -> None:
    if names := list(names):
        raise ValueError(
            f"the model has discrete parameters ({', '.join(names)}), which have no gradient. "
            "Sum them out of the likelihood, as a mixture distribution does"
        )


def require_parameters(count: int) -> None:
    if not count:
        raise ValueError("the model has no parameters to fit")


def row_by_row(
    fill: Callable[[Array, Array], None], width: int, errors: tuple[type[Exception], ...]
) -> Callable[[Array], Array]:
    """A batched form of ``fill(point, row)``. A point at which it raises gets NaN."""

    def batched(points: Array) -> Array:
        values = np.empty((len(points), width))
        for row, point in zip(values, np.ascontiguousarray(points), strict=True):
            try:
                fill(point, row)
            except errors:
                row[:] = np.nan
        return values

    return batched


def split(joined: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    """From rows that hold the log density and then the score, to the two apart."""

    def density_and_score(points: Array) -> tuple[Array, Array]:
        values = joined(points)
        return values[:, 0], values[:, 1:]

    return density_and_score

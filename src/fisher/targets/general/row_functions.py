"""A model's log likelihood of one row, traced once and differentiated as each use needs."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fisher.kernels.tracing.graph import Value, derivative, derivatives, symbol
from fisher.kernels.tracing.native import row_function
from fisher.kernels.tracing.program import Program
from fisher.model.cases import Observed
from fisher.model.likelihoods.likelihood import Row
from fisher.model.model import Model
from fisher.support.arrays import Array


class RowFunctions:
    """Of the ``predictors``, the ``shared`` values of the constant parameters, and a row's data."""

    def __init__(self, model: Model, sizes: list[int], data: list[str]) -> None:
        self.predictors = [f"predictor {k}" for k in range(len(model.predictors))]
        names = [[f"shared {k} {j}" for j in range(size)] for k, size in enumerate(sizes)]
        self.shared = [name for own in names for name in own]
        linked = {b.name: list(map(symbol, n)) for b, n in zip(model.constants, names, strict=True)}
        row = Row(**{name: symbol(name) for name in data if name != "row weight"})
        arguments = model.arguments(list(map(symbol, self.predictors)), linked)
        density = model.likelihood.log_density(row, *arguments)
        density = density * symbol("row weight") if "row weight" in data else density
        slopes = [derivative(density, symbol(name)) for name in self.predictors + self.shared]
        self._slopes: list[Value] = slopes[: len(self.predictors)]
        everything = Program.of([*self._slopes, density, *slopes[len(self.predictors) :]])
        self._loops: dict[tuple[bool, bool, bool], int] = {}
        self._of_data, self._of_points = everything.split(data)

    def columns(self, data: Mapping[str, Array]) -> Array:
        """What the loops read: all that depends on the data alone, as (columns, rows)."""
        return np.array(self._of_data(data), float).reshape(-1, len(data["y"]))

    def loop(self, density: bool, slopes: bool, single: bool = False) -> int:
        """The address of one that stores any slopes in the predictors, and sums the density and
        any other slopes. Zero in the density's place spares its logarithms.
        """
        if (key := (density, slopes, single)) not in self._loops:
            steps, count = [*self._of_points.steps, ("number", 0.0)], len(self.predictors)
            results = list(self._of_points.results)
            results[count] = results[count] if density else len(steps) - 1
            program = Program(steps, results if slopes else [results[count]])
            columns = [str(at) for at in range(len(self._of_data.results))]
            arrays = self.predictors, self.shared, columns, count * slopes
            self._loops[key] = row_function(program, *arrays, single=False, narrowed=single)
        return self._loops[key]

    @cached_property
    def curvatures(self) -> Program:
        """The K slopes, then minus the K² second derivatives."""
        rows = [derivatives(self._slopes, symbol(name)) for name in self.predictors]
        count = len(rows)
        seconds = [-rows[max(a, b)][min(a, b)] for a in range(count) for b in range(count)]
        return Program.of([*self._slopes, *seconds])


def row_data(data: Observed) -> dict[str, Array]:
    columns = {"y": data.y, **data.cases.columns}
    if data.trials is not None:
        columns["trials"] = data.trials
    return columns | ({"row weight": data.weights} if (data.weights != 1).any() else {})


def row_functions(model: Model, sizes: list[int], data: list[str]) -> RowFunctions:
    """Models with one likelihood and the same predictors share them."""
    key = tuple(predictor.name for predictor in model.predictors), *sizes, *data
    if key not in model.likelihood.traced:
        model.likelihood.traced[key] = RowFunctions(model, sizes, data)
    return model.likelihood.traced[key]

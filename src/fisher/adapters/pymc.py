"""A PyMC model: its free variables and deterministics, with their dims and coords."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc
import pytensor
from pymc import pytensorf
from pymc.backends.arviz import find_constants, find_observations
from pytensor import tensor
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from fisher.adapters import definition
from fisher.support.arrays import Array

# What an assertion or a factorisation inside the graph raises at an invalid point.
_DOMAIN_ERRORS = (ArithmeticError, AssertionError, ValueError)
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def define(model: Any, reported: Mapping[str, Any] | None = None) -> definition.Definition:
    """``reported`` maps names to expressions, if not the free variables and deterministics."""
    if not isinstance(model, pymc.Model):
        raise ValueError(f"model must be a pymc.Model or a bambi.Model, not {type(model).__name__}")
    definition.refuse_discrete(model.values_to_rvs[v].name for v in model.discrete_value_vars)
    definition.require_parameters(len(model.value_vars))
    if any(value.dtype != "float64" for value in model.value_vars):
        raise ValueError("the model is in single precision: set pytensor.config.floatX='float64'")
    reported = reported or {each.name: each for each in model.free_RVs + model.deterministics}
    start = model.initial_point(random_seed=0)
    origin = np.concatenate([start[value.name].ravel() for value in model.value_vars])
    graphs = [model.logp(jacobian=True), *model.replace_rvs_by_values(list(reported.values()))]
    graphs, point = pytensorf.join_nonshared_inputs(start, _frozen(graphs), model.value_vars)
    density, values = pytensorf.rewrite_pregrad(graphs[0]), graphs[1:]
    score = tensor.grad(density, point, disconnected_inputs="ignore")

    # Shapes are wanted once, so they are not worth a C compiler's time.
    examples = pytensorf.compile([point], values, mode=_INTERPRETED, on_unused_input="ignore")
    shapes = dict(zip(reported, map(np.shape, examples(origin)), strict=True))
    coords = {name: list(labels) for name, labels in model.coords.items() if labels is not None}
    dims = {
        name: [axis or f"{name}_dim_{place}" for place, axis in enumerate(axes)]
        for name, axes in model.named_vars_to_dims.items()
    }
    terms = []
    for name, shape in shapes.items():
        axes = [*dims.get(name, ()), *[""] * len(shape)]
        labels = [coords.get(axis, range(size)) for axis, size in zip(axes, shape, strict=False)]
        terms += definition.element_names(name, labels, ", ")
    return definition.Definition(
        origin,
        definition.split(_batched(point, [density, score], 1 + len(origin))),
        terms,
        definition.lay_out(shapes),
        natural=_batched(point, values, len(terms)),
        dims=dims,
        coords=coords,
        data={"observed_data": find_observations(model), "constant_data": find_constants(model)},
    )


def _frozen(graphs: list[Any]) -> list[Any]:
    """With today's data built in, so that a later ``pm.set_data`` cannot change the posterior."""
    shared = [each for each in graph_inputs(graphs) if isinstance(each, SharedVariable)]
    if any(isinstance(each.get_value(borrow=True), np.random.Generator) for each in shared):
        raise ValueError(
            "the model's log density or one of its deterministics is random, as with "
            "pm.Minibatch or pm.Simulator. Give it the whole data and a likelihood"
        )
    fixed: dict[Any, Any] = {
        each: each.type.constant_type(each.type, each.get_value()) for each in shared
    }
    return list(clone_replace(graphs, fixed))


def _batched(point: Any, outputs: list[Any], width: int) -> Callable[[Array], Array]:
    """A compiled loop over the rows. Vectorising the graph is no faster, and fails on some."""
    row = tensor.concatenate([tensor.cast(output, "float64").ravel() for output in outputs])
    points = tensor.dmatrix("points")
    rows = pytensor.scan(
        lambda each: clone_replace(row, {point: each}), [points], return_updates=False
    )
    compiled = pytensorf.compile([points], rows)

    def fill(each: Array, row: Array) -> None:
        row[:] = compiled(each[None])[0]

    singly = definition.row_by_row(fill, width, _DOMAIN_ERRORS)

    def evaluate(batch: Array) -> Array:
        try:
            return np.asarray(compiled(batch))
        except _DOMAIN_ERRORS:
            return singly(batch)

    return evaluate

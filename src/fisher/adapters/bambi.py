"""A bambi model: its PyMC model, with the variables that bambi's own ``fit`` would return."""

from typing import Any

from bambi.utils import get_aliased_name
from pytensor import tensor

from fisher.adapters import pymc
from fisher.adapters.definition import Definition


def define(model: Any) -> Definition:
    if not model.built:
        model.build()
    inner, components = model.backend.model, model.backend.distributional_components
    # The likelihood's parameters at each row, and the standardised group effects, are left out.
    by_row = {built.component.alias or name for name, built in components.items()}
    reported = {
        each.name: each
        for each in inner.free_RVs + inner.deterministics
        if each.name not in by_row and not each.name.endswith("_offset")
    }
    for built in components.values():
        # bambi centres the predictors, so PyMC's intercept is not that of the formula.
        intercept, terms = built.component.intercept_term, built.component.common_terms
        if intercept and terms and model.center_predictors:
            name = get_aliased_name(intercept)
            # A categorical response gives every coefficient a last axis of its levels.
            levels = [reported[name].shape[axis] for axis in range(reported[name].ndim)]
            slopes = [
                inner[get_aliased_name(term)].reshape((-1, *levels)) for term in terms.values()
            ]
            means = built.design_matrix_without_intercept.mean(axis=0)
            reported[name] = reported[name] - tensor.dot(means, tensor.concatenate(slopes))
    return pymc.define(inner, reported)

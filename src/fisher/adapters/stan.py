"""A Stan model through BridgeStan's interface, which stanli also offers without a compiler."""

from typing import Any

import bridgestan
import numpy as np

from fisher.adapters import definition
from fisher.support.arrays import Array

_PROBES = 32


def define(model: Any) -> definition.Definition:
    model = _as_bridgestan(model)
    d = model.param_unc_num()
    definition.require_parameters(d)
    names = model.param_names(include_tp=True, include_gq=True)
    stream = model.new_rng(0)

    def joined(point: Array, row: Array) -> None:
        row[0], _ = model.log_density_gradient(point, jacobian=True, out=row[1:])

    def constrain(point: Array, row: Array) -> None:
        model.param_constrain(point, include_tp=True, include_gq=True, out=row, rng=stream)

    # BridgeStan turns Stan's domain errors and rejections into RuntimeError.
    everything = definition.row_by_row(constrain, len(names), (RuntimeError,))
    probes = np.random.default_rng(0).uniform(-2.0, 2.0, (_PROBES, d))
    with np.errstate(all="ignore"):
        differs = np.abs(everything(probes) - everything(probes)) > 0.0
    terms = list(map(_bracketed, names))
    variables = definition.gather(terms)
    both = definition.split(definition.row_by_row(joined, d + 1, (RuntimeError,)))
    whole = definition.Definition(np.zeros(d), both, terms, variables, natural=everything)
    # What an _rng function makes is a prediction, and no function of the parameters.
    return whole.without([name for name, columns in variables if differs[:, columns].any()])


def _as_bridgestan(model: Any) -> Any:
    if isinstance(model, bridgestan.StanModel):
        return model
    if not any(kind.__module__ == "stanli" for kind in type(model).__mro__):
        raise ValueError(
            f"model must be a bridgestan.StanModel or a stanli.Model, not {type(model).__name__}. "
            "Make one with stanli.Model(stan_file, data)"
        )
    import stanli

    # stanli.Model cannot constrain a point, and has no public way to its program and data.
    mir, code, data = model._source
    return stanli.bridgestan_model(stan_code=code, mir=mir, data=data, seed=model._seed)


def _bracketed(name: str) -> str:
    """``a.1.2`` as Stan prints it: ``a[1,2]``."""
    variable, *indices = name.split(".")
    return (
        f"{variable}[{','.join(indices)}]" if indices and all(map(str.isdigit, indices)) else name
    )

"""Load a researcher's own method, and check what it returns."""

import inspect
import sys
from collections.abc import Callable, Mapping
from importlib import import_module, util
from pathlib import Path
from typing import Any

import numpy as np

from fisher.algorithms.estimate import Estimate
from fisher.arrays import Array, as_floats, require_finite


def load_function(function: str, options: Mapping[str, Any]) -> Callable[..., Any]:
    where, _, name = function.rpartition(":")
    try:
        found = getattr(_load_module(where), name)
    except Exception as error:
        raise ValueError(f"cannot load {function}: {type(error).__name__}: {error}") from None
    try:
        inspect.signature(found).bind("X", "y", prior_variance=1.0, seed=0, **options)
    except TypeError as error:
        wanted = ", ".join(["X", "y", "prior_variance", "seed", *options])
        raise ValueError(f"{function} must accept ({wanted}): {error}") from None
    return found


def _load_module(where: str) -> Any:
    if not where.endswith(".py"):
        sys.path.insert(0, str(Path.cwd()))
        return import_module(where)
    sys.path.insert(0, str(Path(where).absolute().parent))
    # Under a name of our own, since the file may be called fisher.py or random.py.
    spec = util.spec_from_file_location("users_method", where)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[spec.name] = module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def as_estimate(result: Any, d: int) -> Estimate:
    """Accept (mean, cov), or anything with those two and perhaps converged and iterations."""
    if isinstance(result, Mapping):
        fields = dict(result)
    elif hasattr(result, "mean") and hasattr(result, "cov"):
        names = ("mean", "cov", "converged", "iterations")
        fields = {name: getattr(result, name) for name in names if hasattr(result, name)}
    elif isinstance(result, tuple | list) and len(result) == 2:
        fields = {"mean": result[0], "cov": result[1]}
    else:
        raise ValueError(f"it must return (mean, cov), not a {type(result).__name__}")
    mean, cov = _checked(fields, "mean", (d,)), _checked(fields, "cov", (d, d))
    if np.any(np.abs(cov - cov.T) > 1e-4 * np.sqrt(np.abs(np.outer(np.diag(cov), np.diag(cov))))):
        raise ValueError("cov is not symmetric")
    try:
        root = np.linalg.cholesky(0.5 * (cov + cov.T))
    except np.linalg.LinAlgError:
        raise ValueError("cov is not positive definite") from None
    failure = None if fields.get("converged", True) else "it reported that it did not converge"
    return Estimate(mean, root, int(fields.get("iterations") or 0), failure)


def _checked(fields: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    values = as_floats(fields[name], name)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, not {shape}")
    require_finite(values, name)
    return values

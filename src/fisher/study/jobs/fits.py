"""Run one method, or one reference, on a block of data sets."""

import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from fisher.algorithms.estimate import Estimate
from fisher.arrays import Array, require_finite
from fisher.study import store
from fisher.study.jobs import users_methods
from fisher.study.jobs.coverage import coverage_noise, squared_radii
from fisher.study.jobs.seeds import stream
from fisher.study.recipes import Recipe
from fisher.study.specification import Method

Fit = Callable[[Array, Array, np.random.SeedSequence], Estimate]

_WARM_UP_ROWS = 1000


def fit_block(recipe: Recipe) -> str:
    """A method that fails on a data set is recorded there. A reference that fails stops the job."""
    values = recipe.parameters
    method = Method(**values["method"])
    fit = _bind(method, float(values["prior_variance"]))
    count = values["last"] - values["first"] + 1
    records = []
    with store.create_block(recipe) as file:
        for index, data in enumerate(store.read_rows(recipe.inputs["data"], "number", "X", "y")):
            X, y, number = data["X"], data["y"].astype(float), data["number"]
            seed = stream(values["seed"], values["setting"], number, f"method {method.label}")
            if index == 0:
                with suppress(Exception, SystemExit):  # Keeps compilation out of the times.
                    fit(X[:_WARM_UP_ROWS], y[:_WARM_UP_ROWS], seed)
            if recipe.kind == "reference":
                estimate, record = _timed(fit, X, y, seed)
                record["coverage_noise"] = _put_draws(file, index, count, estimate, record["cov"])
            else:
                record = _attempt(fit, X, y, seed)
            records.append(record | {"number": number})
        _put_records(file, records)
        if recipe.kind == "reference":
            store.put_all(file, {"squared_radii": squared_radii(X.shape[1])})
    return _outcome(records)


def _bind(method: Method, prior_variance: float) -> Fit:
    if not method.built_in:
        users = users_methods.load_function(method.function, method.options)

        def fit_users(X: Array, y: Array, seed: np.random.SeedSequence) -> Estimate:
            arguments = {"prior_variance": prior_variance, "seed": int(seed.generate_state(1)[0])}
            result = users(X.copy(), y.copy(), **arguments, **method.options)
            return users_methods.as_estimate(result, X.shape[1])

        return fit_users

    from fisher.targets.building import build_model

    function = import_module(method.function.partition(":")[0]).fit

    def fit_built_in(X: Array, y: Array, seed: np.random.SeedSequence) -> Estimate:
        model = build_model(X, y, prior_variance)
        return function(model, seed, **method.options).transformed(model.basis)

    return fit_built_in


def _timed(
    fit: Fit, X: Array, y: Array, seed: np.random.SeedSequence
) -> tuple[Estimate, dict[str, Any]]:
    start = time.perf_counter()
    estimate = fit(X, y, seed)
    seconds = time.perf_counter() - start
    info = {f"info/{name}": value for name, value in estimate.info.items() if name != "objective"}
    return estimate, info | {
        "mean": estimate.mean,
        "cov": estimate.root @ estimate.root.T,
        "converged": estimate.failure is None,
        "failed": False,
        "message": estimate.failure or "",
        "iterations": estimate.iterations,
        "seconds": seconds,
    }


def _attempt(fit: Fit, X: Array, y: Array, seed: np.random.SeedSequence) -> dict[str, Any]:
    try:
        _, record = _timed(fit, X, y, seed)
        require_finite(record["mean"], "mean")
        require_finite(record["cov"], "cov")
        np.linalg.cholesky(record["cov"])
    except MemoryError:
        raise  # The job's fault, not the method's: a retry gets more memory.
    except (Exception, SystemExit) as error:
        d = X.shape[1]
        message = traceback.format_exception_only(error)[-1].strip()[:500]
        return {
            "mean": np.full(d, np.nan),
            "cov": np.full((d, d), np.nan),
            "converged": False,
            "failed": True,
            "message": message.replace("\0", " ").encode(errors="replace").decode(),
            "iterations": 0,
            "seconds": np.nan,
        }
    return record


def _put_draws(file: h5py.File, index: int, count: int, estimate: Estimate, cov: Array) -> float:
    """Store a reference's draws, and return their noise in a coverage error."""
    assert estimate.draws is not None
    # As deviations from the mean, single precision loses nothing that matters.
    points, weights = estimate.draws()
    deviations = points - estimate.mean
    store.put_row(file, "deviations", index, count, deviations.astype(np.float32))
    if weights is not None:
        store.put_row(file, "weights", index, count, weights.astype(np.float32))
    return coverage_noise(deviations, weights, np.zeros(len(cov)), cov)


def _put_records(file: h5py.File, records: list[dict[str, Any]]) -> None:
    shapes = {name: np.shape(value) for record in records for name, value in record.items()}
    columns = {
        name: [record[name] if name in record else np.full(shape, np.nan) for record in records]
        for name, shape in shapes.items()
    }
    store.put_all(file, columns)


def _outcome(records: list[dict[str, Any]]) -> str:
    flagged = [record for record in records if not record["converged"]]
    if not flagged:
        return f"{len(records)} fits, all converged"
    return (
        f"{len(flagged)} of {len(records)} fits failed or did not converge. "
        f"Data set {flagged[0]['number']}: {flagged[0]['message']}"
    )

"""One method's errors on a block of data sets, against each reference."""

from typing import Any

import numpy as np

from fisher.arrays import Array
from fisher.study import store
from fisher.study.jobs.coverage import LEVELS, STORED, coverage
from fisher.study.recipes import Link, Recipe
from fisher.study.specification import REFERENCES

ERRORS = ("mean_error", "cov_error", "coverage_error", "worst_mean_error", "worst_sd_error")
STATUS = ("number", "converged", "failed", "message", "iterations", "seconds")


def measure_block(recipe: Recipe) -> str:
    fits = store.read(recipe.inputs["fit"], "mean", "cov", *STATUS)
    with store.create_block(recipe) as file:
        store.put_all(file, {name: fits[name] for name in STATUS})
        for reference in REFERENCES:
            store.put_all(file.create_group(reference), _errors(fits, recipe.inputs[reference]))
    return f"errors of {len(fits['number'])} fits"


def _errors(fits: dict[str, Any], reference: Link) -> dict[str, Array]:
    """A failed fit has NaN for its moments, and so for its errors."""
    exact = store.read(reference, "mean", "cov", "squared_radii")
    shifts = fits["mean"] - exact["mean"]
    curves = np.full((len(shifts), len(LEVELS)), np.nan)
    for index, row in enumerate(store.read_rows(reference, "deviations", "weights")):
        if not fits["failed"][index]:
            draws = row["deviations"].astype(np.float64)
            normal = shifts[index], fits["cov"][index]
            curves[index] = coverage(draws, row["weights"], *normal, exact["squared_radii"])
    sds, exact_sds = (np.sqrt(np.einsum("kjj->kj", each["cov"])) for each in (fits, exact))
    return {
        "mean_error": np.linalg.norm(shifts, axis=1),
        "cov_error": np.linalg.norm(fits["cov"] - exact["cov"], axis=(1, 2)),
        "coverage_error": np.abs(curves - LEVELS).max(axis=1),
        "worst_mean_error": np.abs(shifts / exact_sds).max(axis=1),
        "worst_sd_error": np.abs(sds / exact_sds - 1.0).max(axis=1),
        "coverage": curves[:, STORED],
    }

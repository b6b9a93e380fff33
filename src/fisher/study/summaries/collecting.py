"""Gather the blocks' files into data frames. Each file's recipe is checked as it is read."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fisher.arrays import Array
from fisher.study import store
from fisher.study.jobs.metrics import ERRORS, STATUS
from fisher.study.planning.plan import Block, Plan
from fisher.study.specification import REFERENCES

SETTING = ["design", "n", "d"]
# The chance that two sound references are flagged on one data set.
DISAGREEMENT_LEVEL = 1e-4
_OWN = {"mcmc": ("ess", "rhat", "acceptance"), "importance": ("ess", "pareto_k")}
# The standard errors come from 50 batches of the chain, and from 8 importance replicates.
_FREEDOM = {"mcmc": 49, "importance": 7}


def over_settings(plan: Plan, collect: Callable[[Block], pd.DataFrame]) -> pd.DataFrame:
    """The frames of all simulated blocks, with their setting in the first columns."""
    frames = [
        collect(block).assign(**vars(setting))
        for setting in plan.study.settings
        for block in plan.blocks(setting)
    ]
    frame = pd.concat(frames, ignore_index=True)
    return frame[[*SETTING, *frame.columns.drop(SETTING)]]


def errors(block: Block) -> pd.DataFrame:
    """A row per data set, method and reference."""
    frames = []
    for label, recipe in block.metrics.items():
        names = [f"{reference}/{error}" for reference in REFERENCES for error in ERRORS]
        values = store.read(recipe.link, *STATUS, *names)
        for reference in REFERENCES:
            columns = {"dataset": values["number"], "method": label, "reference": reference}
            columns |= {name: values[name] for name in ("converged", "failed", "iterations")}
            columns |= {error: values[f"{reference}/{error}"] for error in ERRORS}
            frames.append(pd.DataFrame(columns | {"message": values["message"]}))
    return pd.concat(frames)


def times(block: Block) -> pd.DataFrame:
    """A row per data set and method, the references among them."""
    frames = []
    for label, recipe in (block.metrics | block.references).items():
        values = store.read(recipe.link, "seconds", "iterations")
        frames.append(pd.DataFrame({"method": label, **values}))
    return pd.concat(frames)


def coverage_curves(blocks: list[Block], label: str, reference: str) -> Array:
    """A row per data set on which the method did not fail."""
    name = f"{reference}/coverage"
    curves = np.concatenate([store.read(block.metrics[label].link, name)[name] for block in blocks])
    return curves[np.isfinite(curves).all(axis=1)]


def references(block: Block) -> pd.DataFrame:
    """A row per data set: each reference's diagnostics and own errors, and their distance."""
    files = {}
    for name in REFERENCES:
        info = [f"info/{key}" for key in ("mean_se", "cov_se", *_OWN[name])]
        keys = ("number", "mean", "cov", "converged", "coverage_noise", *info)
        files[name] = store.read(block.references[name].link, *keys)
    chain, importance = files["mcmc"], files["importance"]
    columns = {"dataset": chain["number"]}
    for name, values in files.items():
        columns |= {
            f"{name}_converged": values["converged"],
            f"{name}_mean_error": np.linalg.norm(values["info/mean_se"], axis=1),
            f"{name}_cov_error": np.linalg.norm(values["info/cov_se"], axis=(1, 2)),
            f"{name}_coverage_error": values["coverage_noise"],
        }
    p_values = _agreement(files)
    columns |= {
        "mcmc_acceptance": chain["info/acceptance"],
        "mcmc_ess": chain["info/ess"].min(axis=1),
        "mcmc_rhat": chain["info/rhat"].max(axis=1),
        "importance_ess": importance["info/ess"],
        "importance_pareto_k": importance["info/pareto_k"],
        "mean_difference": np.linalg.norm(chain["mean"] - importance["mean"], axis=1),
        "cov_difference": np.linalg.norm(chain["cov"] - importance["cov"], axis=(1, 2)),
        "agreement_p": p_values,
        "disagree": ~(p_values >= DISAGREEMENT_LEVEL),
    }
    return pd.DataFrame(columns)


def _agreement(files: dict[str, dict[str, Any]]) -> Array:
    """Welch's test on each entry of the mean and the covariance, with Bonferroni's correction."""
    rows, columns = np.tril_indices(files["mcmc"]["mean"].shape[1])

    def entries(name: str, mean: str, cov: str) -> Array:
        return np.hstack([files[name][mean], files[name][cov][:, rows, columns]])

    gaps = entries("mcmc", "mean", "cov") - entries("importance", "mean", "cov")
    variances = {name: entries(name, "info/mean_se", "info/cov_se") ** 2 for name in REFERENCES}
    total = variances["mcmc"] + variances["importance"]
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = 1.0 / sum((variances[name] / total) ** 2 / _FREEDOM[name] for name in REFERENCES)
        tails = 2.0 * stdtr(freedom, -np.abs(gaps) / np.sqrt(total))
    return np.minimum(1.0, gaps.shape[1] * tails.min(axis=1))

"""Leave-one-out predictive accuracy: by importance sampling, and by a refit where that fails."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_expit, logsumexp

from fisher.algorithms.diagnosis import Diagnosis
from fisher.algorithms.pareto import USABLE_K, pareto_k
from fisher.model.cases import Observed
from fisher.results.ensemble import Ensemble
from fisher.support import progress
from fisher.support.arrays import Array

# Of a row's log density, by importance sampling and as a ratio of evidences.
_LARGEST_ERROR, _LARGEST_EVIDENCE_ERROR = 0.05, 0.05
# Ratios that keep this share of the draws are too even to be worth a fit to their tail.
_EVEN_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """The log density that the model gives each row when fitted to the others, and their sum.

    ``p_loo`` is the effective number of parameters, and ``refits`` counts the rows refitted.
    """

    elpd: float
    se: float
    p_loo: float
    refits: int
    pointwise: pd.Series = field(repr=False)


class Fitted(NamedTuple):
    """A fit's verdict, and on demand as many draws as it can afford for so many rows."""

    diagnosis: Diagnosis
    ensemble: Callable[[int], Ensemble]


def leave_one_out(data: Observed, full: Fitted, refit: Callable[[Array], Fitted]) -> LeaveOneOut:
    """``refit`` takes new weights. Of a row that stands for several, one copy is left out."""
    shares = np.minimum(data.weights, 1.0)
    copies = data.weights / shares
    if copies.sum() < 2:
        raise ValueError("leaving one row out takes at least two rows")
    inside, outside = np.empty((2, len(data)))
    failed, size = np.arange(len(data)), 0
    # The few rows that fail at first can afford more draws, which cost less than refits.
    while len(failed) and len(more := full.ensemble(len(failed))) > size:
        ensemble, size = more, len(more)
        for part in ensemble.pieces(len(failed)):
            rows = failed[part]
            logs = shares[rows, None] * ensemble.log_likelihoods(data[rows])
            inside[rows] = _log_average(logs, ensemble.weights)
            outside[rows] = _by_importance(logs, ensemble.weights)
        failed = np.flatnonzero(np.isnan(outside))

    doubts = None if full.diagnosis.reliable else full.diagnosis
    for done, row in enumerate(failed):
        progress.report("refits", done, len(failed))
        weights = data.weights.copy()
        weights[row] -= shares[row]
        without = refit(weights)
        doubts = doubts or (None if without.diagnosis.reliable else without.diagnosis)
        errors = [fit.diagnosis.log_evidence_error for fit in (full, without)]
        if math.hypot(*errors) <= _LARGEST_EVIDENCE_ERROR:
            outside[row] = full.diagnosis.log_evidence - without.diagnosis.log_evidence
        else:
            outside[row] = _by_bridge(
                data[row : row + 1], shares[row], ensemble, without.ensemble(1)
            )

    if doubts:
        warnings.warn(f"loo rests on a fit with this verdict. {doubts.advice}", stacklevel=3)
    elpd, count = float(copies @ outside), copies.sum()
    se = math.sqrt(count / (count - 1) * (copies @ (outside - elpd / count) ** 2))
    pointwise = pd.Series(copies * outside, data.labels, name="elpd")
    return LeaveOneOut(elpd, se, float(copies @ inside) - elpd, len(failed), pointwise)


def _log_average(logs: Array, weights: Array) -> Array:
    peaks = logs.max(axis=1)
    return peaks + np.log(np.exp(logs - peaks[:, None]) @ weights)


def _by_importance(logs: Array, weights: Array) -> Array:
    """−log E[1 / likelihood] for each row, or NaN where the draws cannot tell."""
    log_ratios = np.log(np.maximum(weights, 1e-300)) - np.maximum(logs, -1e300)
    peaks = log_ratios.max(axis=1)
    ratios = np.exp(log_ratios - peaks[:, None])
    totals = ratios.sum(axis=1)
    effective = totals**2 / np.einsum("ij,ij->i", ratios, ratios)
    usable = ((ratios / totals[:, None] - weights) ** 2).sum(axis=1) <= _LARGEST_ERROR**2
    for row in np.flatnonzero(usable & (effective < _EVEN_SHARE / (weights @ weights))):
        usable[row] = pareto_k(log_ratios[row]) <= USABLE_K
    return np.where(usable, -peaks - np.log(totals), np.nan)


def _by_bridge(row: Observed, share: float, full: Ensemble, without: Ensemble) -> float:
    """Bennett's (1976) ratio of two evidences, whose densities differ by the row's likelihood.

    It uses the draws of both fits, so it holds for an outlier that those of the refit never reach.
    """
    from scipy.optimize import brentq

    near, far = (
        np.maximum(share * each.log_likelihoods(row)[0], -1e300) for each in (full, without)
    )

    def imbalance(guess: float) -> float:
        return float(
            logsumexp(log_expit(far - guess), b=without.weights)
            - logsumexp(log_expit(guess - near), b=full.weights)
        )

    low, high = min(near.min(), far.max()) - 50, max(near.max(), far.max()) + 50
    return float(brentq(imbalance, low, high, maxiter=2000))

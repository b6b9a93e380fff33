"""Posterior summaries as a data frame, with warnings that name the rows which fall short."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fisher.results.draws.rounds import MOST_DRAWS, PosteriorSampler
from fisher.results.draws.summaries import (
    HOPELESS,
    LOWER,
    MEAN,
    MEDIAN,
    NAMES,
    TOO_MANY_ROWS,
    Summaries,
)
from fisher.support.arrays import Array
from fisher.support.escaping import printable

_MOST_NAMED = 8
_FIGURES = "the mean", "the sd", "the interval", "the interval"
_INFINITE = (
    "A response has an infinite mean where its tail is very heavy or the inverse link is not "
    "positive, a ratio may divide by 0, and a vast value overflows. In place of the mean "
    "response, ask for the quantity 'median' or 'rmst'."
)


def as_table(
    found: Summaries,
    index: pd.Index,
    columns: Sequence[str],
    sampler: PosteriorSampler,
    stacklevel: int,
    setting: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The summaries as a data frame, with a warning for any that are imprecise or undefined.

    ``attrs["unreliable"]`` holds the labels of all the rows that are beyond the limits.

    The warnings begin with any ``setting``: the values that all these rows were given.
    """
    table = pd.DataFrame({name: found.figures[NAMES.index(name)] for name in columns}, index)
    messages = []
    if (infinite := np.isinf(found.figures[LOWER:MEDIAN]).any(axis=0)).any():
        messages.append(
            f"there is no mean or sd in {_rows(index[infinite])}. So many draws are infinite that "
            f"an end of the interval is too. {_INFINITE}"
        )
    if (heavy := found.heavy & ~infinite).any():
        means = heavy & pd.isna(found.figures[MEAN])
        kinds = {"the mean and the sd are": means, "the sd is": heavy & ~means}
        lost = "; ".join(f"{k} NaN in {_rows(index[m])}" for k, m in kinds.items() if m.any())
        messages.append(
            f"{lost}. The tail is so heavy that the draws cannot pin such a moment down, and it "
            "need not exist. Read the median and the interval instead."
        )
    if (undefined := np.isnan(found.figures[MEDIAN]) & (found.draws > 0)).any():
        messages.append(
            f"there are no figures in {_rows(index[undefined])}. In some draws the quantity is no "
            "number, as 0 / 0 or a difference of infinite means is none. Ask for a difference in "
            "place of a ratio, or for a median or a restricted mean in place of a mean."
        )
    if (imprecise := found.beyond.any(axis=0)).any():
        for cause in np.unique(found.causes[imprecise]):
            rows = imprecise & (found.causes == cause)
            beyond = np.logical_or.reduce(found.beyond[:, rows], 1)
            figures = dict.fromkeys(_FIGURES[at] for at in np.flatnonzero(beyond))
            messages.append(
                f"the Monte Carlo error may be beyond the verdict's limits in "
                f"{_rows(index[rows])}: that of {', '.join(figures)}, after "
                f"{found.draws[rows].max():,.0f} draws. {_cure(cause, beyond, sampler)}"
            )
        table.attrs["unreliable"] = index[imprecise].tolist()
    messages = [_at(setting) + message for message in messages]
    verdict = sampler.answer.diagnosis
    # One term's heavy tail leaves the draws sound, and each row has been judged on those.
    everywhere = verdict and len(verdict.unreliable) == len(sampler.answer.mean)
    if (
        verdict
        and not verdict.reliable
        and (everywhere or not (sampler.exact and sampler.answer.draws))
    ):
        messages.append(f"this table rests on a fit with this verdict. {verdict.advice}")
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel + 1)
    return table


def warn_unless_finite(
    draws: Array,
    index: pd.Index,
    present: np.ndarray,
    stacklevel: int,
    setting: Mapping[str, Any] | None = None,
) -> None:
    """Warn of the ``present`` quantities that are infinite or NaN in some of draws × quantities."""
    shares = present * (~np.isfinite(draws)).mean(axis=0)
    if shares.any():
        warnings.warn(
            f"{_at(setting)}up to {100 * shares.max():.3g}% of the draws are not finite in "
            f"{_rows(index[shares > 0])}. {_INFINITE}",
            stacklevel=stacklevel + 1,
        )


def _at(setting: Mapping[str, Any] | None) -> str:
    values = printable(", ".join(f"{name} = {value}" for name, value in (setting or {}).items()))
    return values and f"at {values}, "


def _cure(cause: int, beyond: np.ndarray, sampler: PosteriorSampler) -> str:
    if cause == TOO_MANY_ROWS:
        return "A table with so many rows can take no more draws. Ask for fewer rows at a time."
    if cause == HOPELESS:
        why = f"It would take more than the {MOST_DRAWS:,} that a table may use."
    elif sampler.is_limited:
        return "A saved fit can draw more if it holds its data: --save-data (data=True in save)."
    else:
        why = "This fit gives a table no more."
    if beyond[LOWER:].any():
        return f"{why} Ask for a lower level, or work it out from draws() with a larger size."
    return (
        f"{why} Read the median and the interval, which are within the limits; or shorten the "
        "tail with a narrower prior."
    )


def _rows(labels: pd.Index) -> str:
    def spelt(label: object) -> str:
        return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)

    listed = printable(", ".join(map(spelt, labels[:_MOST_NAMED])))
    return f"{len(labels):,} row(s): {listed}{', …' if len(labels) > _MOST_NAMED else ''}"

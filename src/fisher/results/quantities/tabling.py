"""Settled figures as a data frame, with warnings that name the rows which fall short."""

import warnings
from collections.abc import Sequence

import pandas as pd

from fisher.results.quantities.settling import MEAN, NAMES, Settled
from fisher.results.supply import Supply
from fisher.support.escaping import printable

_MOST_NAMED = 8


def as_table(
    found: Settled, index: pd.Index, columns: Sequence[str], supply: Supply, stacklevel: int
) -> pd.DataFrame:
    """``attrs["unreliable"]`` holds the labels of all the rows that are beyond the limits."""
    table = pd.DataFrame({name: found.figures[NAMES.index(name)] for name in columns}, index)
    messages = []
    if found.heavy.any():
        means = found.heavy & pd.isna(found.figures[MEAN])
        kinds = {"the mean and the sd are": means, "the sd is": found.heavy & ~means}
        lost = "; ".join(f"{k} NaN in {_rows(index[m])}" for k, m in kinds.items() if m.any())
        messages.append(
            f"{lost}. The tail is so heavy that the draws cannot pin such a moment down, and it "
            "need not exist. Read the median and the interval instead."
        )
    if found.unsettled.any():
        cure = "No more draws could be had within the budget."
        if supply.is_limited:
            cure = (
                "A saved fit can draw more if it holds its data: --save-data (data=True in save)."
            )
        messages.append(
            f"the Monte Carlo error may be beyond the verdict's limits in "
            f"{_rows(index[found.unsettled])}. {cure}"
        )
        table.attrs["unreliable"] = index[found.unsettled].tolist()
    verdict = supply.answer.diagnosis
    # One term's heavy tail leaves the draws sound, and each row has been judged on those.
    everywhere = verdict and len(verdict.unreliable) == len(supply.answer.mean)
    if verdict and not verdict.reliable and (everywhere or not supply.answer.draws):
        messages.append(f"this table rests on a fit with this verdict. {verdict.advice}")
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel + 1)
    return table


def _rows(labels: pd.Index) -> str:
    def spelt(label: object) -> str:
        return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)

    listed = printable(", ".join(map(spelt, labels[:_MOST_NAMED])))
    return f"{len(labels):,} row(s): {listed}{', …' if len(labels) > _MOST_NAMED else ''}"

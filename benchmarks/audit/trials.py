"""What a check is given, and what it finds."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fisher
from fisher.support.thresholds import INTERVAL_LIMIT, MEAN_LIMIT, SD_LIMIT

LIMITS = {"mean": MEAN_LIMIT, "median": MEAN_LIMIT, "sd": SD_LIMIT}
LIMITS |= {"lower": INTERVAL_LIMIT, "upper": INTERVAL_LIMIT}


@dataclass(frozen=True)
class Problem:
    """A call of ``fit_formula``."""

    formula: str
    table: pd.DataFrame
    keywords: dict[str, Any] = field(default_factory=dict)

    def fit(self, **changes: Any) -> fisher.FormulaPosterior:
        return fisher.fit_formula(self.formula, self.table, **self.keywords | changes)

    def __str__(self) -> str:
        shown = [f"{k}={v}" for k, v in self.keywords.items() if k not in ("matrices", "seed")]
        return f"{self.formula}  [{len(self.table)} rows, {', '.join(shown)}]"


class Finding(NamedTuple):
    """``excess`` is the worst error over its limit, or NaN if there is no answer to compare with.

    An answer has ``passed`` if it came with no verdict or warning against it.
    """

    passed: bool
    excess: float
    where: str = ""


@contextmanager
def told() -> Iterator[list[str]]:
    """The warnings that a user is given within. The runner still sees them."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(each.message) for each in caught]
    for each in caught:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def worst(errors: pd.DataFrame) -> tuple[float, str]:
    """The largest of some errors over their limits, and where it stands."""
    sizes = errors.abs().to_numpy(float)
    if np.isnan(sizes).all():
        return np.nan, ""
    row, column = np.unravel_index(np.nanargmax(sizes), sizes.shape)
    return sizes[row, column], f"{errors.columns[column]} of {errors.index[row]}"


def errors_of(table: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """Over the verdict's limits, for the columns that both have. Equal infinities agree."""
    shared = [name for name in LIMITS if name in table and name in right]
    one, other = (each[shared].to_numpy(float) for each in (table, right))
    gaps = np.subtract(one, other, out=np.zeros(one.shape), where=one != other)
    gaps = pd.DataFrame(gaps, right.index, shared)
    return gaps.div(right["sd"].where(right["sd"] > 0), axis=0) / pd.Series(LIMITS)[shared]


def term_key(term: str) -> frozenset[str]:
    """R's and our spellings of a term differ only in punctuation and the order of its parts."""
    return frozenset(re.sub(r"\[T\.|\W", "", part) for part in term.split(":"))

"""Catch columns that are not what a formula would take them for."""

import re
import unicodedata
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.formula.columns import describe_text
from fisher.formula.syntax import spell
from fisher.tables.cells import is_numeral, quote, quote_some

MAX_IMPLICIT_LEVELS = 200

# Above the rounding error of a matrix of cosines, so that its factorisation cannot fail.
_RIDGE = 1e-11
_DATE = re.compile(r"\d{1,4}([-/. ])(\d{1,2}|[A-Za-z]{3,9})\1\d{2,4}([ T].*)?|\d\d?:\d\d(:\d\d)?")
_AMOUNT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_ID_NAME = re.compile(r"(?i:(^|[\W_])id($|[\W_\d]))|[a-z]I[Dd]$")


def screen_text(column: pd.Series) -> None:
    """Refuse to make a factor, unasked, of numbers with a stray word, dates or identifiers."""
    name, levels = str(column.name), list(column.cat.categories)
    counts = column.value_counts(sort=False).to_numpy()
    rows = counts.sum()
    otherwise = f"To treat it as categories, write C({spell(name)})."

    def share(found: list[bool]) -> float:
        return float(counts[np.array(found, dtype=bool)].sum() / rows)

    if share([bool(_DATE.fullmatch(level)) for level in levels]) > 0.5:
        raise ValueError(
            f"column {quote(name)} holds dates or times, such as {quote(levels[0])}. Convert "
            f"them to numbers, or leave the column out with '- {spell(name)}'. {otherwise}"
        )
    numerals = [is_numeral(level) for level in levels]
    if share(numerals) >= 0.5 or sum(numerals) > max(10, len(levels) / 2):
        raise ValueError(f"{describe_text(column)} {otherwise}")
    if share([bool(_AMOUNT.fullmatch(level)) for level in levels]) > 0.5:
        raise ValueError(
            f"column {quote(name)} holds numbers with a unit, such as {quote(levels[0])}. "
            f"Save them as plain numbers. {otherwise}"
        )
    if len(levels) > min(MAX_IMPLICIT_LEVELS, max(20, rows / 2)) or len(levels) == rows > 5:
        raise ValueError(
            f"column {quote(name)} has {len(levels):,} different values in {rows:,} rows, like "
            f"an ID or free text. Leave it out with '- {spell(name)}'. {otherwise}"
        )


def screen_levels(levels: list[str], label: str) -> None:
    if len(levels) == 1:
        warnings.warn(f"{quote(label)} has only one level, {quote(levels[0])}", stacklevel=2)
    screen_spellings(levels, label)


def screen_spellings(levels: list[str], label: str) -> None:
    """Warn of labels that are probably one label typed in two ways."""
    keys = [unicodedata.normalize("NFKC", level).casefold().rstrip(".。 ") for level in levels]
    spellings = Counter(keys)
    if alike := [level for level, key in zip(levels, keys, strict=True) if spellings[key] > 1]:
        warnings.warn(
            f"{quote(label)} has levels that differ only in letter case, letter width or a final "
            f"full stop, and are kept apart: {quote_some(alike)}",
            stacklevel=2,
        )


def screen_swept_numbers(column: pd.Series) -> None:
    """Refuse a numeric ID that is in the model only because of the formula's dot."""
    name, values = str(column.name), column.dropna().to_numpy()
    if len(values) < 6 or (values != np.round(values)).any():
        return
    distinct = len(pd.unique(values))
    counts_rows = distinct == len(values) >= 20 and np.ptp(values) < 1.1 * len(values)
    if counts_rows or (_ID_NAME.search(name) and distinct >= min(20, len(values))):
        raise ValueError(
            f"column {quote(name)} looks like an ID or a row number, and '.' makes it a "
            f"predictor. Leave it out with '. - {spell(name)}', or keep it with "
            f"'. + {spell(name)}'."
        )


def screen_collinear(X: Array, terms: list[str], has_intercept: bool) -> None:
    """Warn of terms that earlier ones determine, where R would report no coefficient."""
    if len(X) < len(terms):
        warnings.warn(
            f"there are more terms ({len(terms):,}) than rows ({len(X):,}), so the result leans "
            "on the prior",
            stacklevel=2,
        )
        return
    center = X.mean(axis=0) * has_intercept
    products = np.zeros((len(terms), len(terms)))
    for rows in np.array_split(X, 1 + X.size // 2**22):  # in pieces, to avoid a copy of X
        centred = rows - center
        products += centred.T @ centred
    # Constant terms have a warning of their own.
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0 if has_intercept else X.any(axis=0))
    lengths = np.sqrt(np.diag(products)[varying])
    cosines = products[np.ix_(varying, varying)] / np.outer(lengths, lengths)
    # A squared pivot is the share of a column that the columns before it leave unexplained.
    pivots = np.diag(np.linalg.cholesky(cosines + _RIDGE * np.eye(len(varying)))) ** 2
    if names := [terms[at] for at in varying[pivots < 1000 * _RIDGE]]:
        warnings.warn(
            "only the prior tells a term from the earlier ones that it is a combination of: "
            + quote_some(names),
            stacklevel=2,
        )

"""Catch columns that are not what a formula would take them for."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from fisher.formula.evaluation.columns import describe_text, level_key
from fisher.formula.evaluation.dates import holds_times
from fisher.formula.evaluation.level_matching import could_be_one
from fisher.formula.evaluation.scaling import Spread
from fisher.formula.evaluation.tidy import Column
from fisher.formula.syntax.variables import spell
from fisher.tables.cells import MAX_EXACT, is_numeral, quote, quote_some

MAX_IMPLICIT_LEVELS = 200

# Above the rounding error of a matrix of cosines, so that its factorisation cannot fail.
_RIDGE = 1e-11
_DATE = re.compile(r"\d{1,4}([-/. ])(\d{1,2}|[A-Za-z]{3,9})\1\d{2,4}([ T].*)?|\d\d?:\d\d(:\d\d)?")
_AMOUNT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_OWED = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_TIME_UNIT = r"(?:(?:milli)?sec(?:ond)?|min(?:ute)?|h(?:ou)?r|day|week|month|year)s?\b"
_DURATION = re.compile(
    rf"(?i:[-+]?[\d.,]+ ?{_TIME_UNIT}.*)|\d+:\d\d:[\d.]+"
    r"|-?P(?=T?\d)([\d.]+[YMWD])*(T([\d.]+[HMS])+)?"
)
_SHORT_DURATION = re.compile(r"(?i:([\d.,]+ ?(ms|h|d|w|wks?|mos?|yrs?)\b ?)+|[\d.,]+ s)")
_QUANTITY = re.compile(r"-?[\d.,]+ ?([^\W\d_]{1,6})")
# So few doses or visits may well be meant as categories.
_FEW_LEVELS = 6
# What R, pandas, readr and databases call the rows' numbers. The second are also used for data.
_ROW_NAME = re.compile(r"(?i:row[ ._]?(names?|num(ber)?|no|id)|unnamed: \d+|\.\.\.1|_+index_.*)")
_COUNTER_NAME = re.compile(r"(?i:row|index|idx|level_0|obs|case|record|no\.?|nr\.?|#)|X|X\.?1|V1")
_ID_NAME = re.compile(r"(?i:(^|[\W_])id($|[\W_\d]))|[a-z]I[Dd]$")


def screen_text(column: Column, swept: bool) -> None:
    """Refuse to make a factor, unasked, of numbers with a stray word, times or identifiers."""
    name, levels = column.name, column.levels
    counts = np.bincount(column.values.astype(np.intp) + 1, minlength=len(levels) + 1)[1:]
    rows = counts.sum()
    otherwise = f"To treat it as categories, write C({spell(name)})."

    def share(found: list[bool]) -> float:
        return float(counts[np.array(found, dtype=bool)].sum() / rows)

    if share([bool(_DATE.fullmatch(level)) for level in levels]) > 0.5:
        raise ValueError(
            f"column {quote(name)} holds dates or times, such as {quote(levels[0])}. For days, "
            f"write as.numeric({spell(name)}), or leave the column out with "
            f"'- {spell(name)}'. {otherwise}"
        )
    is_duration = share([bool(_DURATION.fullmatch(level)) for level in levels]) > 0.9
    cure = "Convert them to numbers in one unit"
    if is_duration and holds_times(column):
        cure = f"For days, write as.numeric({spell(name)})"
    if is_duration and len(levels) > (2 if swept else _FEW_LEVELS):
        raise ValueError(
            f"column {quote(name)} holds durations, such as {quote(levels[0])}. {cure}, or leave "
            f"the column out with '- {spell(name)}'. {otherwise}"
        )
    numerals = [is_numeral(level) for level in levels]
    owed = list(filter(_OWED.fullmatch, levels))
    if owed and len(owed) + sum(numerals) == len(levels) > _FEW_LEVELS:
        raise ValueError(
            f"column {quote(name)} has negative numbers as accountants write them, such as "
            f"{quote(owed[0])}. Save them with a minus sign in front. {otherwise}"
        )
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
    if is_duration or (len(levels) <= _FEW_LEVELS and all(map(_SHORT_DURATION.fullmatch, levels))):
        warnings.warn(
            f"column {quote(name)} holds durations, such as {quote(levels[0])}, and became "
            f"{len(levels)} categories. {cure}, or if categories are meant, write "
            f"C({spell(name)}).",
            stacklevel=2,
        )
    units = {found and found[1] for found in map(_QUANTITY.fullmatch, levels)}
    if len(levels) > _FEW_LEVELS and len(units) == 1 and None not in units:
        warnings.warn(
            f"column {quote(name)} holds numbers with a unit, such as {quote(levels[0])}, and "
            f"became {len(levels)} categories. Save them as plain numbers, or if categories are "
            f"meant, write C({spell(name)}).",
            stacklevel=2,
        )


def screen_unnamed_codes(column: Column) -> None:
    """Warn of, or refuse, a factor made by value labels when some of its codes have no label."""
    unnamed = [level for level in column.levels if not getattr(level, "name", "")]
    message = (
        f"column {quote(column.name)} has value labels, but none for {quote_some(unnamed, 4)}. "
        f"For its codes as numbers, write as.numeric({spell(column.name)}), and for categories "
        f"C({spell(column.name)})."
    )
    if len(unnamed) > max(_FEW_LEVELS, len(column.levels) / 2):
        raise ValueError(message)
    if unnamed:
        warnings.warn(f"{message} It was taken as categories.", stacklevel=2)


def screen_long_numbers(column: Column) -> None:
    if not (column.has_labels or column.written) and np.abs(column.values).max() >= MAX_EXACT:
        raise ValueError(
            f"the labels in {quote(column.name)} are numbers too long to be told apart. "
            "Make them text, as by a letter before each."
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
    numbers = defaultdict(list)
    for level in levels:
        if is_numeral(level):
            numbers[level_key(level)].append(level)
    for first, *others in numbers.values():
        if any(could_be_one(first, other) for other in others):
            warnings.warn(
                f"{quote(label)} has levels that are one number written in different ways, and "
                f"are kept apart: {quote_some([first, *others])}. To merge them, write "
                "as.numeric() around the column.",
                stacklevel=2,
            )
            break


def screen_swept_numbers(column: Column) -> None:
    """Refuse a numeric ID that is in the model only because of the formula's dot."""
    name, values = column.name, column.values
    if (values[:100] % 1 > 0).any():  # spares most columns the passes below
        return
    values = values[~np.isnan(values)]
    if len(values) < 6 or (values != np.rint(values)).any():
        return
    is_rising = bool((values[1:] > values[:-1]).all())
    could_count = len(values) >= 20 and len(values) - 1 <= np.ptp(values) < 1.1 * len(values)
    cure = f"Leave it out with '. - {spell(name)}', or keep it with '. + {spell(name)}'."
    if (
        (could_count and len(pd.unique(values)) == len(values))
        or (_ID_NAME.search(name) and len(pd.unique(values)) >= min(20, len(values)))
        or _ROW_NAME.fullmatch(name)
        or (_COUNTER_NAME.fullmatch(name) and is_rising)
    ):
        raise ValueError(
            f"column {quote(name)} looks like an ID or a row number, and '.' makes it a "
            f"predictor. {cure}"
        )
    if is_rising and len(values) >= 20:
        warnings.warn(
            f"column {quote(name)} rises in every row, as row numbers do, and '.' makes it a "
            f"predictor. {cure}",
            stacklevel=2,
        )


def screen_collinear(
    spread: Spread, terms: list[str], has_intercept: bool, known: list[int]
) -> None:
    """Warn of terms that are linear combinations of earlier ones, where R would report NA.

    ``known`` are the positions of those that are already known to be.
    """
    if spread.rows < len(terms):
        warnings.warn(
            f"there are more terms ({len(terms):,}) than rows ({spread.rows:,}), so the result "
            "leans on the prior",
            stacklevel=2,
        )
        return
    products = spread.covariance + (not has_intercept) * np.outer(spread.mean, spread.mean)
    # Constant terms have a warning of their own.
    varying = np.flatnonzero(
        (spread.low < spread.high) | ((spread.high != 0) & (not has_intercept))
    )
    lengths = np.sqrt(np.diag(products)[varying])
    cosines = products[np.ix_(varying, varying)] / np.outer(lengths, lengths)
    # A squared pivot is the share of a column that the columns before it leave unexplained.
    pivots = np.diag(np.linalg.cholesky(cosines + _RIDGE * np.eye(len(varying)))) ** 2
    if names := [terms[at] for at in sorted([*known, *varying[pivots < 1000 * _RIDGE]])]:
        warnings.warn(
            "only the prior separates these terms from earlier ones, as they are collinear: "
            + quote_some(names),
            stacklevel=2,
        )

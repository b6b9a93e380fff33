"""Find a table's columns by name, and read each as numbers or as labels."""

import difflib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.tables import read_table
from fisher.tables.cells import MAX_EXACT, Notation, as_text, is_numeral, quote, quote_some
from fisher.tables.frames import from_arrow_column, from_other_library

# A pandas, Polars or Arrow table, a mapping of columns, one row as a Series, or a file's path.
Table: TypeAlias = Any

_TRUTH = {"false": 0.0, "true": 1.0}
_ANSWERS = {"no", "yes", *_TRUTH}
# What a word processor or a spreadsheet's autocorrect makes of quotes and hyphens.
_TYPOGRAPHY = str.maketrans("‘’“”‐‑–—−", "''\"\"-----")
_POINT = Notation(".", certain=False)


def as_frame(
    data: Table, missing_codes: Iterable[str] = (), not_missing: Iterable[str] = ()
) -> pd.DataFrame:
    """The codes are for reading a file."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data, missing=missing_codes, not_missing=not_missing)
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.tolist()], [0 if data.name is None else data.name], data.index)
    if isinstance(data, Mapping):
        return pd.DataFrame(data if any(map(np.ndim, data.values())) else [data])
    return from_other_library(data)


class Header:
    """A frame's column names. A name in another letter case or spacing matches if it is unique."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.names = [as_text(name) for name in frame.columns.tolist()]
        self._alike = defaultdict(list)
        for position, name in enumerate(self.names):
            self._alike[_fold(name)].append(position)

    def __contains__(self, name: str) -> bool:
        return _fold(name) in self._alike

    def column(self, name: str) -> pd.Series:
        at, labels = self.position(name), self._frame.columns
        found = self._frame[labels[at]] if labels.is_unique else self._frame.iloc[:, at]
        found = from_arrow_column(found)
        return found if found.name == name else found.rename(name)

    def find(self, name: str) -> str:
        return self.names[self.position(name)]

    def position(self, name: str) -> int:
        alike = self._alike.get(_fold(name), [])
        found = [at for at in alike if self.names[at] == name] or alike
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {quote(name)}. Rename all but one.")
        if not found:
            raise ValueError(f"there is no column {quote(name)}. {self._suggest(name)}")
        return found[0]

    def _suggest(self, name: str) -> str:
        typed = _fold(name)
        longer = [other for other in self._alike if re.match(rf"{re.escape(typed)}\W", other)]
        for other in longer or difflib.get_close_matches(typed, self._alike, 1):
            match = self.names[self._alike[other][0]]
            ticks = (
                "" if re.fullmatch(r"[\w.]+", match) else " In a formula, put it in `backticks`."
            )
            return f"Did you mean {quote(match)}?{ticks}"
        return f"The columns are {quote_some(self.names)}."


def _fold(name: str) -> str:
    return _as_typed(unicodedata.normalize("NFKC", name).casefold())


def _as_typed(text: str) -> str:
    return " ".join(text.translate(_TYPOGRAPHY).split())


def select(frame: pd.DataFrame, names: Iterable[str], groups: Iterable[str] = ()) -> pd.DataFrame:
    """The named columns, each as float64 or as a categorical of trimmed text.

    Those that are only among ``groups`` are labels, so their whole numbers lose no digit.
    """
    header = Header(frame)
    columns = {name: _tidy(header.column(name)) for name in dict.fromkeys(names)}
    for name in groups:
        if name not in columns:
            found = header.column(name)
            columns[name] = as_labels(found) if _has_long_integers(found) else _tidy(found)
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _tidy(column: pd.Series) -> Array | pd.Categorical:
    if column.dtype.kind == "c":
        raise ValueError(f"column {quote(column.name)} holds complex numbers")
    if column.dtype.kind in "iuf" or (column.dtype == object and _holds_numbers(column)):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (infinite := np.isinf(values)).any():
            row = column.index[infinite.argmax()]
            raise ValueError(f"column {quote(column.name)} is infinite in row {row}")
        return values
    if getattr(column.dtype, "ordered", False):
        # A level that no row has can still be compared with.
        levels = as_labels(pd.Series(pd.Categorical(column.cat.categories, dtype=column.dtype)))
        codes = np.append(levels.codes, -1)[column.array.codes]
        return categorical(codes, list(levels.categories), ordered=True)
    return as_labels(column)


def _has_long_integers(column: pd.Series) -> bool:
    if pd.api.types.infer_dtype(column) != "integer":
        return False
    return bool((np.abs(column.to_numpy(dtype=float, na_value=0)) >= MAX_EXACT).any())


def _holds_numbers(column: pd.Series) -> bool:
    cells = column.to_numpy()
    return not any(isinstance(cell, str) for cell in cells[:100]) and all(
        map(_is_number, cells[~pd.isna(cells)])
    )


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def as_labels(column: pd.Series) -> pd.Categorical:
    """Code a column by the labels in it: sorted, or in a categorical's own order."""
    codes, cells, in_order = _factorize(column)
    texts = list(map(as_text, cells))
    if column.dtype == float:
        return categorical(codes, texts)
    if {text.lower() for text in texts} - {""} <= _ANSWERS:
        spelling = {text.lower(): text for text in sorted(texts)}
        texts = [spelling[text.lower()] for text in texts]
    else:
        keys = {text: _as_typed(text) for text in sorted(texts, reverse=True)}
        spelling = {key: text for text, key in keys.items()}
        texts = [spelling[keys[text]] for text in texts]
    levels = [text for text in dict.fromkeys(texts) if text]
    if not in_order:
        levels.sort(key=str.lower if set(map(str.lower, levels)) <= _ANSWERS else None)
    if levels != texts:
        position = {level: at for at, level in enumerate(levels)}
        codes = np.array([*(position.get(text, -1) for text in texts), -1])[codes]
    return categorical(codes, levels)


def _factorize(column: pd.Series) -> tuple[np.ndarray, list[Any], bool]:
    """Each row's position among the different cells, those cells, and whether they are in order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, cells = column.array.codes, column.dtype.categories
        occurs = np.zeros(len(cells) + 1, bool)
        occurs[codes] = True
        if not (occurs := occurs[:-1]).all():
            codes, cells = np.append(np.cumsum(occurs) - 1, -1)[codes], cells[occurs]
        return codes, cells.tolist(), True
    in_order = column.dtype != object and not isinstance(column.dtype, pd.StringDtype)
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    values = column.to_numpy() if is_plain else column.array
    try:
        codes, cells = pd.factorize(values, sort=in_order)
    except TypeError:
        raise ValueError(f"column {quote(column.name)} holds neither numbers nor text") from None
    return codes, cells.tolist(), in_order


def categorical(codes: np.ndarray, levels: list[str], ordered: bool = False) -> pd.Categorical:
    dtype = pd.CategoricalDtype(pd.Index(levels, dtype=object), ordered)
    return pd.Categorical.from_codes(codes, dtype=dtype, validate=False)


def level_key(label: str) -> str | float:
    """What stays the same when a spreadsheet saves a label again: 01 as 1, true as TRUE."""
    number = _POINT.read(label)
    if number is not None and not (label.isdigit() and number >= MAX_EXACT):
        return number
    if label.lower() in _ANSWERS:
        return _TRUTH.get(label.lower(), label.lower())
    return _as_typed(label).removesuffix(" 00:00:00")


def match_levels(column: pd.Series, levels: list[str]) -> np.ndarray:
    """Each row's position in ``levels``, or -1 if its label is missing or not among them."""
    labels = as_labels(column)
    if column.dtype == float:
        _refuse_merged(column, labels, levels)
    exact = {level: code for code, level in enumerate(levels)}
    known = [exact.get(text, -1) for text in labels.categories]
    if -1 in known:
        alike = {level_key(level): code for level, code in exact.items()}
        known = [exact.get(text, alike.get(level_key(text), -1)) for text in labels.categories]
    return np.array([*known, -1], dtype=np.intp)[labels.codes]


def _refuse_merged(column: pd.Series, labels: pd.Categorical, levels: list[str]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[level_key(level)].append(level)
    if len(spellings) == len(levels):
        return
    for text in labels.categories:
        if len(both := spellings.get(level_key(text), [])) > 1:
            raise ValueError(
                f"{quote(column.name)} was read as numbers, and {text} could be any of the levels "
                f"{quote_some(both)}. Give the column as text, in a data frame."
            )


def is_logical(column: pd.Series) -> bool:
    return all(level.lower() in _TRUTH for level in column.array.categories)


def as_numbers(column: pd.Series) -> Array:
    """The values of a column from ``select``, or an error that points at a cell of text."""
    if column.dtype == float:
        return column.to_numpy()
    levels, codes = column.array.categories, column.array.codes
    if is_logical(column):
        return np.array([*(_TRUTH[level.lower()] for level in levels), np.nan])[codes]
    raise ValueError(describe_text(column))


def describe_text(column: pd.Series) -> str:
    """Say why a column of labels is not a column of numbers."""
    levels, codes = column.array.categories, column.array.codes

    def cells_where(chosen: list[bool]) -> str:
        found = np.flatnonzero(np.append(chosen, False)[codes])
        if len(found) == 0:
            return ""
        more = f" and text in {len(found) - 1:,} more row(s)" if len(found) > 1 else ""
        return f"{quote(column.iloc[found[0]])} in row {column.index[found[0]]}{more}"

    start = f"column {quote(column.name)}"
    if words := cells_where([not is_numeral(level) for level in levels]):
        return (
            f"{start} should hold numbers, but has {words}. Correct the file, or if that marks "
            "a missing value, name it with --missing."
        )
    if marks := cells_where([_POINT.read(level) is None for level in levels]):
        return (
            f"{start} has {marks}, and its decimal mark is unclear. Use one notation throughout, "
            "and name the mark with --decimal . or --decimal ,"
        )
    return (
        f"{start} holds numbers as text, such as {quote(levels[0])}. Convert them, or when "
        "reading a file, name its decimal mark with --decimal . or --decimal ,"
    )

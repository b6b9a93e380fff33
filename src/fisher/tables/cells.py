"""What a cell means: a number, a missing value or text."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fisher.escaping import printable

# From here on, neighbouring whole numbers are one float.
MAX_EXACT = 2**53
MISSING = frozenset(
    {"", ".", "?", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#na", "#null!", "\\n"}
)
# These are real categories in a column of text ("None", "Mild", "Severe"; "+", "-").
_MISSING_AMONG_NUMBERS = frozenset({"None", "missing", "Missing", "-", "--", "–", "—", ".."})

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}|[iI]nf)")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMERAL = re.compile(rf"[+\-−]?[.,]?\d[\d.,'’\s]*{_EXPONENT}")


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers. Unless the mark is ``certain``, 1,234 is never a thousand."""

    decimal: str
    certain: bool

    def read(self, text: str) -> float | None:
        """The number that ``text`` spells, or None."""
        if not text.isascii():
            text = re.sub(r"\s", " ", text).replace("−", "-")
        if _PLAIN[self.decimal].fullmatch(text):
            return float(text.replace(",", "."))
        if _GROUPED[self.decimal].fullmatch(text) and (
            self.certain or not _EITHER_MARK.fullmatch(text)
        ):
            return float(re.sub(rf"[^-0-9{self.decimal}]", "", text).replace(",", "."))
        return None


def find_notation(cells: Iterable[str], marks: str) -> Notation:
    """Choose among the decimal ``marks`` by the cells that only one of the two can read."""
    point, comma = Notation(".", True), Notation(",", True)
    votes = {".": 0, ",": 0}
    for cell in cells:
        by_point, by_comma = point.read(cell) is not None, comma.read(cell) is not None
        if by_point != by_comma:
            votes["." if by_point else ","] += 1
    mark = max(marks, key=votes.__getitem__)
    return Notation(mark, votes[mark] > 0)


def clean(text: str) -> str:
    """Trim ``text``, and give each accented letter one spelling."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    return text.strip()


def is_numeral(text: str) -> bool:
    """Whether ``text`` is a number in anyone's notation."""
    return _NUMERAL.fullmatch(text) is not None


def as_text(cell: object) -> str:
    """Spell a cell as a spreadsheet shows it: 2.0 as 2, True as TRUE."""
    if isinstance(cell, str):
        return clean(cell)
    if isinstance(cell, bool | np.bool_):
        return "TRUE" if cell else "FALSE"
    if isinstance(cell, float | np.floating):
        return str(cell + 0).removesuffix(".0")
    return "" if cell is None else clean(str(cell))


def quote(cell: object) -> str:
    """A cell or a name, short and harmless enough to put in a message."""
    text = printable(as_text(cell))
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def quote_some(cells: Iterable[object], limit: int = 12) -> str:
    listed = list(cells)
    rest = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(map(quote, listed[:limit])) + rest


def settle(
    column: pd.Series, notation: Notation, missing: frozenset[str], kept: frozenset[str]
) -> pd.Series:
    """Return ``column`` as floats if it is all numbers, and otherwise as trimmed text.

    The spellings in ``kept`` mark a missing value only among numbers.
    """
    if column.dtype.kind in "iuf":
        return settle_numbers(column, notation, missing)
    if isinstance(column.dtype, pd.CategoricalDtype):
        positions, cells = column.array.codes, column.cat.categories.to_numpy(dtype=object)
    else:
        positions, cells = pd.factorize(column.to_numpy(dtype=object))
    absent, typed = MISSING | missing, list(map(as_text, cells))
    texts = [None if text.lower() in absent else text for text in typed]
    numbers = _read_all(cells, texts, notation)
    # A missing cell is at position -1, where the NaN goes.
    if numbers is not None and (any(texts) or not kept & set(map(str.lower, typed))):
        values = pd.Series(np.r_[numbers, np.nan][positions], column.index)
        return settle_numbers(values, notation, missing)
    if kept:
        texts = [
            cell if cell.lower() in kept else text for cell, text in zip(typed, texts, strict=True)
        ]
    labels = np.array([*texts, None], dtype=object)[positions]
    return pd.Series(labels, column.index, dtype=object, copy=False)


def settle_numbers(column: pd.Series, notation: Notation, missing: frozenset[str]) -> pd.Series:
    """As floats, unless they are whole numbers that floats would merge, such as long IDs."""
    codes = [code for code in map(notation.read, missing) if code is not None]
    if column.dtype.kind in "iu" and column.max() >= MAX_EXACT and not column.isin(codes).any():
        return column
    return column.astype(float).mask(column.isin(codes)) if codes else column.astype(float)


def _read_all(
    cells: Iterable[object], texts: list[str | None], notation: Notation
) -> list[float] | None:
    numbers = []
    for cell, text in zip(cells, texts, strict=True):
        if text is None or text in _MISSING_AMONG_NUMBERS:
            numbers.append(np.nan)
        elif isinstance(cell, int | float) and not isinstance(cell, bool):
            numbers.append(float(cell))
        elif (number := notation.read(text)) is not None:
            numbers.append(number)
        else:
            return None
    only_words = np.isnan(numbers).all() and any(texts)
    return None if only_words else numbers

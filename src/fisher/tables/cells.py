"""What a cell spells: a number in some notation, or text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fisher.support.escaping import printable

# From here on, neighbouring whole numbers are one float.
MAX_EXACT = 2**53

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_INFINITY = "(?ai:inf(?:inity)?)"
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}|{_INFINITY})")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_TO_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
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
            text = in_ascii(text)
        if _PLAIN[self.decimal].fullmatch(text):
            return float(text.replace(",", "."))
        if _GROUPED[self.decimal].fullmatch(text) and (
            self.certain or not _EITHER_MARK.fullmatch(text)
        ):
            return float(re.sub(rf"[^-0-9{self.decimal}]", "", text).replace(",", "."))
        return None


def in_ascii(numeral: str) -> str:
    return re.sub(r"\s", " ", numeral).translate(_TO_ASCII)


def find_notation(cells: Iterable[str], marks: str) -> Notation:
    """Choose among the decimal ``marks`` by the cells that only one of the two can read."""
    point, comma = Notation(".", True), Notation(",", True)
    votes = {".": 0, ",": 0}
    for cell, count in Counter(cell for cell in cells if "." in cell or "," in cell).items():
        by_point, by_comma = point.read(cell) is not None, comma.read(cell) is not None
        if by_point != by_comma:
            votes["." if by_point else ","] += count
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

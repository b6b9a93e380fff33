"""Split delimited text into numbers and words, in one pass over its bytes.

Positions are unsigned, which spares each look-up numba's test for a negative index.
"""

from typing import Any

import numpy as np
from numpy import float64, int64, uint64

from fisher.kernels.compiling import inlined, kernel

# In place of a count of rows.
IRREGULAR, FULL = -1, -2

_NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _LOWER_E = b'\n "+-0e'
_ONE, _TEN = uint64(1), uint64(10)
_MAX_DIGITS, _MAX_EXACT = 19, uint64(2**53)
_LONG_ID = 16
_TENS = np.array([float(10**k) for k in range(23)])
_FIVES = np.array([5**k for k in range(27)], dtype=np.uint64)
# FNV-1a
_HASH_START, _HASH_FACTOR = uint64(0xCBF29CE484222325), uint64(0x100000001B3)


@inlined
def _digits(text: Any, at: Any, whole: Any) -> tuple[Any, Any]:
    while uint64(text[at]) - uint64(_ZERO) < _TEN:
        whole = whole * _TEN + (uint64(text[at]) - uint64(_ZERO))
        at += _ONE
    return whole, at


@inlined
def _power_of_two(exponent: Any) -> Any:
    return int64((1023 + exponent) << 52).view(float64)


@inlined
def _long_quotient(whole: Any, places: Any) -> Any:
    """whole / 10^places to the nearest float, for a ``whole`` with more digits than a float has.

    The rough quotient, shifted to be an integer, leaves a remainder so small that it is exact
    although both of its terms overflow. NaN if the rounding is too close to call.
    """
    five = _FIVES[places]
    rough = float64(whole) / float64(five)
    shift: Any = max(1075 - (float64(rough).view(int64) >> 52), 0)
    quotient = rough * _power_of_two(shift)
    shifted = whole << uint64(shift) if shift < 64 else uint64(0)
    remainder = int64(shifted - uint64(quotient) * five)
    rest = remainder / float64(five)
    if remainder != 0 and abs(4 * rest - np.rint(4 * rest)) < 1e-12:
        return np.nan
    return (quotient + rest) * _power_of_two(-shift - places)


@inlined
def _number(text: Any, at: Any, mark: Any) -> tuple[Any, Any]:
    """The number that starts at ``at``, and where it ends. NaN leaves it to Python."""
    negative = text[at] == _MINUS
    at += uint64(negative or text[at] == _PLUS)
    first = at
    whole, at = _digits(text, at, uint64(0))
    count, places = int64(at - first), int64(0)
    if text[at] == mark:
        point = at + _ONE
        whole, at = _digits(text, point, whole)
        places = int64(at - point)
        count += places
    if count == 0:
        return np.nan, at
    while count > _MAX_DIGITS and (text[first] == _ZERO or text[first] == mark):
        count -= text[first] == _ZERO
        first += _ONE
    if text[at] | 32 == _LOWER_E:
        sign = text[at + _ONE]
        first = at + _ONE + uint64(sign in (_MINUS, _PLUS))
        exponent, at = _digits(text, first, uint64(0))
        if not 0 < int64(at - first) < 4:
            return np.nan, at
        places += int64(exponent) if sign == _MINUS else -int64(exponent)
    value = np.nan
    if count <= _MAX_DIGITS:
        if whole < _MAX_EXACT and abs(places) < len(_TENS):
            value = int64(whole) / _TENS[places] if places > 0 else int64(whole) * _TENS[-places]
        elif whole > 0 and 0 < places < len(_FIVES):
            value = _long_quotient(whole, places)
    return -value if negative else value, at


@inlined
def _places(text: Any, start: Any, end: Any, mark: Any) -> Any:
    """A number's decimal places if the last is 0, or -1 for what may be an ID: 007, +1, 1E2."""
    first = start + uint64(text[start] == _MINUS or text[start] == _PLUS)
    if text[first] == _ZERO and uint64(text[first + _ONE]) - uint64(_ZERO) < _TEN:
        return -1
    _, at = _digits(text, first, uint64(0))
    if int64(at - first) >= _LONG_ID:
        return -1
    if at == end:
        return -1 if text[start] == _PLUS else 0
    if text[at] != mark:
        return -1 if uint64(text[at + _ONE]) - uint64(_ZERO) < _TEN else 0
    if text[end - _ONE] != _ZERO or _digits(text, at + _ONE, uint64(0))[1] != end:
        return 0
    return int64(end - at - _ONE)


@inlined
def _after_spaces(text: Any, at: Any) -> Any:
    while text[at] == _SPACE:
        at += _ONE
    return at


@inlined
def _word_end(text: Any, at: Any, delimiter: Any, quoted: Any) -> Any:
    if not quoted:
        while text[at] != delimiter and text[at] != _NEWLINE:
            at += _ONE
        return at
    last = uint64(len(text)) - _ONE
    while at < last and (text[at] != _QUOTE or text[at + _ONE] == _QUOTE):
        at += _ONE + uint64(text[at] == _QUOTE)
    return at


@inlined
def _slot(text: Any, start: Any, end: Any, column: Any, slots: Any, words: Any) -> Any:
    """Where this column's word is in the hash table ``slots``, or where it would go."""
    digest, mask = (_HASH_START ^ uint64(column)) * _HASH_FACTOR, uint64(len(slots)) - _ONE
    for at in range(start, end):
        digest = (digest ^ uint64(text[at])) * _HASH_FACTOR
    slot = (digest ^ (digest >> uint64(32))) & mask
    while slots[slot] != 0:
        word = uint64(slots[slot])
        other, same = uint64(words[word, 1]), uint64(0)
        if (
            words[word, 0] == column
            and uint64(words[word, 2]) - other == end - start
            and (text[other - _ONE] == _QUOTE) == (text[start - _ONE] == _QUOTE)
        ):
            while same < end - start and text[start + same] == text[other + same]:
                same += _ONE
            if same == end - start:
                break
        slot = (slot + _ONE) & mask
    return slot


@kernel
def scan(
    text: Any,
    start: int,
    delimiter: int,
    mark: int,
    as_words: Any,
    numbers: Any,
    places: Any,
    codes: Any,
    empty: Any,
    slots: Any,
    words: Any,
) -> tuple[Any, int]:
    """Read the rows of ``text``, which ends in a line feed. Return the counts of rows and words.

    A cell goes to ``numbers[column, row]``, or else ``codes[column, row]`` is its word's number:
    from 1, and the row of ``words`` that holds its column, start and end. ``empty`` marks lines
    with nothing on them, and ``places`` tells 1.10 from 1.1. They, ``codes`` and ``slots`` arrive
    as zeros. A row may be IRREGULAR, and ``words`` may be FULL.
    """
    at, row, found, width = uint64(start), uint64(0), 0, len(as_words)
    while at < uint64(len(text)):
        if text[at] == _NEWLINE:
            empty[row] = True
            at, row = at + _ONE, row + _ONE
            continue
        for column in range(width):
            at = _after_spaces(text, at)
            quoted = text[at] == _QUOTE
            first = at + uint64(quoted)
            value, at = (np.nan, first) if as_words[column] else _number(text, first, mark)
            padded = _places(text, first, at, mark) if value == value else -1
            at = _after_spaces(text, at)
            end = _word_end(text, at, delimiter, quoted)
            if end == at and padded >= 0:
                numbers[column, row] = value
                if padded:
                    places[column, row] = padded
            else:
                slot = _slot(text, first, end, column, slots, words)
                if slots[slot] == 0:
                    found += 1
                    if found == len(words):
                        return FULL, 0
                    slots[slot] = found
                    words[found, 0], words[found, 1], words[found, 2] = column, first, end
                codes[column, row] = slots[slot]
            if quoted and text[end] != _QUOTE:
                return IRREGULAR, 0
            at = end + uint64(quoted)
            if text[at] != (delimiter if column < width - 1 else _NEWLINE):
                return IRREGULAR, 0
            at += _ONE
        row += _ONE
    return int64(row), found

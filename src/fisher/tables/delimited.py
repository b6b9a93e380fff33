"""Read text whose fields are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from fisher.limits import check_size
from fisher.tables.cells import MISSING, Notation, clean, find_notation
from fisher.tables.layout import SAMPLE_ROWS, Options, find_header, name_columns

_SAMPLE_BYTES = 2**22
_EXCEL_HINT = re.compile(rb'"?sep=([^\n"])"?\n')
_PANDAS_READS = re.compile(r"(?i)true|false|[+-]?(inf(inity)?|[\d.,]+(e[+-]?\d+)?)")
_PLAINLY_MISSING = sorted({"NaN", *MISSING, *map(str.upper, MISSING)})


def read_delimited(content: bytes, options: Options, delimiter: str | None) -> pd.DataFrame:
    """Read UTF-8 ``content`` whose lines end in a line feed."""
    if hint := _EXCEL_HINT.match(content):
        content, delimiter = b"\n" + content[hint.end() :], delimiter or hint[1].decode()
    delimiter = _find_delimiter(content) if delimiter is None else _check_delimiter(delimiter)
    outline = _outline(content, delimiter)
    rows = _sample(content, delimiter, SAMPLE_ROWS + (options.header_row or 0))
    header = find_header(rows, options.header_row)
    names, below = rows[header], [row for row in rows[header + 1 :] if any(row)]
    check_size(outline.count(b"\n") - header - 1, len(names), "the file")

    stream = io.BytesIO(content)
    next(islice(_records(stream, delimiter), header, None))
    start = stream.tell()
    # In a file of commas, an unquoted extra field is more likely half of a decimal number.
    if _has_row_names(names, below) and (delimiter != "," or content.startswith(b'"', start)):
        names = ["", *names]
    above = content.count(b"\n", 0, start)
    is_regular = delimiter != " " and _is_regular(outline, above, delimiter, len(names))
    notation = _notation(below, delimiter, options.decimal)

    def check_rows() -> tuple[list[int], int]:
        stream.seek(start)
        return _check_rows(_records(stream, delimiter, header + 2), names, header + 2)

    blank, width = ([], len(names)) if is_regular else check_rows()
    types = _text_columns(below, width, options)
    body = _parse(stream, start, delimiter, width, notation.decimal, types)
    if is_regular and _may_have_blank_rows(body):
        blank, _ = check_rows()
    body.index += header + 2
    quotes_na = b'"' in outline and _quotes_na_as_text(content[start : start + _SAMPLE_BYTES])
    return name_columns(body.drop(blank) if blank else body, names, notation, options, quotes_na)


def _outline(content: bytes, delimiter: str) -> bytes:
    """Only the line ends, delimiters and quotation marks."""
    return content.translate(None, bytes(set(range(256)) - {*b'\n"', ord(delimiter)}))


def _is_regular(outline: bytes, above: int, delimiter: str, width: int) -> bool:
    """Whether every line below the first ``above`` has ``width`` fields, none of them with a
    quoted delimiter or line end. This spares most files a reading of each row in Python."""
    lines = outline.split(b"\n", above)[-1].replace(b'""', b"").rstrip(b"\n") + b"\n"
    row = delimiter.encode() * (width - 1) + b"\n"
    return lines == row * (len(lines) // len(row))


def _may_have_blank_rows(body: pd.DataFrame) -> bool:
    rows = np.arange(len(body))
    # Numbers first: they are the quickest to rule rows out.
    for _, column in sorted(body.items(), key=lambda item: item[1].dtype.kind not in "iuf"):
        cells = column.iloc[rows] if len(rows) < len(body) else column
        empty = cells.isna()
        if column.dtype.kind not in "iufb":
            empty |= cells.isin([cell for cell in cells.unique() if not str(cell).strip()])
        if not len(rows := rows[empty.to_numpy()]):
            return False
    return True


def _quotes_na_as_text(sample: bytes) -> bool:
    """R quotes the label "NA", and neither a missing value nor a number."""
    return b'"NA"' in sample and not re.search(rb'"-?\d+\.\d+"', sample)


def _text_columns(rows: list[list[str]], width: int, options: Options) -> dict[int, Any]:
    """The types for columns that have words in ``rows``. Categories are far quicker to read."""
    types: dict[int, Any] = {}
    for at, cells in enumerate(islice(zip_longest(*rows, fillvalue=""), width)):
        distinct = set(cells)
        if not all(map(_PANDAS_READS.fullmatch, distinct - {*_PLAINLY_MISSING})):
            types[at] = "category" if len(distinct) <= len(cells) / 2 else object
        elif options.not_missing and not distinct - {*_PLAINLY_MISSING}:
            types[at] = object
    return types


def _check_delimiter(delimiter: str) -> str:
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise ValueError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
    return delimiter


def _records(stream: io.BytesIO, delimiter: str, first: int = 1) -> Iterator[list[str]]:
    row = first
    try:
        for record in csv.reader(
            map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True
        ):
            yield record
            row += 1
    except csv.Error:
        raise ValueError(
            f"row {row} has a cell of over {csv.field_size_limit():,} characters. "
            "Is a quotation mark not closed?"
        ) from None


def _sample(content: bytes, delimiter: str, count: int) -> list[list[str]]:
    stream, rows = io.BytesIO(content), []
    head = content[:_SAMPLE_BYTES]
    if b"\n" not in head and len(content) > len(head):
        raise ValueError(f"the first line is longer than the limit of {_SAMPLE_BYTES:,} bytes")
    for record in islice(_records(stream, delimiter), count):
        rows.append([clean(cell) for cell in record])
        if stream.tell() > _SAMPLE_BYTES:
            break
    return rows


def _find_delimiter(content: bytes) -> str:
    """The character that splits most rows into the same number of fields."""

    def agreement(delimiter: str) -> float:
        try:
            rows = _sample(content, delimiter, SAMPLE_ROWS)
        except ValueError:
            return 0
        widths = Counter(len(row) for row in rows if any(row))
        split = max((count for width, count in widths.items() if width > 1), default=0)
        return split / max(widths.total(), 1)

    # A tie goes to the character that is less likely to be inside a cell.
    scores = {delimiter: agreement(delimiter) for delimiter in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    spaced = re.match(rb"[^\n]* ", content) and agreement(" ") > 0.5
    if scores[best] > 0.25 and not (spaced and _is_only_in_spaced_cells(best, content)):
        return ";" if best == "," and _is_one_column_of_decimals(content) else best
    return " " if spaced else ","


def _is_only_in_spaced_cells(character: str, content: bytes) -> bool:
    """As the comma is in a line of R's write.table: "1" "Smith, J" 2.5"""
    lines = content[:_SAMPLE_BYTES].split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    quoted = rb'(?<![^ \n])"(?:[^"]|"")*+(?:"(?![^ \n])|$)'
    return character.encode() not in re.sub(quoted, b"", b"\n".join(lines))


def _is_one_column_of_decimals(content: bytes) -> bool:
    """Whether one name stands above numbers with decimal commas, with no delimiter to see."""
    name, *cells = content[:_SAMPLE_BYTES].split(b"\n")[:SAMPLE_ROWS]
    with_commas = [cell.strip() for cell in cells if b"," in cell]
    return b"," not in name and all(re.fullmatch(rb"-?\d+,\d+", cell) for cell in with_commas)


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """Whether each row has one more field than the header, as R's write.table leaves it."""
    return (
        all(len(row) == len(names) + 1 for row in rows)
        and any(row[-1] for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _check_rows(
    records: Iterator[list[str]], names: list[str], first: int
) -> tuple[list[int], int]:
    """Return the blank rows and the greatest width. pandas would pad a short row silently."""
    blank, expected = [], len(names)
    width, named = expected, max(at for at, name in enumerate(names) if name) + 1
    for row, record in enumerate(records, first):
        if len(record) == expected and record[0].strip():
            continue
        width = max(width, len(record))
        if not "".join(record).strip():
            blank.append(row)
        elif len(record) < named or "".join(record[expected:]).strip():
            raise ValueError(
                f"row {row} has {len(record)} field(s), but the header in row {first - 1} has "
                f"{expected}. Look there for a note, an unquoted delimiter or an unclosed "
                "quotation mark, or set --delimiter or --header-row."
            )
    check_size(1, width, "the file")
    return blank, width


def _notation(rows: list[list[str]], delimiter: str, decimal: str | None) -> Notation:
    if decimal is not None:
        return Notation(decimal, certain=True)
    # Between commas, a quoted "1,2" may as well be a list of answers as a number.
    marks = {",": ".", ";": ",."}.get(delimiter, ".,")
    return find_notation(chain.from_iterable(rows), marks)


def _parse(
    stream: io.BytesIO, start: int, delimiter: str, width: int, mark: str, types: dict[int, Any]
) -> pd.DataFrame:
    """The columns in ``types`` come back as they were typed, with their marks of missing values."""

    def parse(types: dict[int, Any]) -> pd.DataFrame:
        stream.seek(start)
        return pd.read_csv(
            stream,
            sep=delimiter,
            decimal=mark,
            names=range(width),
            dtype=types,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={at: [] if at in types else _PLAINLY_MISSING for at in range(width)},
        )

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            body = parse(types)
    except pd.errors.ParserError as error:
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            row = stream.getvalue().count(b"\n", 0, start) + int(unclosed[1]) + 1
            raise ValueError(f"a quotation mark in row {row} is never closed") from None
        raise
    # pandas types a long file piece by piece, and may have read "007" as 7 in one piece only.
    # Where the first words come late, it has also taken every NA for a missing value.
    kinds = {at: pd.api.types.infer_dtype(body[at]) for at in body if at not in types}
    late = [at for at, kind in kinds.items() if kind.startswith(("mixed", "string"))]
    return parse(types | dict.fromkeys(late, object)) if late else body

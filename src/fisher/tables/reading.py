"""From a path to a data frame, whatever the file's format."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from fisher.tables.cells import clean, quote
from fisher.tables.decoding import to_utf8
from fisher.tables.delimited import read_delimited
from fisher.tables.layout import Options

MAX_FILE_BYTES = 4 * 2**30

_ZIP = b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
}
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(
    path: str | Path,
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file. An option left out is worked out from the file.

    The index holds the row numbers that a spreadsheet shows. A column is float64 if every cell
    is a number or missing, and text otherwise. ``missing`` adds to the usual spellings of a
    missing value. Raises ValueError if the file is ambiguous, malformed or too large.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header_row is not None and header_row < 1:
        raise ValueError(f"the header row must be 1 or more, not {header_row}")
    words = [missing] if isinstance(missing, str) else missing
    options = Options(header_row, decimal, frozenset(clean(str(word)).lower() for word in words))
    try:
        frame = _read(Path(path).expanduser(), options, sheet, delimiter, encoding)
        _refuse_totals(frame)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # A fit remembers these, or it would take a code such as -99 for a number when it predicts.
    if options.missing:
        frame.attrs["missing_codes"] = sorted(options.missing)
    return frame


def _read(
    path: Path, options: Options, sheet: str | None, delimiter: str | None, encoding: str | None
) -> pd.DataFrame:
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("this is a folder or a stream, not a file")
    if size > MAX_FILE_BYTES:
        raise ValueError(f"the file has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
    with path.open("rb") as stream:
        signature = stream.read(4)
    for start, kind in _UNSUPPORTED.items():
        if signature.startswith(start):
            raise ValueError(f"the file is {kind}. Save the table as CSV or xlsx.")
    if signature == _ZIP:
        from fisher.tables.workbook import read_workbook  # openpyxl is slow to import

        return read_workbook(path, options, sheet)
    if sheet is not None:
        raise ValueError("a sheet was named, but this is not an xlsx workbook")
    return read_delimited(to_utf8(path.read_bytes(), encoding), options, delimiter)


def _refuse_totals(frame: pd.DataFrame) -> None:
    """Stop at a last row labelled "Total", unless other rows have that label too."""
    filled = [(at, cell) for at, cell in enumerate(frame.iloc[-1]) if not pd.isna(cell)]
    for position, cell in filled[:1]:
        if _TOTAL.fullmatch(str(cell)) and (frame.iloc[:, position] == cell).sum() == 1:
            raise ValueError(
                f"row {frame.index[-1]} starts with {quote(cell)} and looks like a row of "
                "totals, not an observation. Delete it."
            )

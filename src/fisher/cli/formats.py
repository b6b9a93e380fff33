"""A data frame as aligned text, CSV or JSON, with its index as the first column."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from fisher.support.escaping import csv_line, for_spreadsheet, printable


def as_csv(frame: pd.DataFrame) -> str:
    """Numbers keep every digit, and a missing one is an empty field."""
    rows = [_names(frame), *frame.itertuples()]
    return "".join(csv_line(map(_csv_field, row)) for row in rows)


def as_records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(_names(frame), row, strict=True)) for row in frame.itertuples()]


def as_json(content: Any) -> str:
    """NaN and infinity, which JSON lacks, become null."""
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def _names(frame: pd.DataFrame) -> list[str]:
    return [str(frame.index.name), *frame.columns]


def _csv_field(cell: Any) -> str:
    if isinstance(cell, str):
        return for_spreadsheet(printable(cell))
    return "" if math.isnan(cell) else str(cell)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

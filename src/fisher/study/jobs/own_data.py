"""A user's file, as a block of one data set."""

import os
import re
import warnings

import numpy as np
import pandas as pd

from fisher.formula.design import build_design
from fisher.study import store
from fisher.study.digests import file_digest
from fisher.study.jobs.loading import ChangedError
from fisher.study.recipes import Recipe
from fisher.study.specification import Dataset
from fisher.tables import read_table

_FLAG = re.compile(r"(?<![\w'\"-])--([a-z]+(?:-[a-z]+)*)(?: \(\w+= in Python\))?( [.,](?= |$))?")


def load_dataset(recipe: Recipe) -> str:
    dataset = Dataset(**recipe.parameters["dataset"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            frame = _read(dataset)
            design = build_design(
                dataset.formula,
                frame,
                dataset.modelling.get("success"),
                dataset.modelling["standardize"],
            )
        except ValueError as error:
            place = f"config key datasets, entry {dataset.name!r}"
            raise ValueError(f"{place}: {with_keys(str(error))}") from None
    notes = [with_keys(str(each.message)) for each in caught if each.category is UserWarning]
    with store.create_block(recipe) as file:
        store.put_row(file, "X", 0, 1, design.X)
        store.put_row(file, "y", 0, 1, design.y)
        store.put_all(
            file,
            {
                "number": [1],
                "terms": design.terms,
                "to_original": design.to_original,
                "success": design.success,
                "rows_used": design.rows_used,
                "rows_dropped": design.rows_dropped,
                "warnings": np.array(notes, dtype=object),
                "plain_model": "logistic",
            },
        )
    rows = f"{design.rows_used} rows used, {design.rows_dropped} dropped for a missing value"
    return "\n".join([rows, *notes])


def with_keys(message: str) -> str:
    """The readers' messages name the command's flags. In a study those are keys of the entry."""

    def key(flag: re.Match[str]) -> str:
        return f"the key {flag[1].replace('-', '_')}" + (f': "{flag[2][1:]}"' if flag[2] else "")

    return _FLAG.sub(key, message)


def _read(dataset: Dataset) -> pd.DataFrame:
    _require_unchanged(dataset)
    frame = read_table(dataset.path, **dataset.reading)
    _require_unchanged(dataset)
    return frame


def _require_unchanged(dataset: Dataset) -> None:
    if not os.path.isfile(dataset.path) or file_digest(dataset.path) != dataset.source:
        raise ChangedError(dataset.path)

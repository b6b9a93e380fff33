"""A user's file, as a block of one data set."""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fisher.api.formula_model import FormulaModel, build_formula_model
from fisher.api.suspect_inputs import doubt_bases, doubts_of
from fisher.study import store
from fisher.study.digests import file_digest
from fisher.study.jobs.input_checks import ChangedError
from fisher.study.recipes import Recipe
from fisher.study.specification import MODELS, Dataset
from fisher.tables.reading import read_square, read_table
from fisher.targets.protocols import Target

_FLAG = re.compile(r"(?<![\w'\"-])--([a-z]+(?:-[a-z]+)*)(?: \(\w+= in Python\))?( [.,](?= |$))?")


def load_dataset(recipe: Recipe) -> str:
    dataset = Dataset(**recipe.parameters["dataset"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            model = _model(dataset, 1)
            _ = model.target  # which may refuse the data
        except ValueError as error:
            place = f"config key datasets, entry {dataset.name!r}"
            raise ValueError(f"{place}: {with_keys(str(error))}") from None
    notes = [with_keys(str(each.message)) for each in caught if each.category is UserWarning]
    design, to_original = model.design, np.eye(len(model.terms))
    if _is_compared_standardised(model):
        to_original[: len(design.terms), : len(design.terms)] = design.to_original
    with store.create_block(recipe) as file:
        store.put_row(file, "X", 0, 1, design.X)
        store.put_row(file, "y", 0, 1, design.y)
        store.put_all(
            file,
            {
                "number": [1],
                "terms": model.terms,
                "to_original": to_original,
                "success": design.success,
                "rows_used": design.rows_used,
                "rows_dropped": design.rows_dropped,
                "warnings": np.array(notes, dtype=object),
                "plain_model": _plain_model(model),
            },
        )
    rows = f"{design.rows_used} rows used, {design.rows_dropped} dropped for a missing value"
    return "\n".join([rows, *notes])


def builder(entry: dict[str, Any], step: int) -> Callable[[], Target]:
    """A function that builds the target for every ``step``-th row.

    The stored ``to_original`` unscales its terms.
    """
    dataset = Dataset(**entry)
    with warnings.catch_warnings(action="ignore"):  # The data's job has recorded them.
        model = _model(dataset, step)
    design, record = model.design, model.record
    if _is_compared_standardised(model):
        main, *others = record.standards
        main = main._replace(to_original=np.eye(record.coding.width))
        record = replace(record, standards=[main, *others])
        design = replace(design, to_original=main.to_original)
    return lambda: FormulaModel(design, record).target


def _is_compared_standardised(model: FormulaModel) -> bool:
    """Whether errors are measured on the standardised coefficients.

    They are not under a named prior or with cut points, which are in the data's units.
    """
    return not model.record.priors and model.design.origin is None and model.parts == [model]


def _plain_model(model: FormulaModel) -> str:
    """The model's name among the study's, if X, y and the prior's variance say all of it; or ""."""
    design, record, main = model.design, model.record, model.record.model.predictors[0]
    has_columns = any(part is not None for part in (design.trials, design.weights, design.offset))
    has_more = main.terms or design.others or design.companions or record.priors
    if has_columns or has_more or model.parts != [model] or main.coefficients.mean.any():
        return ""
    names = {pair: name for name, pair in MODELS.items()}
    return names.get((model.record.family, model.record.link), "")


def with_keys(message: str) -> str:
    """A message with the command's flags replaced by the keys of a study's entry."""

    def key(flag: re.Match[str]) -> str:
        return f"the key {flag[1].replace('-', '_')}" + (f': "{flag[2][1:]}"' if flag[2] else "")

    return _FLAG.sub(key, message)


def _model(dataset: Dataset, step: int) -> FormulaModel:
    frame = read_unchanged(dataset.path, dataset.source, dataset.reading).iloc[::step]
    matrices = {name: read_unchanged(*file) for name, file in dataset.matrices.items()}
    model = build_formula_model(dataset.formula, frame, **dataset.modelling, matrices=matrices)
    for message in doubts_of(model, frame).messages:
        warnings.warn(message, stacklevel=2)
    for message in doubt_bases(model := model.reshaped()):
        warnings.warn(message, stacklevel=2)
    return model


def read_unchanged(path: str, digest: str, reading: Any = None) -> pd.DataFrame:
    """Read a file, which must be the one that was planned for, both before and after.

    A table has its ``reading`` options, and a matrix none.
    """

    def check() -> None:
        if not os.path.isfile(path) or file_digest(path) != digest:
            raise ChangedError(path)

    check()
    frame = read_square(path) if reading is None else read_table(path, **reading)
    check()
    return frame

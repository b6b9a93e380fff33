"""A user's file, as a block of one data set."""

import warnings

import numpy as np

from fisher.formula.design import build_design
from fisher.study import store
from fisher.study.recipes import Recipe
from fisher.tables import read_table


def load_dataset(recipe: Recipe) -> str:
    values = recipe.parameters
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frame = read_table(values["path"], **values["reading"])
        try:
            design = build_design(
                values["formula"], frame, values["success"], values["standardize"]
            )
        except ValueError as error:
            raise ValueError(f"{values['path']}: {error}") from None
    notes = [str(each.message) for each in caught if each.category is UserWarning]
    with store.create_block(recipe) as file:
        store.put_row(file, "X", 0, 1, design.X)
        store.put_row(file, "y", 0, 1, design.y.astype(np.int8))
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
            },
        )
    rows = f"{design.rows_used} rows used, {design.rows_dropped} dropped for a missing value"
    return "; ".join([rows, *notes])

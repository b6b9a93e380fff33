"""A user's graph or covariance matrix, whose rows and columns go by their labels."""

import os
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.formula.columns import Header, as_frame, as_labels, as_numbers, select
from fisher.formula.matching import match_levels
from fisher.formula.tidy import Column
from fisher.tables.cells import as_text, quote, quote_some
from fisher.tables.frames import from_arrow_column
from fisher.tables.reading import read_square

# Relative to the largest entry: what saving a file with few digits does to its symmetry.
_ROUNDING = 1e-6


class Matrix(NamedTuple):
    """``entries`` are dense, or sparse if they came from pairs of neighbours."""

    levels: list[str]
    entries: Any


def checked_matrices(matrices: Any) -> Mapping[str, Any]:
    if matrices is not None and not isinstance(matrices, Mapping):
        raise ValueError("matrices must map names to tables or files, as in matrices={'W': table}")
    return matrices or {}


def read_matrix(name: str, matrices: Mapping[str, Any], rows: Column, is_graph: bool) -> Matrix:
    """It must have every level of ``rows``, and may have more."""
    if name not in matrices:
        given = f" There are {quote_some(matrices)}." if matrices else ""
        raise ValueError(
            f"no matrix is called {quote(name)}. Give it by --matrix (matrices= in Python).{given}"
        )
    try:
        frame = _as_table(matrices[name])
        is_square = frame.shape[1] - len(frame) in (0, 1)
        if is_graph and frame.shape[1] == 2 and not (is_square and _is_labelled_alike(frame)):
            return _of_pairs(frame, rows, name)
        if not is_square:
            pairs = ", or two columns of neighbours" * is_graph
            raise ValueError(f"it has the shape {frame.shape}, but must be square{pairs}")
        found = _of_square(frame, is_graph)
        if lacking := _lacking(rows, found.levels):
            raise ValueError(
                f"it lacks {len(lacking):,} level(s) of {quote(rows.name)}: {quote_some(lacking)}. "
                f"Its labels are {quote_some(found.levels)}"
            )
        return found
    except ValueError as error:
        raise ValueError(f"the matrix {quote(name)}: {error}") from None


def _as_table(given: Any) -> pd.DataFrame:
    if isinstance(given, str | os.PathLike):
        return read_square(given)
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 2:
        if np.shape(given)[1] == 2 < len(given):
            return pd.DataFrame(given, columns=["one", "other"])
    elif not hasattr(given, "toarray"):
        return as_frame(given)
    raise ValueError(
        "it has no labels, and is never matched to the levels by order. Give a data frame, as in "
        "pd.DataFrame(A, index=labels, columns=labels)"
    )


def _labels(cells: Any) -> Column:
    frame = cells if isinstance(cells, pd.DataFrame) else pd.DataFrame({"labels": list(cells)})
    (column,) = select(
        Header(frame), {as_text(frame.columns[0]): {"groups"}}, True
    ).columns.values()
    return as_labels(column)


def _is_labelled_alike(frame: pd.DataFrame) -> bool:
    return set(map(as_text, frame.columns)) == set(map(as_text, frame.index))


def _lacking(rows: Column, levels: list[str]) -> list[str]:
    labels = as_labels(rows)
    return [labels.levels[at] for at in np.unique(labels.values[match_levels(rows, levels) < 0])]


def _of_square(frame: pd.DataFrame, is_graph: bool) -> Matrix:
    """The rows' labels are in the first column or the index. Without any, they are the columns'."""
    count = len(frame)
    names = [as_text(name) for name in frame.columns[-count:]]
    if len(set(names)) < count:
        raise ValueError(f"two of its columns are called {quote(max(names, key=names.count))}")
    is_unlabelled = isinstance(frame.index, pd.RangeIndex) or frame.index.name == "row"
    order = np.arange(count)
    if frame.shape[1] > count or not is_unlabelled:
        own = _labels(frame.iloc[:, :1] if frame.shape[1] > count else frame.index)
        order = match_levels(own, names)
        if (order < 0).any() or len(set(order.tolist())) < count:
            at = int(order.argmin() if (order < 0).any() else pd.Index(order).duplicated().argmax())
            raise ValueError(
                "its rows and its columns must have the same labels, once each. The row "
                f"{quote(own.cell(at))} has no column of its own among {quote_some(names)}"
                + ". The rows' labels are taken from its first column"
                * (frame.shape[1] > count)
            )
    cells, entries = frame.iloc[:, -count:].set_axis(names, axis=1), np.empty((count, count))
    if not all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in cells.dtypes):
        table = select(Header(cells.apply(from_arrow_column)), {n: {"numbers"} for n in names})
        cells = pd.DataFrame({name: as_numbers(table[name]) for name in names})
    entries[order] = cells.to_numpy(float)
    for wrong, fault in (
        (~np.isfinite(entries), "it has no number"),
        (np.abs(entries - entries.T) > _ROUNDING * np.abs(entries).max(), "it is not symmetric"),
    ):
        for i, j in np.argwhere(wrong)[:1].tolist():
            cure = ". Use ones and zeros, and not shares of a row" * (is_graph and "sym" in fault)
            raise ValueError(f"{fault} at {quote(names[i])} and {quote(names[j])}{cure}")
    return Matrix(names, 0.5 * (entries + entries.T))


def _of_pairs(frame: pd.DataFrame, rows: Column, name: str) -> Matrix:
    """A pair may be listed once or both ways. An area with no neighbour is an island."""
    from scipy import sparse

    one, other = (_labels(frame.iloc[:, at : at + 1]) for at in (0, 1))
    if set(frame.columns) <= set(as_labels(rows).levels):
        raise ValueError(
            f"its columns are called {quote_some(frame.columns)}, which are areas. Above that "
            "first pair, add a row of names such as from,to"
        )
    levels = [
        *one.levels,
        *_lacking(other.where(~other.absent, other.index[~other.absent]), one.levels),
    ]
    matched = set(match_levels(rows, levels).tolist())
    spare = [level for at, level in enumerate(levels) if at not in matched]
    _refuse_misspelt(spare, [level for at, level in enumerate(levels) if at in matched])
    if lacking := _lacking(rows, levels):
        # Beside areas that no row has, these are rather misspelt, or numbered from another start.
        if spare or 2 * len(lacking) > len(as_labels(rows).levels):
            raise ValueError(
                f"it lacks {len(lacking):,} level(s) of {quote(rows.name)}: {quote_some(lacking)}. "
                + f"It has {quote_some(spare)}, which no row has. " * bool(spare)
                + "List an island as its own neighbour"
            )
        warnings.warn(
            f"{len(lacking):,} level(s) of {quote(rows.name)} are in no pair of {quote(name)}, and "
            f"are taken for islands: {quote_some(lacking)}",
            stacklevel=2,
        )
    ends = np.array([one.values, match_levels(other, levels)])
    ends, levels = ends[:, (ends >= 0).all(axis=0)], levels + lacking
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(levels), len(levels)))
    return Matrix(levels, 1.0 * (links + links.T > 0))


def _refuse_misspelt(spare: list[str], used: list[str]) -> None:
    """An area without data would take the place of its twin in some pairs."""

    def folded(label: str) -> str:
        return unicodedata.normalize("NFKC", label).casefold().strip(" .,;*")

    twins = {folded(label): label for label in used}
    for label in spare:
        if twin := twins.get(folded(label)):
            raise ValueError(f"it has both {quote(label)} and {quote(twin)}. Spell them alike")

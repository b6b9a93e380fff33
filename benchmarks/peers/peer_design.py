"""A real model as arrays for the peers, coded by formulaic and not by fisher-vi."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from models.real_data import RealModel

from fisher.support.arrays import Array

_BAR = re.compile(r" \+ \((\w+) (\|\|?) ([\w/]+)\)")
_OFFSET = re.compile(r" \+ offset\((.*)\)")


class Columns(NamedTuple):
    """Standardised columns, one a row, and the map from their coefficients to the data's units."""

    names: list[str]
    values: Array
    to_original: Array


class Block(NamedTuple):
    """Effects that each level of one factor has, and that may be correlated."""

    group: str
    codes: Array
    columns: Columns

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns.names), int(self.codes.max()) + 1

    def names(self, prefix: str = "") -> list[str]:
        terms = [prefix + name for name in self.columns.names]
        pairs = zip(*np.triu_indices(len(terms), 1), strict=True)
        names = [f"sd({term}|{self.group})" for term in terms]
        return names + [f"cor({terms[j]},{terms[k]}|{self.group})" for j, k in pairs]


class PeerDesign(NamedTuple):
    """``centre`` is the intercept's prior mean, and ``unit`` multiplies every prior's scale."""

    kind: str
    y: Array
    trials: Array | None
    offset: Array | None
    weights: Array | None
    fixed: Columns
    blocks: list[Block]
    centre: float
    unit: float

    @property
    def scale_names(self) -> list[str]:
        return {"gaussian": ["sigma"], "negative_binomial": ["dispersion"]}.get(self.kind, [])

    @property
    def names(self) -> list[str]:
        """The rows of ``summary()``."""
        of_blocks = [name for block in self.blocks for name in block.names()]
        return self.fixed.names + self.scale_names + of_blocks


def peer_design(model: RealModel) -> PeerDesign:
    frame = model.frame()
    response, terms = model.formula.split(" ~ ")
    counts = frame[re.findall(r"\w+", response.removeprefix("cbind"))]
    y = counts.iloc[:, 0].to_numpy(float)
    trials = counts.sum(axis=1).to_numpy(float) if counts.shape[1] == 2 else None
    weights = frame[model.weights].to_numpy(float) if model.weights else None
    offset = frame.eval(found[1]).to_numpy(float) if (found := _OFFSET.search(terms)) else None
    fixed = _OFFSET.sub("", _BAR.sub("", terms))
    if fixed == ".":
        fixed = " + ".join(frame.columns.drop(response))
    blocks = [
        Block(group, frame.groupby(group.split(":")).ngroup().to_numpy(), code(part, frame, None))
        for part, group in _expand_bars(terms)
    ]
    centre, unit = 0.0, 1.0
    if model.family == "gaussian":
        centre, unit = y.mean(), y.std()
    elif model.family != "binomial":
        centre = np.log(y.sum() / (len(y) if offset is None else np.exp(offset).sum()))
    kind = (model.link or "logit") if model.family == "binomial" else model.family
    columns = code(fixed, frame, weights)
    return PeerDesign(kind, y, trials, offset, weights, columns, blocks, centre, unit)


def _expand_bars(terms: str) -> Iterator[tuple[str, str]]:
    for slope, bar, groups in _BAR.findall(terms):
        nested = groups.split("/")
        for depth in range(len(nested)):
            for part in ["1", f"0 + {slope}"] if bar == "||" else [slope]:
                yield part, ":".join(nested[: depth + 1])


def code(terms: str, frame: pd.DataFrame, weights: Array | None) -> Columns:
    matrix = formulaic.model_matrix(terms, frame)
    X, names = matrix.to_numpy(float), list(matrix.columns)
    parts = [{part.split("[")[0] for part in name.split(":")} - {"Intercept"} for name in names]
    roots = np.sqrt(np.ones(len(X)) if weights is None else weights)[:, None]
    to_original = np.eye(len(names))
    for j, own in enumerate(parts):
        if margins := [k for k, other in enumerate(parts) if other < own]:
            slopes = np.linalg.lstsq(roots * X[:, margins], roots[:, 0] * X[:, j])[0]
            to_original[margins, j] = -slopes
    to_original /= np.sqrt(np.average((X @ to_original) ** 2, axis=0, weights=weights))
    return Columns(names, np.ascontiguousarray((X @ to_original).T), to_original)

"""The rows of a fit from a formula."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fisher.formula.coding import Coding
from fisher.formula.columns import as_frame
from fisher.formula.design import Design
from fisher.formula.roles import column_roles, reference_levels
from fisher.model.cases import Cases, Membership, Observed
from fisher.model.model import Model
from fisher.results.inputs import Inputs
from fisher.results.record import Record
from fisher.results.rows import NewRows, Rows, reweighted_regression
from fisher.support.arrays import Array
from fisher.tables.cells import quote, quote_some
from fisher.targets.regression import Regression
from fisher.targets.target import Target


class TableRows(Rows):
    """A fit that was loaded has no ``design``."""

    def __init__(self, record: Record, target: Target, design: Design | None = None) -> None:
        self.record, self._target, self._design = record, target, design
        self.likelihood, self.p = record.likelihood, record.coding.width
        self.latent_size = record.model.latent_size
        self.has_one_predictor = record.has_fast_path and not self.latent_size
        self.has_data = design is not None

    @property
    def model(self) -> Model:
        return self.record.model

    @property
    def design(self) -> Design:
        if self._design is None:
            raise ValueError(
                "this needs the rows that were fitted, and a saved fit holds none. Call it on the "
                f"result of fit_formula({self.record.formula!r}, …)."
            )
        return self._design

    def new(self, data: Any, offset: Any, population: bool) -> NewRows:
        if offset is not None:
            raise ValueError("a formula's offset comes from the columns of the data")
        record = self.record
        coding = record.coding.without_groups() if population else record.coding
        table = coding.select(as_frame(data, record.missing_codes, record.not_missing))
        absent = coding.missing(table)
        complete = ~absent.any(axis=1).to_numpy(dtype=bool)
        cases = _code(coding, table[complete], table[complete])
        _warn_of_new_groups(coding, cases)
        if not complete.all():
            warnings.warn(
                f"no prediction for {np.count_nonzero(~complete):,} row(s) with a missing value in "
                f"{quote_some(absent.columns[absent.any()])}; the first is row "
                f"{table.index[complete.argmin()]}",
                stacklevel=4,
            )
        return NewRows(cases, complete, table.index)

    def observed(self) -> Observed:
        return self.design.observed()

    def inputs(self) -> Inputs:
        design, coding = self.design, self.design.coding
        repeats = np.ones(design.rows_used) if design.repeats is None else design.repeats
        roles, references = column_roles(coding), reference_levels(coding, design.tidy)
        return Inputs(design.table, repeats, roles, partial(_code, coding), references)

    def reweighted(self, weights: Array) -> Target:
        target: Any = self._target
        if isinstance(target, Regression):
            return reweighted_regression(target, weights)
        return target.with_weights(weights)


def _code(coding: Coding, table: pd.DataFrame, held: pd.DataFrame) -> Cases:
    """The terms are those of ``table``; the offsets and the groups' levels, those of ``held``."""
    memberships = [Membership(group.codes(held), group.matrix(table)) for group in coding.groups]
    others = {name: _code(each, table, held) for name, each in coding.others.items()}
    return Cases(coding.matrix(table), coding.offset(held), memberships, others=others)


def _warn_of_new_groups(coding: Coding, cases: Cases) -> None:
    memberships = [each for own in (cases, *cases.others.values()) for each in own.groups]
    pairs = zip(coding.all_groups, memberships, strict=True)
    for name, count in {group.name: (codes < 0).sum() for group, (codes, _) in pairs}.items():
        if count:
            warnings.warn(
                f"{count:,} row(s) have no level of {quote(name)} that the fit has seen, and are "
                "predicted as for a new group. For a group with no effect of its own, ask for "
                "--population (population=True in Python).",
                stacklevel=5,
            )

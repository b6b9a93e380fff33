"""What a fit from a formula returns, and ``fisher.load``, which brings one back."""

import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fisher.algorithms.accuracy import FEWEST_DRAWS
from fisher.algorithms.estimate import Draws, Estimate
from fisher.formula.coding import Coding
from fisher.formula.columns import Table, as_frame
from fisher.formula.design import Design
from fisher.formula.roles import column_roles, reference_levels
from fisher.methods import registry
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.results import describing, exporting
from fisher.results.cases import Cases, Membership, Observed
from fisher.results.draws import tails
from fisher.results.ensemble import Ensemble
from fisher.results.posterior import Posterior
from fisher.results.quantities.checking import warn_if_dispersed
from fisher.results.quantities.effects import Inputs
from fisher.results.record import Record
from fisher.support import progress
from fisher.support.arrays import Array
from fisher.tables.cells import quote, quote_some
from fisher.targets.target import Target

if TYPE_CHECKING:
    from fisher.results.saving import SavedFit

# Draws of all the levels' effects are kept to about this many cells.
_GROUP_CELLS, _MOST_JOINT_DRAWS = 2**23, 4000


class FormulaPosterior(Posterior):
    """A posterior in the data's units, which codes new rows as it coded those it was fitted to.

    ``record`` holds the formula, the family, the priors and the counts of rows. A loaded fit has
    no ``design``.
    """

    _has_rows = True

    def __init__(
        self,
        target: Target,
        estimate: Estimate,
        method: str,
        record: Record,
        design: Design | None = None,
    ) -> None:
        super().__init__(target, estimate, method, record.terms)
        self.record, self._design = record, design

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per term: mean, sd and the central interval.

        If the coefficients are log odds or log rates, exp of their means and ends follow.
        """
        table = super().summary(level)
        if name := self._likelihood.ratio_name:
            with np.errstate(over="ignore"):
                ratios = np.exp(table[["mean", "lower", "upper"]].to_numpy())
            ratios[self._p :] = np.nan
            table[[name, f"{name}_lower", f"{name}_upper"]] = ratios
        return table

    def predict(
        self, data: Table, level: float = 0.95, *, offset: Any = None, population: bool = False
    ) -> pd.DataFrame:
        """For each row, the posterior mean of the expected response and its central interval.

        They are NaN where a needed value is missing. A row of a new or unknown group gets the
        spread between groups too. With ``population`` every group's effect is zero.
        """
        tails(level)
        index, columns = self._predict_table(data, level, offset, population)
        return pd.DataFrame(columns.T, index, ["mean", "lower", "upper"])

    def predict_proba(self, X: Table, *, offset: Any = None) -> Array:
        """P(success) for each row of a data frame or file; NaN where a needed value is missing."""
        self._require_binomial()
        return self._predict_table(X, None, offset, False)[1][0]

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """A row per grouping factor, level and term: its departure from the coefficient."""
        tails(level)
        if not self.record.coding.groups:
            raise ValueError("the formula has no grouping term, such as (1 | g)")
        tables = []
        for group, draws in zip(self.record.coding.groups, self._joint.effects, strict=True):
            index = pd.MultiIndex.from_product(
                [[group.name], group.levels, group.terms], names=["group", "level", "term"]
            )
            values = draws.reshape(len(draws), -1)
            pieces = (values[:, part].astype(float) for part in self._joint.pieces(len(index)))
            parts = [pd.DataFrame(self._joint.summary(piece, level)) for piece in pieces]
            tables.append(pd.concat(parts).set_index(index))
        return pd.concat(tables)

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file for ``fisher.load``, with the latest diagnosis and without the data.

        The only file that this replaces is another saved fit.
        """
        from fisher.results import saving  # h5py is slow to import

        saving.write_fit(path, self._as_saved())

    def _as_saved(self) -> "SavedFit":
        from fisher.results.saving import SavedFit

        draws, normal, joint = self._kept, None, None
        if self.record.coding.groups:
            joint = self._joint
            fitted = self._estimate.mean, self._estimate.root
            draws = self._draws or Draws(*self._target.transformed_points(*fitted))
        elif self._likelihood.scale_name and not self._draws:
            # The scale is log-normal, which its mean and sd alone would not say.
            change = np.eye(self._p + 1)
            if self._target.basis is not None:
                change[:-1, :-1] = self._target.basis
            normal = change @ self._estimate.mean, change @ self._estimate.root
        estimate = Estimate(
            *(self.mean, self._root, self.iterations, self._estimate.failure, draws, self.info),
            diagnosis=self._verdict(),
        )
        return SavedFit(self.method, self.record, estimate, normal, joint)

    def _heading(self) -> dict[str, str]:
        return describing.heading(self.record, self.method, self.converged, self.iterations)

    @property
    def _likelihood(self) -> Likelihood:
        return self.record.likelihood

    @property
    def _has_normal_predictors(self) -> bool:
        return not (self._draws or self.record.coding.groups)

    @cached_property
    def _p(self) -> int:
        return self.record.coding.width

    def _predict_table(
        self, data: Table, level: float | None, offset: Any, population: bool
    ) -> tuple[pd.Index, Array]:
        if offset is not None:
            raise ValueError("a formula's offset comes from the columns of the data")
        record, coding = self.record, self.record.coding
        table = coding.select(as_frame(data, record.missing_codes, record.not_missing))
        absent = coding.missing(table)
        complete = ~absent.any(axis=1).to_numpy(dtype=bool)
        columns = np.full((1 if level is None else 3, len(table)), np.nan)
        if complete.any():
            cases = _code(coding, table[complete], with_groups=not population)
            _warn_of_new_groups(coding, cases)
            with np.errstate(all="ignore"), progress.showing("Predicting"):
                columns[:, complete] = self._predict(cases, level)
        if (overflowed := complete & np.isnan(columns).any(axis=0)).any():
            row = table.index[overflowed.argmax()]
            raise ValueError(f"row {row} has a value too large for a prediction to be computed")
        if not complete.all():
            warnings.warn(
                f"no prediction for {np.count_nonzero(~complete):,} row(s) with a missing value in "
                f"{quote_some(absent.columns[absent.any()])}; the first is row "
                f"{table.index[complete.argmin()]}",
                stacklevel=3,
            )
        return table.index, columns

    def _joint_draws(self, size: int) -> Ensemble:
        target: Any = self._target
        values, effects, chains = target.joint_draws(self._estimate, size, np.random.default_rng(0))
        return Ensemble(self._likelihood, self._p, Draws(values, None, chains), effects)

    @cached_property
    def _joint(self) -> Ensemble:
        """The draws behind all that involves the groups' effects."""
        cells = sum(len(group.levels) * len(group.terms) for group in self.record.coding.groups)
        size = np.clip(_GROUP_CELLS // cells, FEWEST_DRAWS, _MOST_JOINT_DRAWS)
        return self._joint_draws(int(size))

    def _ensemble(self, size: int | None, corrected: bool = False) -> Ensemble:
        if not self.record.coding.groups:
            return super()._ensemble(size, corrected)
        if size is None or size >= len(self._joint):
            return self._joint
        return self._joint.thinned(size, np.random.default_rng(0))

    def _exported(self, size: int, seed: int | None) -> Ensemble:
        if not self.record.coding.groups:
            return super()._exported(size, seed)
        # The joint draws may repeat weighted ones, and are then worth no more than those.
        size = min(size, len(self._in_order(size, seed).points))
        return self._joint.thinned(size, np.random.default_rng(seed))

    def _exported_groups(self) -> list[exporting.Grouped]:
        return [(group.name, group.levels, group.terms) for group in self.record.coding.groups]

    def _exported_rows(self) -> Observed | None:
        return self._observed() if self._design else None

    def _check_dispersion_within_groups(self) -> None:
        if self.record.family == "poisson" and self.converged:
            data, centre = self._observed(), self._joint_draws(64).centre()
            warn_if_dispersed(data.y, centre.expected(data.cases)[:, 0], data.weights, self._p)

    def _fitted_design(self) -> Design:
        if self._design is None:
            raise ValueError(
                "this needs the rows that were fitted, and a saved fit holds none. Call it on the "
                f"result of fit_formula({self.record.formula!r}, …)."
            )
        return self._design

    def _observed(self) -> Observed:
        design = self._fitted_design()
        X = design.coding.matrix(design.tidy)
        groups = [Membership(group.codes, group.Z) for group in design.groups]
        weights = np.ones(len(X)) if design.weights is None else design.weights
        cases = Cases(X, design.offset, groups)
        return Observed(cases, design.y, design.trials, weights, design.table.index)

    def _inputs(self) -> Inputs:
        design = self._fitted_design()
        repeats = np.ones(design.rows_used) if design.repeats is None else design.repeats
        roles, references = (
            column_roles(design.coding),
            reference_levels(design.coding, design.tidy),
        )
        return Inputs(design.table, repeats, roles, partial(_code, design.coding), references)

    def _refitted(self, weights: Array) -> Posterior:
        if not self.record.coding.groups:
            return super()._refitted(weights)
        mixed: Any = self._target
        target = mixed.with_weights(weights)
        return FormulaPosterior(target, registry.run("auto", target, 0, {}), "auto", self.record)


def load(path: str | Path) -> FormulaPosterior:
    """Open a fit written by ``save`` or ``fisher-vi fit --out``: the file, or its folder."""
    from fisher.results.saving import read_fit

    saved = read_fit(path)
    return FormulaPosterior(*saved.without_data(), saved.method, saved.record)


def _code(coding: Coding, table: pd.DataFrame, with_groups: bool = True) -> Cases:
    groups = coding.groups if with_groups else []
    memberships = [Membership(group.codes(table), group.matrix(table)) for group in groups]
    return Cases(coding.matrix(table), coding.offset(table), memberships)


def _warn_of_new_groups(coding: Coding, cases: Cases) -> None:
    pairs = zip(coding.groups, cases.groups, strict=False)
    for name, count in {group.name: (codes < 0).sum() for group, (codes, _) in pairs}.items():
        if count:
            warnings.warn(
                f"{count:,} row(s) have no level of {quote(name)} that the fit has seen, and are "
                "predicted as for a new group. For a group with no effect of its own, ask for "
                "--population (population=True in Python).",
                stacklevel=4,
            )

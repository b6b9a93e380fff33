"""The one posterior: an answer, the rows of its regression if it is one, and draws of both.

The public classes, the command, the report and scikit-learn's estimators all work on this.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fisher.algorithms.estimate import Estimate
from fisher.methods import registry
from fisher.model.cases import Cases
from fisher.results import exporting
from fisher.results.answer import Answer, term_names
from fisher.results.draws import tails
from fisher.results.quantities import checking, prediction
from fisher.results.rows import MatrixRows, Rows
from fisher.results.supply import DRAWS, USUAL_DRAWS, Supply
from fisher.support.arrays import Array
from fisher.targets.array_model import ArrayModel
from fisher.targets.regression import Regression

if TYPE_CHECKING:
    import pandas as pd

    from fisher.results.quantities.leaving_out import LeaveOneOut
    from fisher.results.record import Record


class Fit:
    """``record`` is that of a fit from a formula. ``warned`` holds what a report should repeat."""

    def __init__(
        self,
        answer: Answer,
        terms: Sequence[str],
        rows: Rows | None = None,
        record: "Record | None" = None,
    ) -> None:
        self.answer, self.terms, self._rows, self._record = answer, terms, rows, record
        self.warned: list[str] = []

    @classmethod
    def of_matrix(
        cls,
        model: Regression | ArrayModel,
        estimate: Estimate,
        method: str,
        names: Sequence[str] | None,
    ) -> "Fit":
        if isinstance(model, ArrayModel):
            answer, terms = Answer(model.target, estimate, method), model.model.layout.labels
        else:
            answer, others = Answer(model, estimate, method), model.likelihood.parameters
            terms = term_names(names, len(answer.mean), [each.name for each in others])
        return cls(answer, terms, MatrixRows(model, names))

    @property
    def rows(self) -> Rows:
        if self._rows is None:
            raise ValueError(
                "predictions, effects and leave-one-out need the rows of a regression, as from fit "
                "or fit_formula. For this model, work them out from sample()."
            )
        return self._rows

    @property
    def record(self) -> "Record":
        if self._record is None:
            raise ValueError("this needs a fit from a formula: use fit_formula")
        return self._record

    @cached_property
    def supply(self) -> Supply:
        return Supply(self.answer, self.rows)

    def warn(self, message: str, stacklevel: int) -> None:
        self.warned.append(message)
        warnings.warn(message, stacklevel=stacklevel + 1)

    def heading(self) -> dict[str, str]:
        from fisher.results import describing

        method, estimate = self.answer.method, self.answer.estimate
        return describing.heading(self._record, method, not estimate.failure, estimate.iterations)

    def summary(self, level: float) -> "pd.DataFrame":
        import pandas as pd

        lower, upper = self.answer.ends(level)
        columns = {"mean": self.answer.mean, "sd": self.answer.sd, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))
        if self._record and (name := self.rows.likelihood.ratio_name):
            with np.errstate(over="ignore"):
                ratios = np.exp(table[["mean", "lower", "upper"]].to_numpy())
            ratios[self.rows.p :] = np.nan
            table[[name, f"{name}_lower", f"{name}_upper"]] = ratios
        return table

    def check_dispersion(self) -> None:
        """Warn the caller's caller if the responses vary more than the family allows."""
        model, estimate = self.answer.target, self.answer.estimate
        if estimate.failure or not checking.may_be_dispersed(self.rows.likelihood):
            return
        if isinstance(model, Regression):
            # Without draws, as a plain fit takes microseconds.
            y, trials, weights, offset = model.rows
            if trials is None and model.likelihood.has_trials:
                return
            a = Cases(model.X, offset).fixed_part(estimate.mean)
            expected = model.likelihood.link_function.inverse(np.minimum(a, 100.0))
        else:
            data = self.rows.observed()
            y, trials, weights = data.y, data.trials, data.weights
            if trials is None and self.rows.likelihood.has_trials:
                return
            few = self.supply.joint_draws(64) if self.rows.latent_size else self.supply.ensemble(64)
            expected = few.centre().expected(data.cases)[:, 0]
        if message := checking.overdispersion(y, trials, weights, expected, self.rows.p):
            self.warn(message, stacklevel=3)

    def predicted(
        self, data: Any, level: float | None, offset: Any, population: bool
    ) -> tuple[Array, Any]:
        """The means, and with a ``level`` the ends, as figures × rows; and the rows' labels."""
        cases, complete, index = self.rows.new(data, offset, population)
        columns = np.full((1 if level is None else 3, len(complete)), np.nan)
        if complete.any():
            with np.errstate(all="ignore"):
                columns[:, complete] = self.expected(cases, level)
        if (overflowed := complete & np.isnan(columns).any(axis=0)).any():
            row = overflowed.argmax() if index is None else index[overflowed.argmax()]
            raise ValueError(f"row {row} has a value too large for a prediction to be computed")
        return columns, index

    def expected(self, cases: Cases, level: float | None = None) -> list[Array]:
        answer, rows = self.answer, self.rows
        if answer.draws or not rows.has_one_predictor:
            many = answer.draws and len(answer.draws.points) > DRAWS[1]
            return prediction.under_draws(
                self.supply.ensemble(USUAL_DRAWS if many else None), cases, level
            )
        mean, root = answer.mean[: rows.p], answer.root[: rows.p]
        return prediction.under_normal(rows.likelihood, cases, mean, root, level)

    def effects(self, level: float) -> "pd.DataFrame":
        from fisher.results.quantities.effects import average_effects

        tails(level)
        return average_effects(self.rows.inputs(), self.supply.ensemble(USUAL_DRAWS), level)

    def group_effects(self, level: float) -> "pd.DataFrame":
        import pandas as pd

        tails(level)
        if not self.record.coding.all_groups:
            raise ValueError("the formula has no grouping term, such as (1 | g)")
        tables, joint = [], self.supply.joint
        for group, draws in zip(self.record.coding.all_groups, joint.effects, strict=True):
            index = pd.MultiIndex.from_product(
                [[group.name], group.levels, group.terms], names=["group", "level", "term"]
            )
            values = draws.reshape(len(draws), -1)
            pieces = (values[:, part].astype(float) for part in joint.pieces(len(index)))
            parts = [pd.DataFrame(joint.summary(piece, level)) for piece in pieces]
            tables.append(pd.concat(parts).set_index(index))
        return pd.concat(tables)

    def loo(self) -> "LeaveOneOut":
        from fisher.results.quantities.leaving_out import Fitted, leave_one_out

        data = self.rows.observed()

        def fitted(answer: Answer) -> Fitted:
            ensembles = partial(Supply(answer, self.rows).ensemble_for, corrected=True)
            return Fitted(answer.verdict(), ensembles)

        def refitted(weights: Array) -> Fitted:
            target = self.rows.reweighted(weights)
            return fitted(Answer(target, registry.run("auto", target, 0, {}), "auto"))

        full = fitted(self.answer)
        if not full.diagnosis.reliable and not self.answer.estimate.method:
            full = refitted(data.weights)
        return leave_one_out(data, full, refitted)

    def to_arviz(self, size: int, seed: int | None) -> Any:
        groups = self._record.coding.all_groups if self._record else []
        return exporting.export(
            self.supply.exported(size, seed),
            list(self.terms),
            self.rows.observed() if self.rows.has_data else None,
            [(group.name, group.levels, group.terms) for group in groups],
            np.random.default_rng(seed),
        )

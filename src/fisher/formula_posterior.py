"""What a fit from a formula returns."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fisher.algorithms.estimate import Estimate
from fisher.algorithms.verdict import Diagnosis
from fisher.arrays import Array
from fisher.formula.columns import Table, as_frame, select
from fisher.posterior import Posterior
from fisher.record import Record
from fisher.tables.cells import quote_some
from fisher.targets.target import Target


class FormulaPosterior(Posterior):
    """A posterior in the data's units, which codes new rows as it coded those it was fitted to.

    ``record`` holds the formula, the label that counts as success, the prior and the rows used.
    """

    def __init__(
        self,
        model: Target,
        estimate: Estimate,
        method: str,
        record: Record,
        diagnosis: Diagnosis | None = None,
    ) -> None:
        super().__init__(model, estimate, method, record.coding.terms)
        self.record = record
        self._diagnosis = diagnosis

    def predict_proba(self, X: Table) -> Array:
        """P(success) for each row of a data frame or file; NaN where a needed value is missing."""
        coding = self.record.coding
        table = select(as_frame(X, self.record.missing_codes), coding.source_columns)
        absent = table.isna()
        complete = ~absent.any(axis=1).to_numpy(dtype=bool)
        probabilities = np.full(len(table), np.nan)
        if complete.any():
            with np.errstate(all="ignore"):
                probabilities[complete] = super().predict_proba(coding.matrix(table[complete]))
        if (overflowed := complete & np.isnan(probabilities)).any():
            row = table.index[overflowed.argmax()]
            raise ValueError(f"row {row} has a value too large for a prediction to be computed")
        if not complete.all():
            warnings.warn(
                f"no prediction for {np.count_nonzero(~complete):,} row(s) with a missing value in "
                f"{quote_some(table.columns[absent.any()])}; the first is row "
                f"{table.index[complete.argmin()]}",
                stacklevel=2,
            )
        return probabilities

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per term: mean, sd and the central interval, then exp of the mean and the ends."""
        table = super().summary(level)
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["mean", "lower", "upper"]].to_numpy())
        table[["odds_ratio", "odds_ratio_lower", "odds_ratio_upper"]] = ratios
        return table

    def diagnose(self, seed: int | None = 0) -> Diagnosis:
        """Check the fit against the exact posterior. A loaded fit returns the check it was saved
        with, whatever the seed, as it has no data."""
        if self._diagnosis is None or self._model.n > 0:
            self._diagnosis = super().diagnose(seed)
        return self._diagnosis

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file for ``fisher.load``, with the latest diagnosis and without the data.

        The only file that this replaces is another saved fit.
        """
        from fisher.saving import write_fit  # which imports this class

        reported = self._estimate.transformed(self._model.basis)
        write_fit(path, self.method, reported, self.record, self._diagnosis or self.diagnose())

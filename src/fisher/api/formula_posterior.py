"""What a fit from a formula returns, and ``fisher.load``, which brings one back."""

from pathlib import Path

import pandas as pd

from fisher.api.posterior import Posterior
from fisher.results.answer import Answer
from fisher.results.fit import Fit
from fisher.results.table_rows import TableRows


class FormulaPosterior(Posterior):
    """A posterior in the data's units, which codes new rows as it coded those it was fitted to.

    ``record`` holds the formula, the family, the priors and the counts of rows.
    """

    def __init__(self, parts: Fit) -> None:
        super().__init__(parts)
        self.record = parts.record

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """A row per grouping factor, level and term: its departure from the coefficient."""
        return self.parts.group_effects(level)

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file for ``fisher.load``, with the latest diagnosis and without the data.

        The only file that this replaces is another saved fit.
        """
        from fisher.results import saving  # h5py is slow to import

        saving.write_fit(path, saving.as_saved(self.parts))


def load(path: str | Path) -> FormulaPosterior:
    """Open a fit written by ``save`` or ``fisher-vi fit --out``: the file, or its folder."""
    from fisher.results.saving import read_fit

    saved = read_fit(path)
    answer, record = Answer(*saved.without_data(), saved.method), saved.record
    return FormulaPosterior(Fit(answer, record.terms, TableRows(record, answer.target), record))

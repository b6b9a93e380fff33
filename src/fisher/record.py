"""What a fit from a formula keeps about its model and data. It holds no row of the data."""

from dataclasses import dataclass

from fisher.arrays import Array
from fisher.formula.coding import Coding


@dataclass(frozen=True, eq=False)
class Record:
    """The prior is as it was given: on standardised terms if ``standardized``.

    ``missing`` counts the missing values by column, and ``missing_codes`` are the extra spellings
    of one that the file was read with. ``term_sds`` are in the data's units.
    """

    formula: str
    response: str
    success: str
    rows_used: int
    rows_dropped: int
    missing: dict[str, int]
    missing_codes: list[str]
    standardized: bool
    prior_mean: Array
    prior_variance: Array
    term_sds: Array
    coding: Coding

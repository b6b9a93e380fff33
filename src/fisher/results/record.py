"""What a fit from a formula keeps about its model and data. It holds no row of the data."""

from dataclasses import dataclass, field
from itertools import combinations

from fisher.formula.coding import Coding
from fisher.model.likelihoods.one_predictor import OnePredictor
from fisher.model.likelihoods.registry import find_likelihood
from fisher.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Record:
    """The priors are as they were given: on standardised terms if ``standardized``.

    ``missing`` counts the missing values by column. The file was read with the extra spellings of
    one in ``missing_codes``, and without those in ``not_missing``. ``term_sds`` are in the data's
    units. ``weights`` says where those came from. The defaults are what format 1 implies.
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
    family: str = "binomial"
    link: str = "logit"
    weights: str | None = None
    rows_empty: int = 0
    not_missing: list[str] = field(default_factory=list)
    prior_scale: float = 1.0
    prior_group_sd: float = 1.0
    prior_lkj: float = 1.0

    @property
    def likelihood(self) -> OnePredictor:
        return find_likelihood(self.family, self.link)

    @property
    def terms(self) -> list[str]:
        """The coefficients, any scale, then each grouping term's sds and correlations."""
        names = [*self.coding.terms, *filter(None, [self.likelihood.scale_name])]
        for group in self.coding.groups:
            names += [f"sd({term}|{group.name})" for term in group.terms]
            names += [f"cor({a},{b}|{group.name})" for a, b in combinations(group.terms, 2)]
        return names

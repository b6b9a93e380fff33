"""What a fit from a formula keeps about its model and data. It holds no row of the data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fisher.formula.coding import Coding
from fisher.model.assembling import Settings, Standard, assemble, coefficients, group_effects
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.likelihoods.one_predictor import OnePredictor
from fisher.model.likelihoods.registry import find_likelihood
from fisher.model.model import Model, Predictor
from fisher.model.named_priors import with_priors
from fisher.support.arrays import Array


class Listed(NamedTuple):
    """The labels of the effects that stand at this ``place`` among a model's terms."""

    place: int
    name: str
    levels: list[str]
    terms: list[str]


@dataclass(frozen=True, eq=False)
class Record:
    """The priors are as they were given: on standardised terms if ``standardized``.

    ``missing`` counts the missing values by column. The file was read with the extra spellings of
    one in ``missing_codes``, and without those in ``not_missing``. ``term_sds`` are in the data's
    units. ``weights`` says where those came from. ``priors`` are those set by name, and
    ``standards`` the scale of each predictor's others. The defaults are what format 1 implies.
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
    priors: dict[str, str] = field(default_factory=dict)
    standards: list[Standard] = field(default_factory=list)

    @property
    def likelihood(self) -> Likelihood:
        return find_likelihood(self.family, self.link)

    @property
    def terms(self) -> list[str]:
        return self.model.layout.labels

    @property
    def listed_effects(self) -> list[Listed]:
        """Those that users see level by level."""
        terms = [term for predictor in self.model.predictors for term in predictor.groups]
        return [
            Listed(self.model.terms.index(term), group.name, group.levels, group.terms)
            for term, group in zip(terms, self.coding.all_groups, strict=True)
        ]

    @property
    def has_fast_path(self) -> bool:
        """Whether the kernels for one predictor and a normal prior can take the model."""
        main, *others = self.model.predictors
        is_plain = not (others or main.latent or self.priors)
        return is_plain and isinstance(self.likelihood, OnePredictor)

    @cached_property
    def model(self) -> Model:
        likelihood = self.likelihood
        codings = {likelihood.predictors[0]: self.coding, **self.coding.others}
        given = Settings(
            *(self.prior_mean, self.prior_variance),
            *(self.prior_scale, self.prior_group_sd, self.prior_lkj),
        )
        # Those are on the scale of the main predictor, which another parameter does not share.
        usual = Settings(lkj=self.prior_lkj)
        standards = self.standards or [_unscaled(coding) for coding in codings.values()]
        predictors = [
            _predictor(name, coding, standard, given if name in likelihood.predictors else usual)
            for (name, coding), standard in zip(codings.items(), standards, strict=True)
        ]
        model = assemble(likelihood, predictors, standards[0].units.unit, given)
        if not self.priors:
            return model
        factors = {key: terms for each in codings.values() for key, terms in each.factors.items()}
        return with_priors(model, self.priors, factors)


def _predictor(name: str, coding: Coding, standard: Standard, settings: Settings) -> Predictor:
    unit = standard.units.unit
    groups = [
        group_effects(group.name, len(group.levels), group.terms, to_original, unit, settings)
        for group, to_original in zip(coding.groups, standard.groups, strict=True)
    ]
    return Predictor(name, coefficients(name, coding.terms, standard, settings), groups)


def _unscaled(coding: Coding) -> Standard:
    """Formats 1 and 2 do not hold the priors' scale, and nothing after the fit needs it."""
    return Standard(np.eye(coding.width), groups=[np.eye(len(g.terms)) for g in coding.groups])

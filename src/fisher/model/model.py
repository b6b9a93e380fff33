"""One description of a model: what a formula builds, a file saves, and data are simulated from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fisher.model.cases import Cases
from fisher.model.coefficients import Coefficients
from fisher.model.layout import Block, Layout
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.terms.groups import GroupEffects
from fisher.model.terms.term import Term


@dataclass(frozen=True, eq=False)
class Predictor:
    """A sum of coefficients times columns, an offset, group effects and other latent terms.

    It is one of the likelihood's ``predictors``, or stands for the parameter of this name.
    """

    name: str
    coefficients: Coefficients
    groups: Sequence[GroupEffects] = ()
    latent: Sequence[Term] = ()

    @property
    def terms(self) -> list[Term]:
        return [*self.groups, *self.latent]


@dataclass(frozen=True, eq=False)
class Model:
    """It holds no row of the data. The first predictor is the main one.

    ``constants`` are those of the likelihood's parameters that have no predictor, with the units
    and the priors that they have in this model. No two blocks may have one name.
    """

    likelihood: Likelihood
    predictors: Sequence[Predictor]
    constants: Sequence[Block]

    @cached_property
    def terms(self) -> list[Term]:
        """In the order in which their effects are listed everywhere."""
        return [term for predictor in self.predictors for term in predictor.terms]

    @cached_property
    def layout(self) -> Layout:
        blocks = [predictor.coefficients for predictor in self.predictors]
        others = [*self.constants, *(block for term in self.terms for block in term.blocks)]
        return Layout([*blocks, *sorted(others, key=lambda block: block.hidden)])

    @property
    def latent_shapes(self) -> list[tuple[int, int]]:
        """Of the unknowns that the summary leaves out: each term's, then each hidden block's."""
        hidden = [(len(block.labels), 1) for block in self.layout if block.hidden]
        return [term.shape for term in self.terms] + hidden

    @property
    def latent_size(self) -> int:
        return sum(levels * columns for levels, columns in self.latent_shapes)

    def cases_by_predictor(self, cases: Cases) -> list[Cases]:
        return [cases, *(cases.others[predictor.name] for predictor in self.predictors[1:])]

    def arguments(self, predictors: Sequence[Any], linked: Mapping[str, list[Any]]) -> list[Any]:
        """For the likelihood: from a value for each predictor, and the blocks' linked values."""
        by_name = {each.name: [x] for each, x in zip(self.predictors, predictors, strict=True)}
        names = *self.likelihood.predictors, *(block.name for block in self.likelihood.parameters)
        return [value for name in names for value in by_name.get(name) or linked[name]]

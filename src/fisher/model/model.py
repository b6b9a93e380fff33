"""One description of a model: what a formula builds, a file saves, and data are simulated from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np

from fisher.model.cases import Cases
from fisher.model.coefficients import Coefficients
from fisher.model.layout import Block, Layout
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.terms.groups import GroupEffects
from fisher.model.terms.term import Term
from fisher.support.arrays import Array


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

    If one of them takes the intercept's place, its prior holds where the main predictor's columns
    are at the ``origin``, which is their means.
    """

    likelihood: Likelihood
    predictors: Sequence[Predictor]
    constants: Sequence[Block]
    origin: Array | None = None

    def moved(self, values: Mapping[str, list[Array]], way: float = 1.0) -> dict[str, list[Array]]:
        """Each block's values for columns at zero, from those for the origin; or back for −1."""
        found = dict(values)
        for block in self.constants:
            if block.intercept_sign and self.origin is not None:
                coefficients = values[self.predictors[0].coefficients.name]
                shift = way * block.intercept_sign * sum(map(mul, self.origin, coefficients))
                found[block.name] = [value - shift for value in values.get(block.name, ())]
        return found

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
    def has_one_mode(self) -> bool:
        """As far as is known: the likelihood is log-concave, and all priors are of the usual kind.

        A smooth or a series may explain the same rows in two ways, as rough or as noise.
        """
        is_plain = not any(p.latent or p.coefficients.parts.other.size for p in self.predictors)
        return is_plain and self.likelihood.log_concave

    @property
    def latent_shapes(self) -> list[tuple[int, int]]:
        """Of the unknowns that the summary leaves out: each term's, then each hidden block's."""
        hidden = [(len(block.labels), 1) for block in self.layout if block.hidden]
        return [term.shape for term in self.terms] + hidden

    @property
    def latent_size(self) -> int:
        return sum(levels * columns for levels, columns in self.latent_shapes)

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, list[Array]]:
        """Each block's values from the prior."""
        return self.moved({block.name: block.draw(rng, count) for block in self.layout})

    def cases_by_predictor(self, cases: Cases) -> list[Cases]:
        return [cases, *(cases.others[predictor.name] for predictor in self.predictors[1:])]

    def arguments(self, predictors: Sequence[Any], linked: Mapping[str, list[Any]]) -> list[Any]:
        """For the likelihood: from a value for each predictor, and the blocks' linked values."""
        by_name = {each.name: [x] for each, x in zip(self.predictors, predictors, strict=True)}
        names = *self.likelihood.predictors, *(block.name for block in self.likelihood.parameters)
        return [value for name in names for value in by_name.get(name) or linked[name]]

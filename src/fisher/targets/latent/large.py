"""Large latent models: long series, maps, many curves and dense known covariances."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fisher.model.cases import Observed
from fisher.model.model import Model
from fisher.model.terms.term import Term
from fisher.support.arrays import Array
from fisher.targets.integrated import Accuracy, HasIntegrals, Integrated
from fisher.targets.latent.building import GeneralTarget, LatentTarget
from fisher.targets.latent.density import Density
from fisher.targets.latent.nested.posterior import Declined, NestedPosterior
from fisher.targets.latent.rotation import Rotated, dense_kinship, rotated
from fisher.targets.protocols import Fitted

# Besides plain group effects. With fewer effects and fewer terms, draws are about as quick.
_FEWEST_EFFECTS, _FEWEST_TERMS = 400, 10


def is_large(model: Model, data: Observed) -> bool:
    if not model.is_linear or model.shrinkages or len(model.predictors) > 1:
        return False
    latent = model.predictors[0].latent
    are_many = len(latent) >= _FEWEST_TERMS or sum(x.size for x in latent) >= _FEWEST_EFFECTS
    return are_many or dense_kinship(model, data) is not None


class LargeTarget(LatentTarget, HasIntegrals):
    """A large latent model's posterior, which offers nested integrals. Every method sees the
    effects of a dense known covariance rotated.
    """

    _derived = LatentTarget._derived | {"rotation", "_nested"}

    @cached_property
    def rotation(self) -> Rotated | None:
        kinship = dense_kinship(self.model, self._data)
        return rotated(self.model, self._data.counted(), kinship) if kinship else None

    def _new_density(self) -> Density:
        return Density(*self.rotation[:2]) if self.rotation else super()._new_density()

    def _joint_points(
        self, estimate: Fitted, size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        points, effects, chains = super()._joint_points(estimate, size, rng)
        return points, self.rotation.turned_back(effects) if self.rotation else effects, chains

    def integrated(self) -> Integrated | None:
        return self._nested

    @cached_property
    def _nested(self) -> "NestedTarget | None":
        try:
            return NestedTarget(self)
        except Declined:
            return None

    @cached_property
    def _stiff_terms(self) -> list[str]:
        """As the nested integrals find them, which spares a first fit. Rotated rows have no place
        along a curve, so a dense known covariance is left out.
        """
        predictor, cases = self.model.predictors[0], self._data.cases
        if all(type(x).is_too_stiff is Term.is_too_stiff for x in predictor.latent):
            return []
        if kinship := dense_kinship(self.model, self._data):
            kept = [at for at, term in enumerate(predictor.latent) if term is not kinship]
            predictor = replace(predictor, latent=[predictor.latent[at] for at in kept])
            data = replace(
                self._data, cases=replace(cases, latent=[cases.latent[at] for at in kept])
            )
            return LatentTarget(replace(self.model, predictors=[predictor]), data).stiff_terms()
        return self._nested.stiff_terms() if self._nested else super()._stiff_terms


class NestedTarget(GeneralTarget, Integrated):
    """The posterior of ``source`` by nested integrals, in coordinates without warps. Making one may
    raise ``Declined``.
    """

    has_density = has_score = False
    _derived = GeneralTarget._derived | {"posterior"}

    def __init__(self, source: LargeTarget) -> None:
        super().__init__(source.model, source._data)
        self._source, self.names, self._is_reweighted = source, source.names, source._is_reweighted
        _ = self.posterior

    @cached_property
    def posterior(self) -> NestedPosterior:
        return NestedPosterior(self._source._new_density())

    @property
    def density(self) -> Density:
        return self.posterior.density

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.posterior.errors, self.posterior.sweeps, self.posterior.evidence())

    def points(self, count: int, rng: np.random.Generator) -> Array:
        return self.posterior.points(count, rng)

    def _typical_point(self) -> Array:
        return self.points(64, np.random.default_rng(0)).mean(axis=0)

    def known_moments(self) -> Array:
        known = self.posterior.reported_moments()
        of_terms = {x for term in self.model.terms for block in term.blocks for x in block.labels}
        labels = self.model.layout.labels
        return np.transpose([known[x] if x in of_terms else (np.nan, np.nan) for x in labels])

    def margins(self) -> list[Array]:
        found = self._shaped(self.posterior.margins())
        if rotation := self._source.rotation:
            found[rotation.place][:] = np.nan
        return found

    def _joint_points(
        self, estimate: Fitted, size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        (points, effects), rotation = self.posterior.joint_points(size, rng), self._source.rotation
        effects = self._shaped(effects)
        return points, rotation.turned_back(effects) if rotation else effects, 0

    def _shaped(self, by_term: list[Array]) -> list[Array]:
        pairs = zip(by_term, self.model.terms, strict=True)
        return [own.reshape(-1, *term.shape) for own, term in pairs]

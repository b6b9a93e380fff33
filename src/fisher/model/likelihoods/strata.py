"""Times whose shape or sigma differs by stratum, as under strata() in R's survreg."""

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from fisher.kernels.tracing.graph import Value
from fisher.model.layout import Scalar
from fisher.model.likelihoods.cuts import chosen
from fisher.model.likelihoods.likelihood import Likelihood, Reparameterised, Row
from fisher.support.arrays import Array

# Each adds to the work of every row.
_MOST_STRATA = 100


def check_strata(
    likelihood: Likelihood, count: int, predicted: Container[str], has_known_sigma: bool
) -> None:
    """Refuse strata() where it cannot apply. ``predicted`` are the parameters with a formula."""
    if (name := likelihood.by_stratum) is None:
        raise ValueError(
            "strata() needs the family 'cox', 'weibull', 'loglogistic', 'lognormal', 'gaussian' or "
            f"'student_t', and the family is {likelihood.family!r}. For a term of its own, write "
            "factor(g)."
        )
    if has_known_sigma:
        raise ValueError(
            f"strata() gives each stratum its own {name}, and under se() the model has none. Write "
            "se(…, sigma=TRUE), or for a term of its own factor(g)."
        )
    if name in predicted:
        raise ValueError(f"{name} has both strata() and a formula. Put the factor in the formula.")
    if likelihood.parameters and count > _MOST_STRATA:
        raise ValueError(
            f"there are {count:,} strata, and the limit is {_MOST_STRATA}. For so many groups, "
            f"write '; {name} ~ (1 | g)' in place of strata(g)."
        )


def stratified(likelihood: Likelihood, levels: Sequence[str]) -> Likelihood:
    """The likelihood with its first parameter by stratum. A Cox baseline has its strata already."""
    own = likelihood.parameters[0] if likelihood.parameters else None
    if not isinstance(own, Scalar):
        return likelihood
    return Stratified(likelihood, [replace(own, name=f"{own.name}[{x}]") for x in levels])


class Stratified(Reparameterised):
    """A likelihood in which each stratum has its own value of the base's first parameter."""

    def __init__(self, base: Likelihood, parameters: Sequence[Scalar]) -> None:
        super().__init__(base)
        self.parameters, self._count = [*parameters, *base.parameters[1:]], len(parameters)

    def _of_base(self, row: Row, a: Value, *values: Value) -> list[Value]:
        return [a, chosen(row.stratum, values[: self._count]), *values[self._count :]]

    def expected(self, row: Row, *values: Any) -> Array:
        return self.base.expected(row, *self._of_base(row, *values))

"""What every method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fisher.arrays import Array


class Draws(NamedTuple):
    """Points, one a row, with weights that sum to 1 unless all are equal."""

    points: Array
    weights: Array | None = None

    def __call__(self) -> "Draws":
        """So that draws which are at hand can stand where they would be made on demand."""
        return self


@dataclass(frozen=True, eq=False)
class Estimate:
    """An approximate posterior in a model's working coordinates.

    The covariance is ``root @ root.T``. A method that knows more than two moments adds ``draws``,
    which are gathered only when asked for. ``failure`` says why a fit did not
    converge, and is None if it did. ``info`` holds the method's own numbers.
    """

    mean: Array
    root: Array
    iterations: int
    failure: str | None = None
    draws: Draws | Callable[[], Draws] | None = None
    info: dict[str, Any] = field(default_factory=dict)

    def transformed(self, basis: Array | None) -> "Estimate":
        """For the coefficients ``basis @ u``."""
        if basis is None:
            return self
        draws = self.draws() if self.draws else None
        moved = draws._replace(points=draws.points @ basis.T) if draws else None
        return replace(self, mean=basis @ self.mean, root=basis @ self.root, draws=moved)

"""What every method returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from fisher.support.arrays import Array, Indices

if TYPE_CHECKING:
    from fisher.algorithms.verdict.diagnosis import Diagnosis
    from fisher.targets.target import Whitened


class Draws(NamedTuple):
    """Points, one a row, with weights that sum to 1 unless all are equal.

    If they come from ``chains`` they stand chain after chain, each in its order.
    """

    points: Array
    weights: Array | None = None
    chains: int = 0

    def __call__(self) -> "Draws":
        """So that draws which are at hand can stand where they would be made on demand."""
        return self


# Not frozen, which would cost a small fit some microseconds.
@dataclass(eq=False)
class Estimate:
    """An approximate posterior in a model's working coordinates.

    The covariance is ``root @ root.T``. A method that knows more than two moments adds ``draws``,
    which are gathered only when asked for. ``failure`` says why a fit did not
    converge, and is None if it did. ``info`` holds the method's own numbers.

    Where the reported values are not linear in the working coordinates, a method that knows
    better than its normal gives their ``moments``: the mean and a root of the covariance.
    A sampler bounds the ``errors`` of its worst mean, sd and interval's end, and if it fails for
    some reported values alone it gives their columns as ``failing``. If its frame has
    latent variables it keeps some whole ``states``, as draws × variables × chains.
    ``auto`` adds the ``rung`` that answered, and its ``diagnosis``.
    """

    mean: Array
    root: Array
    iterations: int
    failure: str | None = None
    draws: Draws | Callable[[], Draws] | None = None
    info: dict[str, Any] = field(default_factory=dict)
    moments: tuple[Array, Array] | None = None
    errors: Array | None = None
    failing: Indices | None = None
    states: "tuple[Whitened, Array] | None" = None
    rung: str | None = None
    diagnosis: "Diagnosis | None" = None
    # The reported values' quantiles, a row for each tail, if known better than the draws show.
    ends: Callable[[Sequence[float]], Array] | None = None

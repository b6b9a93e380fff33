"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any

from fisher.arrays import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """An approximate posterior in a model's working coordinates.

    The covariance is ``root @ root.T``. A method that knows more than two moments adds ``draws``,
    with ``weights`` that sum to 1 unless all are equal. ``failure`` says why a fit did not
    converge, and is None if it did. ``info`` holds the method's own numbers.
    """

    mean: Array
    root: Array
    iterations: int
    failure: str | None = None
    draws: Array | None = None
    weights: Array | None = None
    info: dict[str, Any] = field(default_factory=dict)

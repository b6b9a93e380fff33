"""Types for the methods' arguments. Each carries its own check."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple

import numpy as np


class Requirement(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]

    def require(self, name: str, value: Any) -> None:
        if not self.accepts(value):
            raise ValueError(f"{name} must be {self.wanted}, not {value!r}")


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def at_least(smallest: int) -> Requirement:
    return Requirement(
        f"a whole number of at least {smallest}",
        lambda value: _is_number(value, Integral) and value >= smallest,
    )


def one_of(*words: str) -> Requirement:
    return Requirement(" or ".join(map(repr, words)), lambda value: value in words)


_POSITIVE = Requirement(
    "a positive number", lambda value: _is_number(value) and 0 < value < math.inf
)
_FRACTION = Requirement("a number in (0, 1]", lambda value: _is_number(value) and 0 < value <= 1)

Seed = int | np.random.SeedSequence | np.random.Generator | None
Count = Annotated[int, at_least(1)]
Positive = Annotated[float, _POSITIVE]
Fraction = Annotated[float, _FRACTION]
# An option whose default is None also accepts None, and then chooses for itself.
AutomaticPositive = Annotated[float | None, _POSITIVE]
AutomaticCount = Annotated[int | None, at_least(1)]
AutomaticFraction = Annotated[float | None, _FRACTION]


def checked_seed(seed: Any) -> Any:
    """Refuse a negative or fractional number, or text. NumPy's own kinds of seed pass."""
    if not (seed >= 0 if isinstance(seed, int | np.integer) else isinstance(seed, Seed)):
        raise ValueError(f"seed must be a whole number of at least 0, or None, not {seed!r}")
    return seed


def generator(seed: Seed) -> np.random.Generator:
    """NumPy's fastest generator."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.Generator(np.random.SFC64(seed))

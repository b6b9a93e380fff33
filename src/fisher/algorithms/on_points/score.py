"""The user's score function, checked and counted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fisher.arrays import Array, as_floats

ScoreFunction = Callable[[Array], Any]

# A regression's score holds (points × observations) numbers at once.
_MOST_POINTS = 2048


class NonFiniteScoreError(ValueError):
    """The score is NaN or infinite at a point where q has mass."""


class Score:
    def __init__(self, function: ScoreFunction) -> None:
        if not callable(function):
            raise ValueError(f"score must be a function, not {type(function).__name__}")
        self._function = function
        self.evaluations = 0

    def __call__(self, theta: Array) -> Array:
        values = self.explore(theta)
        bad = ~np.isfinite(values).all(axis=1)
        if bad.any():
            what = "NaN" if np.isnan(values[bad][0]).any() else "infinity"
            where = np.array2string(theta[bad][0], precision=4, threshold=8)
            raise NonFiniteScoreError(
                f"score returned {what} at θ = {where}; it must be finite wherever the family "
                "has mass"
            )
        return values

    def explore(self, theta: Array) -> Array:
        """The score at points that may be too far out for it to be finite."""
        values = np.empty_like(theta)
        for first in range(0, len(theta), _MOST_POINTS):
            # A copy, since the function may write to its argument.
            block = theta[first : first + _MOST_POINTS].copy()
            result = as_floats(self._function(block), "the value of score")
            if result.shape != block.shape:
                raise ValueError(
                    f"score must return a gradient for each row: given shape {block.shape}, "
                    f"it returned shape {result.shape}"
                )
            values[first : first + _MOST_POINTS] = result
        self.evaluations += len(theta)
        return values

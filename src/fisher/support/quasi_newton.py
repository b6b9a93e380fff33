"""BFGS for a maximum. The caller brings the line search, which suits what it can evaluate.

SciPy's minimisers give up at a NaN, need the function's value, and stop early where the scales
differ by powers of ten.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fisher.support.arrays import Array


class Iterate(NamedTuple):
    """A ``place`` and the gradient there, both (d,), with whatever else the line search keeps."""

    place: Array
    slope: Array
    state: Any = None


# Given an iterate and Newton's step from it: a higher iterate on that line, or None.
LineSearch = Callable[[Iterate, Array], Iterate | None]


def bfgs(here: Iterate, inverse: Array, search: LineSearch, least_rise: float) -> Iterator[Iterate]:
    """Each iterate in turn, until twice the rise that Newton's step promises is ``least_rise``.

    ``inverse`` (d, d) estimates the inverse of minus the Hessian, and is updated in place.
    """
    while here.slope @ (direction := inverse @ here.slope) > least_rise:
        if (there := search(here, direction)) is None:
            return
        move, change = there.place - here.place, here.slope - there.slope
        # Where the slope did not fall, the update would spoil the matrix.
        if (product := move @ change) > 0.0:
            image = inverse @ change / product
            inverse += np.outer(move, (1.0 + change @ image) * move / product - image)
            inverse -= np.outer(image, move)
        yield (here := there)

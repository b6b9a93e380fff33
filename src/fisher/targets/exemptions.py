"""The verdict's guards run for every target. One is spared only for a reason that is given here."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from fisher.support.arrays import Array
from fisher.support.thresholds import CONFLICT_SHARE


class Candidate(NamedTuple):
    """A normal at a mode, and an estimate of its evidence lower bound."""

    elbo: float
    mean: Array
    root: Array


class Reason(Enum):
    # Given any other coordinates, these have one mode, and tails that fall at least exponentially.
    LOG_CONCAVE = auto()
    # The same, and the prior and the data agree, so that no scale has a gap to take up.
    NO_CONFLICT = auto()
    # These coordinates move with the latent effects, and cannot be held at a value.
    MOVE_WITH_EFFECTS = auto()
    # The first fit came from the search for modes, which need not be made again.
    SEARCHED = auto()


class Exemptions(NamedTuple):
    """For each guard, the reason why it is skipped. None means that it runs."""

    # The guard for far mass leaves out so many first ``coordinates``.
    far_mass: Reason | None = None
    coordinates: int = 0
    # If the target has searched and found several ``modes``, those are given, the heaviest first.
    other_modes: Reason | None = None
    modes: Sequence[Candidate] = ()
    # A ridge may turn a corner along these coordinates, so no straight look spares them a walk.
    cornered: Sequence[int] = ()

    def margins(self, d: int) -> range:
        """The coordinates along which far mass may hide."""
        return range(self.coordinates if self.far_mass else 0, d)


def is_in_conflict(pulls: Array, root: Array, prior_variance: float, count: float) -> bool:
    """Whether a normal prior and the data disagree so much that a scale might take up the gap.

    ``pulls`` are the coefficients less their prior mean, and ``root`` that of their covariance.
    """
    strain, held_back = pulls @ pulls / prior_variance, pulls @ root / prior_variance
    return bool(max(strain, 10.0 * held_back @ held_back) > max(CONFLICT_SHARE * count, 2.0))

"""Signs that a target is improper although the iteration has settled, as on a local mode."""

import numpy as np

from fisher.general.normal import DiagonalMember, NormalMember
from fisher.general.score import Score

# In sds. There are two, because a line can meet a curved ridge again at one distance.
_DISTANCES = (1e4, 1e7)


def doubt(q: NormalMember, score: Score, rng: np.random.Generator) -> str | None:
    """A reason to think the target improper, or None. No finite search can prove it proper."""
    d = len(q.mean)
    if isinstance(q, DiagonalMember):
        # A full normal would have run off along a flat ridge. A diagonal one cannot.
        scores = np.nan_to_num(score.explore(q.points(rng.standard_normal((2 * d + 8, d)))))
        sizes = np.abs(scores).max(axis=0)
        if not sizes.all() or np.linalg.matrix_rank(scores / sizes) < d:
            return "the target is flat in some direction: is it proper?"
    offsets = np.vstack([far * sign * q.root.T for far in _DISTANCES for sign in (1, -1)])
    try:
        # A density that falls as r^(−power) along a line has a finite integral if power > 1.
        powers = -(offsets * score.explore(q.mean + offsets)).sum(axis=1)
    except (ArithmeticError, ValueError):
        # A score need not work this far from its mass.
        return None
    if (np.isfinite(powers) & (powers < 1.001)).reshape(len(_DISTANCES), -1).all(axis=0).any():
        return "the target's tail falls too slowly to have a finite integral: is it proper?"
    return None

"""Signs that a target is improper although the iteration has settled, as on a local mode."""

import numpy as np

from fisher.general.normal import DiagonalMember, NormalMember
from fisher.general.score import Score

_FAR = 1e4


def doubt(q: NormalMember, score: Score, rng: np.random.Generator) -> str | None:
    """A reason to think the target improper, or None. No finite search can prove it proper."""
    d = len(q.mean)
    if isinstance(q, DiagonalMember):
        # A full normal would have run off along a flat ridge. A diagonal one cannot.
        scores = np.nan_to_num(score.explore(q.points(rng.standard_normal((2 * d + 8, d)))))
        sizes = np.abs(scores).max(axis=0)
        if not sizes.all() or np.linalg.matrix_rank(scores / sizes) < d:
            return "the target is flat in some direction: is it proper?"
    offsets = _FAR * np.vstack([q.root.T, -q.root.T])
    try:
        # A density that falls as r^(−power) along a line has a finite integral if power > 1.
        powers = -(offsets * score.explore(q.mean + offsets)).sum(axis=1)
    except (ArithmeticError, ValueError):
        # A score need not work this far from its mass.
        return None
    if np.any(np.isfinite(powers) & (powers < 1.001)):
        return f"the target's tail is not falling fast enough {_FAR:,.0f} sds out: is it proper?"
    return None

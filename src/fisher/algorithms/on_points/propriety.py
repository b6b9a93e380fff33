"""Signs that a target is improper although the iteration has settled, as on a local mode."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fisher.algorithms.on_points.member import Member, Outcome
from fisher.algorithms.on_points.normal import DiagonalMember, NormalMember
from fisher.algorithms.on_points.score import Score
from fisher.families import Family

# In sds. There are two, because a line can meet a curved ridge again at one distance.
_DISTANCES = (1e4, 1e7)
_RANDOM_LINES = 2
_NUDGE = 0.2


def doubt(q: Member, family: Family, score: Score, rng: np.random.Generator) -> str | None:
    """A reason to think the target improper, or None. No finite search can prove it proper."""
    mean, cov = q.moments()
    d = len(mean)
    if isinstance(q, DiagonalMember):
        # A full normal would have run off along a flat ridge. A diagonal one cannot.
        scores = np.nan_to_num(score.explore(q.points(rng.standard_normal((2 * d + 8, d)))))
        sizes = np.abs(scores).max(axis=0)
        if not sizes.all() or np.linalg.matrix_rank(scores / sizes) < d:
            return "the target is flat in some direction: is it proper?"
    axes = q.root.T if isinstance(q, NormalMember) else np.diag(np.sqrt(np.diag(cov)))
    # A density that falls as r^(−power) needs power > 1 on each line, and > d on almost all.
    lines = np.vstack([axes, rng.standard_normal((_RANDOM_LINES, d)) @ axes])
    needed = np.tile([1] * d + [d] * _RANDOM_LINES, 2 * len(_DISTANCES))
    offsets = np.vstack([far * sign * lines for far in _DISTANCES for sign in (1, -1)])
    inside: Any = np.ones(len(offsets), dtype=bool)
    if not isinstance(q, NormalMember):
        with np.errstate(all="ignore"):
            inside = np.isfinite(family.statistics(mean + offsets)).all(axis=1)
    powers = np.full(len(offsets), np.inf)
    try:
        if inside.any():
            powers[inside] = -(offsets[inside] * score.explore(mean + offsets[inside])).sum(axis=1)
    except (ArithmeticError, ValueError):
        # A score need not work this far from its mass.
        return None
    slow = np.isfinite(powers) & (powers < 1.001 * needed)
    if slow.reshape(len(_DISTANCES), -1).all(axis=0).any():
        return "the target's tail falls too slowly to have a finite integral: is it proper?"
    return None


def wanders(
    q: Member, settle: Callable[[Member], Outcome], tolerance: float, rng: np.random.Generator
) -> str | None:
    """On a flat ridge, however curved, a fit that is nudged settles somewhere else."""
    nudge = rng.standard_normal(q.step_to(q).shape)
    if isinstance(q, NormalMember):
        nudge[len(q.mean) :] = 0.0  # Only the mean, as the variance may be fixed.
    nudged = q.moved(_NUDGE * nudge / np.linalg.norm(nudge))
    again = None if nudged is None else settle(nudged)
    if again and not again.failure and np.linalg.norm(q.step_to(again.q)) > 1000 * tolerance:
        return "the target has other fits close by that are as good: is it proper?"
    return None

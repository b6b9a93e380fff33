"""Checks for faults of a user's model that no fit can mend.

Each names its fault in a ValueError.
"""

import numpy as np

from fisher.algorithms.variational.black_box.propriety import slow_tail
from fisher.support.arrays import Array
from fisher.support.optimise.newton import Peak
from fisher.targets.exemptions import Candidate
from fisher.targets.own_model import OwnModel

_FIRST_TRIES, _DECISIVE_LEAD = 128, 4
# In sds. The long step suits a rough density, and the short ones a sharply bent one.
_STEPS = (1e-3, 0.2, 1e-5, 1e-7)


def first_point(target: OwnModel, rng: np.random.Generator) -> Array:
    """A point of finite density near the origin, but off it: a symmetric density has a saddle."""
    origin = target.definition.origin
    for spread in np.resize([0.1, 1.0, 2.0, 0.001, 5.0, 20.0], _FIRST_TRIES):
        point = origin + spread * rng.uniform(-1.0, 1.0, target.d)
        if np.isfinite(target.density_and_score(point[None])[0][0]):
            return point
    with np.errstate(all="ignore"):
        density = target.definition.density_and_score(origin[None])[0][0]
    fault = "score is not finite" if np.isfinite(density) else f"log density is {density}"
    raise ValueError(
        f"the model's {fault} at its initial point, and none of {_FIRST_TRIES} points around it "
        "is possible. Look for missing values in the data, for data outside a distribution's "
        "support, and for a parameter that lacks its bounds" + _explained(target, origin)
    )


def check_score(target: OwnModel, centre: Array, root: Array, rng: np.random.Generator) -> None:
    """Refuse a score that is not the gradient of the log density.

    The two are compared along random lines, until matches or misses are well ahead. One miss may be
    a kink's, and one match that of a line which the fault hardly touches.
    """
    lead = 0
    while abs(lead) < _DECISIVE_LEAD:
        point = centre + root @ rng.standard_normal(target.d)
        lead += 1 if _mismatch(target, point, root @ rng.standard_normal(target.d)) < 1.0 else -1
    if lead > 0:
        return
    axes = np.diag(np.linalg.norm(root, axis=1))
    misses = np.array([_mismatch(target, point, axis) for axis in axes])
    worst = _involved(target, point, axes[misses.argmax()])
    raise ValueError(
        f"the model's score is not the gradient of its log density: they disagree most for {worst}"
    )


def check_reported(target: OwnModel, centre: Array) -> None:
    finite = np.isfinite(target.reported(centre))
    if not finite.all() and np.isfinite(target.log_density(centre[None])[0]):
        raise ValueError(
            f"{target.term(int(finite.argmin()))} is not a finite number in the middle of the "
            "posterior, so it has no mean. Mend its formula, or take it out of the model"
            + _explained(target, centre)
        )


def check_proper(
    target: OwnModel, first: Array, peak: Peak, fit: Candidate, rng: np.random.Generator
) -> None:
    """Refuse an improper posterior, whose density does not fall away in some direction.

    It looks far out along the axes, the path to the mode, and where the score varies least.
    """

    def score(points: Array) -> Array:
        densities, scores = target.density_and_score(points)
        return np.where(np.isfinite(densities)[:, None], scores, np.nan)

    scores = target.score(first + 0.1 * rng.standard_normal((target.d + 8, target.d)))
    scores /= np.abs(scores).max(axis=1, keepdims=True).clip(1e-300)
    sizes = np.abs(scores).max(axis=0)
    sizes[sizes == 0.0] = 1.0
    flattest = np.linalg.svd(scores / sizes, full_matrices=False)[2][-1] / sizes
    # A typical point, as a proper funnel has no bound on the line through its centre.
    typical = fit.mean + fit.root @ rng.standard_normal(target.d)
    for centre, lines in (
        (peak.point, flattest[None]),
        (typical, np.vstack([np.eye(target.d), fit.mean - first, peak.point - first])),
    ):
        lines = lines / np.linalg.norm(lines, axis=1, keepdims=True)
        lines *= np.nan_to_num(np.linalg.norm(lines @ fit.root, axis=1)).clip(1.0, 1e3)[:, None]
        if (line := slow_tail(score, centre, lines)) is not None:
            raise ValueError(
                "the posterior is improper: its density does not fall away in the direction of "
                f"{_involved(target, first, line)}. Give that a proper prior"
            )


def _explained(target: OwnModel, point: Array) -> str:
    said = target.definition.explain(point)
    return f". {said}" if said else ""


def _mismatch(target: OwnModel, point: Array, direction: Array) -> float:
    """The least gap between the density's rise and the score's integral, over what is allowed."""
    least = np.inf
    for step in _STEPS:
        densities, scores = target.density_and_score(point + np.outer([-step, 0, step], direction))
        if not np.isfinite(densities).all():
            return 0.0
        rise, integral = densities[2] - densities[0], step * (scores @ direction) @ [1, 4, 1] / 3
        allowed = 0.02 * step + 1e-3 * abs(rise) + 1e-14 * abs(densities[1]) * (step == _STEPS[0])
        if (least := min(least, abs(rise - integral) / allowed)) < 1.0:
            break
    return float(least)


def _involved(target: OwnModel, point: Array, direction: Array) -> str:
    """The first few terms that a move along the direction changes."""
    direction = direction / np.abs(direction).max()
    direction = np.where(np.abs(direction) > 1e-6, direction, 0.0)
    before, after = target.reported(np.array([point, point + direction]))
    moved = [target.term(j) for j in np.flatnonzero(np.abs(after - before) > 0.0).tolist()]
    return ", ".join(moved[:4]) + (", …" if len(moved) > 4 else "") or "an unreported parameter"

"""Find the groups of normal effects in a user's model, from its gradient alone.

A group's coordinates share a normal prior, whose sd is set by one other coordinate, and whose mean
is linear in further ones. Each test is an identity that such a group meets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fisher.support.arrays import Array, Indices

# Points (k, d) to gradients (k, d), which are NaN at an impossible point.
Score = Callable[[Array], Array]
# The coordinate is the log of an sd, of a variance, or of the reciprocal of either; or the logit of
# an sd's share of its bound.
_FORMS = (1.0, False), (0.5, False), (-0.5, False), (-1.0, False), (1.0, True)
# A move of a log scale after which effects no longer reach the data, and a moderate move.
_VANISHING, _STEP = 60.0, 0.5
_ROUNDING = 1e-6
# The share of the pull on effects that may ignore a residual sd, such as a first state's prior.
_OTHER_PULLS = 0.3
# A prior whose precision is so many times smaller in some direction is flat there.
_MOST_CONDITION = 1e6
_NONE = np.empty(0, int)


class Scale(NamedTuple):
    """An sd that is proportional to exp(``power`` · the coordinate ``at``). If it ``is_bounded``
    above, as under a uniform prior, the logistic curve takes the exponential's place.
    """

    at: int
    power: float
    is_bounded: bool = False

    def growth(self, point: Array, moves: Array | float) -> Array:
        """The factors by which the sd grows as its coordinate so moves from this point."""
        if self.is_bounded:
            x = point[self.at]
            moves = np.logaddexp(0.0, -x) - np.logaddexp(0.0, -x - moves)
        return np.exp(self.power * np.asarray(moves))

    def ratios(self, point: Array, points: Array) -> Array:
        """The sd at these points, (k, 1), as a multiple of that at the first."""
        return self.growth(point, points[:, self.at, None] - point[self.at])

    def slopes(self, points: Array) -> Array | float:
        """The log sd's derivative at these points."""
        return self.power / (1.0 + np.exp(points[:, self.at])) if self.is_bounded else self.power


class EffectGroup(NamedTuple):
    """Effects that share a normal prior, whose sd is the ``scale``.

    If it ``is_centred`` the ``members`` are the effects. Their prior mean is the ``design`` times
    the coordinates ``means``, and their prior covariance has this ``root`` at the point where they
    were found. Otherwise they are standard normals, which the model multiplies by the sd.
    """

    members: Indices
    scale: Scale
    is_centred: bool
    root: Array
    means: Indices
    design: Array


@np.errstate(all="ignore")
def find_groups(score: Score, point: Array, other: Array) -> list[EffectGroup]:
    """The groups of effects, from 4 d to 6 d gradients near two points that differ in every
    coordinate.

    The largest groups come first. No coordinate is in two groups or has two of the roles, except
    that a group's members may be in the mean of a larger one.
    """
    here, moves = score(point[None])[0], np.eye(len(point))
    vanished = [score(point + way * _VANISHING * moves) for way in (-1, 1)]
    below, above = (score(point + way * _STEP * moves) - here for way in (-1, 1))
    found = []
    for at in range(len(point)):
        # With an sd of zero, only its prior is left to pull on a standard normal.
        are_free = [_equal(scores[at], -point) & ~_equal(here, -point) for scores in vanished]
        for scale in (Scale(at, *form) for form in _FORMS):
            members = _others(are_free[scale.power < 0], at)
            found.append(_non_centred(score, point, here, scale, members))
            # The prior's pull on an effect is all that changes, and it goes as 1 / sd².
            less, more = _changes(scale, point)
            is_pulled = _equal(above[at], more / less * below[at]) & (above[at] != 0)
            found.append(_centred(score, point, other, scale, _others(is_pulled, at)))
    return _disjoint([group for group in found if group])


@np.errstate(all="ignore")
def find_noise(
    score: Score, point: Array, groups: list[EffectGroup], others: Indices
) -> list[Scale | None]:
    """For each group, whichever of the ``others`` scales the data's pull on it as 1 / sd².

    Here the members' coordinates must be deviations from their prior mean.
    """
    here, moves = score(point[None])[0], _STEP * np.eye(len(point))[others]
    below, above = (score(point + way * moves) - here if len(moves) else moves for way in (-1, 1))

    def noise_of(group: EffectGroup) -> Scale | None:
        own, root = group.members, group.root
        pull = here[own] @ root + np.linalg.solve(root, point[own])
        for at, down, up in zip(others, below[:, own] @ root, above[:, own] @ root, strict=True):
            for scale in (Scale(int(at), *form) for form in _FORMS):
                less, more = _changes(scale, point)
                misses = np.linalg.norm([up - more / less * down, up - more * pull], axis=1)
                if (misses < np.linalg.norm(up) * np.array([_ROUNDING, _OTHER_PULLS])).all():
                    return scale
        return None

    return list(map(noise_of, groups))


def _changes(scale: Scale, point: Array) -> Array:
    """The shares by which 1 / sd² changes with a step down, and with one up."""
    return scale.growth(point, np.array([-_STEP, _STEP])) ** -2.0 - 1.0


def _non_centred(
    score: Score, point: Array, here: Array, scale: Scale, members: Indices
) -> EffectGroup | None:
    """These members as a non-centred group, or None. In one, a larger sd with smaller members gives
    the same effects, and so the same gradient in those.
    """
    if (count := len(members)) < 2:
        return None
    moved, growth = point.copy(), scale.growth(point, _STEP)
    moved[scale.at] += _STEP
    moved[members] /= growth
    if not _equal(score(moved[None])[0] + moved, growth * (here + point))[members].all():
        return None
    return EffectGroup(members, scale, False, np.eye(count), _NONE, np.empty((count, 0)))


def _centred(
    score: Score, point: Array, other: Array, scale: Scale, pulled: Indices
) -> EffectGroup | None:
    """A centred group among the coordinates that are ``pulled`` as 1 / sd², or None. That pull must
    be one matrix times those coordinates, wherever the rest are.

    That of a residual sd is not, as the data are in it. A prior mean feels its effects' pull too.
    """
    if len(pulled) < 2:
        return None

    def pulls(points: Array) -> Array:
        pair = np.array([points, points])
        pair[:, :, scale.at] = point[scale.at] + np.array([[0.0], [_STEP]])
        before, after = np.split(score(pair.reshape(-1, len(point)))[:, pulled], 2)
        return (before - after) / _changes(scale, point)[1]

    halved = other.copy()
    halved[pulled] /= 2.0
    here, there, halfway = pulls(np.array([point, other, halved]))
    if not np.linalg.norm(2.0 * halfway - there) < _ROUNDING * np.linalg.norm(there):
        return None
    moves = np.diag(other - point)[pulled]
    changes = pulls(point + moves) - here
    slack = _ROUNDING * (np.abs(changes).sum(axis=0) + np.abs(here))
    if not (np.abs(here + changes.sum(axis=0) - there) < slack).all():
        return None
    precision = changes / moves.sum(axis=1, keepdims=True)
    precision = 0.5 * (precision + precision.T)
    if (is_mean := _free_of_the_prior(precision)) is None or (~is_mean).sum() < 2:
        return None
    try:
        root = np.linalg.cholesky(cov := np.linalg.inv(precision[np.ix_(~is_mean, ~is_mean)]))
    except np.linalg.LinAlgError:
        return None
    design = -cov @ precision[np.ix_(~is_mean, is_mean)]
    return EffectGroup(pulled[~is_mean], scale, True, root, pulled[is_mean], design)


def _free_of_the_prior(precision: Array) -> np.ndarray | None:
    """Which coordinates stand for the directions in which this prior is flat, such as the
    coefficients of its mean or a random walk's level. None if it is no normal's precision.
    """
    if not (precision.diagonal() > 0).all():
        return None
    units = precision.diagonal() ** -0.5
    values, axes = np.linalg.eigh(precision * np.outer(units, units))
    if values[0] < -(least := values[-1] / _MOST_CONDITION):
        return None
    flat, is_free = axes[:, values < least], np.zeros(len(values), bool)
    for _ in range(flat.shape[1]):
        # A mean moves many effects, and so has the largest part in its direction.
        is_free[at := np.vecdot(flat, flat).argmax()] = True
        flat = flat - np.outer(flat @ flat[at], flat[at]) / (flat[at] @ flat[at])
    return is_free


def _disjoint(groups: list[EffectGroup]) -> list[EffectGroup]:
    kept: list[EffectGroup] = []
    members, scales, means = set[int](), set[int](), set[int]()
    for group in sorted(groups, key=lambda each: -len(each.members)):
        own, own_means = set(group.members.tolist()), set(group.means.tolist())
        if group.scale.at not in members | means and (own | own_means).isdisjoint(members | scales):
            kept.append(group)
            members |= own
            scales.add(group.scale.at)
            means |= own_means
    return kept


def _others(is_member: np.ndarray, scale: int) -> Indices:
    return np.setdiff1d(np.flatnonzero(is_member), [scale]) if is_member.sum() > 1 else _NONE


def _equal(values: Array, expected: Array) -> np.ndarray:
    return np.abs(values - expected) < _ROUNDING * np.abs(expected)

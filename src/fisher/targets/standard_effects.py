"""Coordinates for a user's hierarchical model, in which its effects are nearly standard normal.

Centred effects make a funnel where the data say little, and non-centred ones a bent ridge where
they say much. With the log likelihood taken as quadratic, the effects given their sd are normal in
closed form, and the new coordinates are their standard scores. The map is one to one, and its
Jacobian is exact, however poor the quadratic.

Where the rows are normal the quadratic follows their residual sd. Otherwise effects that can
explain all the noise would make a second funnel, where that sd vanishes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fisher.adapters.definition import Definition
from fisher.support.arrays import Array
from fisher.targets.hierarchy import EffectGroup, Scale, Score, find_noise

# In sds: the step of the differences that give the curvature.
_DIFFERENCE = 1e-4
# A curvature below this share of the largest may be all error.
_FLAT = 1e-4


class _Quadratic(NamedTuple):
    """A group's log likelihood, ``pulls`` · y − ½ Σ ``precisions`` y², the rest integrated out.

    The effects are the principal ``axes`` (columns) times y, which is standard normal under their
    first prior. The rest follow y by the ``slopes``, of shape (members, rest). With a ``noise`` all
    of it goes as 1 / sd² of that.
    """

    group: EffectGroup
    noise: Scale | None
    axes: Array
    precisions: Array
    pulls: Array
    slopes: Array


class _Stretch(NamedTuple):
    """How the rest spread about their ``centre`` as a residual sd grows.

    Along each of the ``axes`` (columns), the rows give this share of the precision. The ``duals``
    read off a point's place on those axes.
    """

    noise: Scale
    centre: Array
    axes: Array
    duals: Array
    shares: Array

    def factors(self, weight: Array) -> Array:
        """The axes' stretches, where the rows have so many times their first precision."""
        return (1.0 - self.shares + self.shares * weight) ** -0.5


class StandardEffects:
    """The change of coordinates: each group's standard scores, then the rest, then the log
    scales.
    """

    def __init__(self, score: Score, groups: list[EffectGroup], point: Array, sds: Array) -> None:
        """Expand the log likelihood about the ``point`` where the groups were found, with these
        sds.
        """
        members = np.concatenate([group.members for group in groups])
        scales = np.unique([group.scale.at for group in groups])
        self._with_means = [group for group in groups if len(group.means)]
        self._log_volume = sum(np.log(group.root.diagonal()).sum() for group in groups)
        self._point = point = self._with_means_added(point[None], -1.0)[0]

        def of_deviations(points: Array) -> Array:
            return self._of_deviations(score(self._with_means_added(points)))

        others = np.setdiff1d(np.arange(len(point)), np.append(members, scales))
        noises = find_noise(of_deviations, point, groups, others)
        scales = np.union1d(scales, [noise.at for noise in noises if noise]).astype(int)
        self.scale_count, self.effect_count = len(scales), len(members)
        self._rest = np.setdiff1d(others, scales)
        self._kept = np.append(self._rest, scales)
        steps = np.diag(_DIFFERENCE * sds)
        scores = of_deviations(np.vstack([point, point + steps]))
        gradient, curvature = scores[0], _curvature(scores, steps.diagonal())
        self._parts = [
            self._quadratic(*pair, gradient, curvature) for pair in zip(groups, noises, strict=True)
        ]
        self._offset = -sum(
            np.linalg.solve(part.axes, point[part.group.members]) @ part.slopes
            for part in self._parts
        )
        self._stretch: _Stretch | None = None
        if (noise := next(filter(None, noises), None)) and len(self._rest):
            self._stretch = self._stretch_by(noise, of_deviations, steps, scores)
        ends = np.cumsum([len(group.members) for group in groups])
        self._columns = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self._places = {scale: at for at, scale in enumerate(self._kept.tolist(), len(members))}
        self.origin = np.append(np.zeros(len(members)), point[self._kept])

    def _with_means_added(self, points: Array, sign: float = 1.0) -> Array:
        """The points with each group's prior mean added. Elsewhere effects are deviations from
        it.
        """
        points = points.copy() if self._with_means else points
        # A smaller group may be in a larger one's mean, and must then be whole.
        for group in self._with_means[:: -int(sign)]:
            points[:, group.members] += sign * points[:, group.means] @ group.design.T
        return points

    def _of_deviations(self, scores: Array) -> Array:
        scores = scores.copy() if self._with_means else scores
        for group in self._with_means:
            scores[:, group.means] += scores[:, group.members] @ group.design
        return scores

    def _quadratic(
        self, group: EffectGroup, noise: Scale | None, gradient: Array, curvature: Array
    ) -> _Quadratic:
        own, rest, root = group.members, self._rest, group.root
        effects = np.linalg.solve(root, self._point[own])
        cross = root.T @ curvature[np.ix_(own, rest)]
        of_rest = _root_where_concave(curvature[np.ix_(rest, rest)])
        slopes = -cross @ of_rest @ of_rest.T
        block = root.T @ curvature[np.ix_(own, own)] @ root - np.eye(len(own))
        precisions, axes = np.linalg.eigh(block + slopes @ cross.T)
        precisions = precisions.clip(0.0)
        pulls = (gradient[own] @ root + effects + slopes @ gradient[rest]) @ axes
        # Where the likelihood has no curvature, a pull would grow without bound as the sd does.
        pulls = (pulls + precisions * (effects @ axes)) * (precisions > _FLAT * precisions.max())
        return _Quadratic(group, noise, root @ axes, precisions, pulls, axes.T @ slopes)

    def _stretch_by(self, noise: Scale, score: Score, steps: Array, scores: Array) -> _Stretch:
        """``scores`` are at the point and these ``steps`` from it. The same with less noise
        shows which part of the rest's curvature is the rows'.
        """
        rest, moved = self._rest, self._point.copy()
        moved[noise.at] -= np.sign(noise.power)
        gain = noise.ratios(self._point, moved[None]).item() ** -2.0 - 1.0
        both = scores[np.append(0, 1 + rest)], score(np.vstack([moved, moved + steps[rest]]))
        whole, more = (_curvature(each[:, rest], steps.diagonal()[rest]) for each in both)
        root = _root_where_concave(whole)
        shares, turn = np.linalg.eigh(root.T @ (more - whole) @ root / gain)
        centre, axes = self._point[rest] + root @ root.T @ scores[0, rest], root @ turn
        return _Stretch(noise, centre, axes, whole @ axes, shares.clip(0.0, 1.0))

    def applied_to(self, definition: Definition) -> Definition:
        """The same posterior, with the same reported values, in the new coordinates."""

        def of_new_points(function: Callable[[Array], Any] | None) -> Any:
            return function and (lambda points: function(self._mapped(points)[0]))

        def density_and_score(points: Array) -> tuple[Array, Array]:
            original, log_jacobian, pull_back = self._mapped(points)
            densities, scores = definition.density_and_score(original)
            return densities + log_jacobian, pull_back(scores)

        def log_density(points: Array) -> Array:
            assert definition.log_density
            original, log_jacobian, _ = self._mapped(points)
            return definition.log_density(original) + log_jacobian

        return replace(
            definition,
            origin=self.origin,
            density_and_score=density_and_score,
            log_density=definition.log_density and log_density,
            natural=of_new_points(definition.natural or (lambda points: points)),
            not_generating=of_new_points(definition.not_generating),
            log_likelihood=of_new_points(definition.log_likelihood),
            explain=lambda point: definition.explain(self._mapped(point[None])[0][0]),
            leapfrog=None,
        )

    def standardised(self, points: Array) -> Array:
        """The new coordinates of the model's own points."""
        original = self._with_means_added(points, -1.0)
        new = np.hstack([np.empty((len(points), self.effect_count)), original[:, self._kept]])
        shift = self._offset
        for part, columns in zip(self._parts, self._columns, strict=True):
            units, means, sds, _ = self._given_scale(part, original)
            effects = np.linalg.solve(part.axes, (original[:, part.group.members] / units).T).T
            new[:, columns], shift = (effects - means) / sds, shift + effects @ part.slopes
        rest = new[:, self.effect_count : -self.scale_count]
        rest -= shift
        if stretch := self._stretch:
            factors = stretch.factors(stretch.noise.ratios(self._point, original) ** -2.0)
            rest += ((rest - stretch.centre) @ stretch.duals * (1 / factors - 1)) @ stretch.axes.T
        return new

    def _given_scale(self, part: _Quadratic, points: Array) -> tuple[Array, Array, Array, Array]:
        """The members' units, the effects' means and sds, and the prior's share of precision."""
        group = part.group
        sd = group.scale.ratios(self._point, points)
        weight = part.noise.ratios(self._point, points) ** -2.0 if part.noise else 1.0
        variances = 1.0 / (weight * part.precisions + sd**-2)
        units = np.ones_like(sd) if group.is_centred else 1.0 / sd
        return units, weight * part.pulls * variances, np.sqrt(variances), variances / sd**2

    @np.errstate(all="ignore")
    def _mapped(self, points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The model's own points, the log Jacobians, and a function that converts its scores."""
        original, log_jacobian, terms = np.empty(points.shape), np.zeros(len(points)), []
        log_jacobian += self._log_volume
        original[:, self._kept] = points[:, self.effect_count :]
        shift = self._offset
        for part, columns in zip(self._parts, self._columns, strict=True):
            units, means, sds, shrinkage = self._given_scale(part, original)
            effects = means + sds * points[:, columns]
            original[:, part.group.members] = units * (effects @ part.axes.T)
            shift = shift + effects @ part.slopes
            log_jacobian += np.log(units * sds).sum(axis=1)
            terms.append((units, sds, effects + means, shrinkage))
        if stretch := self._stretch:
            factors = stretch.factors(weight := stretch.noise.ratios(self._point, original) ** -2.0)
            along = (original[:, self._rest] - stretch.centre) @ stretch.duals
            shift = shift + (along * (factors - 1.0)) @ stretch.axes.T
            log_jacobian += np.log(factors).sum(axis=1)
        original[:, self._rest] += shift

        def pull_back(scores: Array) -> Array:
            new, scores = np.empty(points.shape), self._of_deviations(scores)
            new[:, self.effect_count :] = scores[:, self._kept]

            def add(scale: Scale, by_log_sd: Array) -> None:
                new[:, self._places[scale.at]] += scale.slopes(original) * by_log_sd

            for part, columns, (units, sds, drifts, shrinkage) in zip(
                self._parts, self._columns, terms, strict=True
            ):
                group, own = part.group, scores[:, part.group.members]
                pulls = (units * own) @ part.axes + scores[:, self._rest] @ part.slopes.T
                new[:, columns] = pulls * sds
                by_log_sd = np.vecdot(shrinkage, 1.0 + pulls * drifts)
                if noise := part.noise:
                    # Both sds together only stretch the effects about their means.
                    by_both = np.vecdot(new[:, columns], points[:, columns]) + len(group.members)
                    add(noise, by_both - by_log_sd)
                if not group.is_centred:
                    by_log_sd -= np.vecdot(own, original[:, group.members]) + len(group.members)
                add(group.scale, by_log_sd)
            if stretch:
                pulls = scores[:, self._rest] @ stretch.axes
                rest = new[:, self.effect_count : -self.scale_count]
                rest += (pulls * (factors - 1.0)) @ stretch.duals.T
                rates = stretch.shares * weight * factors**2
                add(stretch.noise, np.vecdot(rates, 1.0 + pulls * along * factors))
            return new

        return self._with_means_added(original), log_jacobian, pull_back


def _curvature(scores: Array, steps: Array) -> Array:
    """Minus the Hessian, from the scores at a point and then at each of these steps from it."""
    changes = np.nan_to_num((scores[0] - scores[1:]) / steps[:, None])
    return 0.5 * (changes + changes.T)


def _root_where_concave(curvature: Array) -> Array:
    """A root of the curvature's inverse, without the directions that are flat or convex."""
    units = np.abs(curvature.diagonal()).clip(1e-300) ** -0.5
    values, axes = np.linalg.eigh(curvature * np.outer(units, units))
    axes = units[:, None] * axes[:, values > _FLAT]
    return np.asarray(axes / np.sqrt(values[values > _FLAT]))

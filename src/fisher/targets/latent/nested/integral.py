"""The integral over the hyperparameters t, refined by batches of points until it settles.

Each batch is placed by the surfaces so far: draws from them, and a far point on each side of each
margin. What the surfaces foretold there, and how far the answer then moves, measure their error.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from fisher.support import progress
from fisher.support.arrays import Array
from fisher.support.optimise.newton import NotFinite
from fisher.support.quantiles import weighted_quantiles
from fisher.targets.latent.nested.pairs import Pairs
from fisher.targets.latent.nested.partition import Part
from fisher.targets.latent.nested.peaks import SETTLED, Summit
from fisher.targets.latent.nested.profiles import coefficient_moves, profiles, scaling_terms
from fisher.targets.latent.nested.surface import Surface
from fisher.targets.latent.nested.trends import Trends
from fisher.targets.latent.propagation import Conditional, Propagation

# So many draws of t stand for its posterior.
DRAWS = 2**13
# The typical points of a batch, if there are several parts.
_WITH_SEVERAL = 10
# In sds: the noise of a gradient, from EP or from the other parts.
_NOISE, _NOISE_WITH_SEVERAL = 0.01, 0.05
# Terms that overlap would together take more than all of a variance.
_LARGEST_FALL = -0.95
_TAILS = 0.025, 0.975


class IntegralNode(NamedTuple):
    """What is kept of the ``Conditional`` at one value of t. ``means`` are corrected by pairs, and
    F's ``correction`` stands apart. ``log_variances`` has the unknowns and then the rows.
    ``covariance`` is that of the coefficients, and ``weights`` are the sites'. A node that is not
    ``typical`` is far out in the parts ``far_in``.
    """

    point: Array
    value: float
    gradient: Array
    correction: float
    means: Array
    log_variances: Array
    covariance: Array
    weights: Array
    typical: bool
    far_in: range


class Moments(NamedTuple):
    """Each unknown's posterior mean, and its variance ``within`` and ``between`` values of t.

    ``spread`` is the variance over t of the logarithm of the former, and ``link`` the covariance of
    that with the conditional mean. ``misfit`` is the part of ``between`` that the trend misses.
    """

    mean: Array
    within: Array
    between: Array
    spread: Array
    link: Array
    misfit: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(self.within + self.between)


class Misses(NamedTuple):
    """The surfaces' errors at new points. ``typical`` is the root mean square of a slope's error in
    sds, and ``far`` how much higher than predicted a ridge may be.
    """

    typical: float
    far: float


class Integral:
    """The integral over t about the highest summit. The other summits are among its nodes."""

    def __init__(
        self, propagation: Propagation, parts: Sequence[Part], summits: Sequence[Summit]
    ) -> None:
        self.propagation, self.summit, self._rng = propagation, summits[0], np.random.default_rng(0)
        self.pairs, self.centre = Pairs(propagation, self._rng), summits[0].nearby[0]
        known = profiles(propagation, self.centre, scaling_terms(propagation))
        self.surfaces = [Surface(x, self.summit.point, self.summit.root, known) for x in parts]
        self._is_whole = len(parts) == 1
        # With several parts the nodes are too few to show how a coefficient follows each sd.
        self._profiles = [] if self._is_whole else known
        first = [*self.summit.nearby, *(other.nearby[0] for other in summits[1:])]
        self.nodes = [self._node(found, False, range(len(parts))) for found in first]
        self.samples = [each.sample() for each in self.surfaces]

    def _node(self, found: Conditional, typical: bool, far_in: range) -> IntegralNode:
        arrangement = self.propagation.density.arrangement
        value, shift = self.pairs.correction(found)
        variances = np.append(found.normal.covariances[arrangement.starts[:-1]], found.row_sds**2)
        covariance = np.zeros((arrangement.p, arrangement.p))
        of_coefficients = found.normal.covariances[arrangement.starts[arrangement.latent] :]
        covariance[np.triu_indices(arrangement.p)] = of_coefficients
        own = (
            found.normal.mean + shift,
            np.log(variances.clip(1e-200)),
            covariance + np.triu(covariance, 1).T,
            found.sites.weights.astype(np.float32),
        )
        height = found.value - self.summit.height
        return IntegralNode(found.point, height, found.gradient, value, *own, typical, far_in)

    def _of_part(self, nodes: Sequence[IntegralNode], at: int) -> tuple[Array, Array, Array]:
        """The points, values and gradients for fitting one part, without other parts' far
        points.
        """
        places = self.surfaces[at].part.places
        own = [node for node in nodes if node.typical or at in node.far_in]
        points, values, gradients = (np.array([node[j] for node in own]) for j in range(3))
        return points[:, places], values, gradients[:, places]

    def _fit_surfaces(self) -> None:
        for at, surface in enumerate(self.surfaces):
            points, values, gradients = self._of_part(self.nodes, at)
            if self._is_whole:
                surface.fit(points, values, gradients, _NOISE)
            else:
                surface.fit(points, None, gradients, _NOISE_WITH_SEVERAL)

    def _joined(self, columns: Sequence[Array]) -> Array:
        points = np.empty((len(columns[0]), len(self.summit.point)))
        for surface, own in zip(self.surfaces, columns, strict=True):
            points[:, surface.part.places] = own
        return points

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Points (count, k) of t's posterior."""
        return self._joined([sample.drawn(count, rng) for sample in self.samples])

    def _batch(self, unsure: bool) -> list[tuple[Array, bool, range]]:
        """The next points to evaluate, typical and far. The first part may hold the noise, which
        affects all others, so it goes far out alone.
        """
        k, pairs = len(self.summit.point), list(zip(self.surfaces, self.samples, strict=True))
        count, power = (max(3, k * (k + 1) // 2), 0.6) if self._is_whole else (_WITH_SEVERAL, 1.0)

        def typical(count: int) -> list[Array]:
            return [a.short_of_ends(b.drawn(count, self._rng, power)) for a, b in pairs]

        batch = [(point, True, range(0)) for point in self._joined(typical(count))]
        far = [self._rng.permutation(a.far_points(b, unsure)) for a, b in pairs]
        for chosen in filter(None, (range(1), range(1, len(far)))):
            columns = typical(most := max(len(far[at]) for at in chosen))
            for at in chosen:
                columns[at] = far[at][np.arange(most) % len(far[at])]
            batch += [(point, False, chosen) for point in self._joined(columns)]
        return batch

    def _misses(self, nodes: Sequence[IntegralNode]) -> Misses:
        worst = np.zeros(2)
        for at, surface in enumerate(self.surfaces):
            typical = surface.misses(*self._of_part([x for x in nodes if x.typical], at))[:, 1:]
            points, values, gradients = self._of_part([x for x in nodes if not x.typical], at)
            found, outwards = surface.misses(points, values, gradients), surface.standard(points)
            along = (found[:, 1:] * outwards).sum(axis=1) / np.linalg.norm(outwards, axis=1)
            # One sd further on, and across to where the slope leads.
            gains = along + 0.5 * ((found[:, 1:] ** 2).sum(axis=1) - along**2)
            own = np.sqrt(np.mean(typical**2)), (gains + self._is_whole * found[:, 0]).max()
            worst = np.maximum(worst, own)
        return Misses(*worst.tolist())

    def refine(self, unsure: bool = False) -> Misses:
        """Add a batch, with the places that the surfaces know least if they are ``unsure``. It
        raises ``NotFinite`` if EP breaks down at one of the points.
        """
        nodes: list[IntegralNode] = []
        for point, typical, far_in in self._batch(unsure):
            progress.report("values of the sds", len(self.nodes) + len(nodes))
            found = self.propagation.at(point, self.centre.further, SETTLED, self.summit.root)
            if found is None:
                raise NotFinite
            nodes.append(self._node(found, typical, far_in))
        misses = self._misses(nodes)
        self.nodes += nodes
        self._earlier = [copy(surface) for surface in self.surfaces]
        self._fit_surfaces()
        self.trends = Trends(self.surfaces, *map(self.stacked, ("point", "value", "typical")))
        self.means = self.trends.fit(self.stacked("means"))
        self.log_variances = self.trends.fit(self.stacked("log_variances"))
        self._left = self._left_of_coefficients()
        self._left_trends = [self.trends.fit(each) for each in self._left]
        self._corrections = self.trends.fit(self.stacked("correction")[:, None]).coefficients[:, 0]
        edges = np.cumsum([len(each.peak) for each in self.surfaces])[:-1]
        for surface, own in zip(self.surfaces, np.split(self._corrections[1:], edges), strict=True):
            surface.correction = np.append(0.0, own)
        self.resample()
        return misses

    def _by_profiles(self, points: Array) -> tuple[Array, Array]:
        """The coefficients' moves from the peak: of their means, and of their log variances."""
        variances = self.nodes[0].covariance.diagonal()
        means, gains = coefficient_moves(self._profiles, points, len(variances))
        return means, np.log1p((gains / variances).clip(_LARGEST_FALL))

    def _left_of_coefficients(self) -> list[Array]:
        """The coefficients' means and log variances at the nodes, less what the profiles
        explain.
        """
        arrangement = self.propagation.density.arrangement
        own = slice(arrangement.latent, arrangement.size)
        found = np.array([(node.means[own], node.log_variances[own]) for node in self.nodes])
        return list(found.swapaxes(0, 1) - self._by_profiles(self.stacked("point")))

    def coefficients_given(self, points: Array, rng: np.random.Generator) -> list[Array]:
        """The coefficients' means and log variances given t, each (count, p), with the residuals of
        random nodes.
        """
        features = self.trends.features(points).T
        chosen = rng.integers(len(self._left_trends[0].residuals), size=len(points))
        return [
            known + features @ trend.coefficients + trend.residuals[chosen]
            for known, trend in zip(self._by_profiles(points), self._left_trends, strict=True)
        ]

    @property
    def unexplained(self) -> Array:
        """With several parts: the most by which the nodes differ beyond the profiles, as an sd of a
        coefficient's mean, in its own sds, and of the log of its sd.
        """
        if self._is_whole:
            return np.zeros(2)
        means, logs = (each[self.stacked("typical")].std(axis=0) for each in self._left)
        sds = np.sqrt(self.nodes[0].covariance.diagonal())
        return np.array([(means / sds).max(initial=0.0), 0.5 * logs.max(initial=0.0)])

    def resample(self, is_final: bool = False) -> None:
        self.samples = [surface.sample(is_final) for surface in self.surfaces]
        self._features = self.trends.features(self.drawn(DRAWS, np.random.default_rng(0)))

    @property
    def shift(self) -> float:
        """The most by which the pairs' correction can have moved any mean through t, in sds."""
        return float(np.std(self._corrections @ self._features))

    def reported_moments(self) -> dict[str, Array]:
        """The mean and the sd of what each block of t reports, by its label."""
        found: dict[str, Array] = {}
        for surface, sample in zip(self.surfaces, self.samples, strict=True):
            moments = _figures(sample.reported, sample.weights)[:2].T
            found |= zip(surface.part.labels, moments, strict=True)
        return found

    def log_mass(self) -> tuple[float, float]:
        """The log integral of exp F, and its standard error. Typical nodes set the surfaces'
        constant.
        """
        typical = self.stacked("typical")
        gaps = (self.stacked("value") + self.stacked("correction"))[typical]
        for surface in self.surfaces:
            gaps -= surface.heights(self.stacked("point")[typical][:, surface.part.places])
        total = self.summit.height + sum(each.log_mass for each in self.samples)
        return float(total + gaps.mean() + 0.5 * gaps.var()), float(gaps.std() / len(gaps) ** 0.5)

    def stacked(self, field: str) -> np.ndarray:
        return np.array([getattr(node, field) for node in self.nodes])

    def moments(self) -> Moments:
        size, middle = len(self.centre.normal.mean), self._features.mean(axis=1)
        (a, of_a), (b, of_b) = self.means, (each[:, :size] for each in self.log_variances)
        covariance = np.cov(self._features)

        def over_t(one: Array, of_one: Array, other: Array, of_other: Array) -> Array:
            return ((covariance @ one) * other).sum(axis=0) + (of_one * of_other).mean(axis=0)

        spread = over_t(b, of_b, b, of_b)
        within = np.exp(middle @ b + 0.5 * spread)
        between, link = over_t(a, of_a, a, of_a), over_t(a, of_a, b, of_b)
        return Moments(middle @ a, within, between, spread, link, (of_a**2).mean(axis=0))

    def change(self) -> Array:
        """How far the last batch moved the worst mean, sd and interval end of what t reports, in
        sds.
        """
        found = []
        for now, before, sample in zip(self.surfaces, self._earlier, self.samples, strict=True):
            logs = (
                np.log(sample.weights) + before.heights(sample.points) - now.heights(sample.points)
            )
            earlier = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
            new, old = (_figures(sample.reported, each) for each in (sample.weights, earlier))
            found.append(np.abs(new - old) / new[1].clip(1e-9 * np.abs(new[0])))
        worst = np.hstack(found).max(axis=1)
        return np.append(worst[:2], worst[2:].max())


def _figures(values: Array, weights: Array) -> Array:
    mean = np.average(values, 0, weights)
    sd = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    return np.vstack([mean, sd, weighted_quantiles(values, weights, _TAILS)])

"""A smooth stand-in for the log posterior of a few hyperparameters, and integrals over it.

The prior is kept as it is. The log likelihood is a polynomial, with bumps along each axis, in
compact coordinates: those in which an sd of zero or a correlation of 1 lies at a finite distance.
The likelihood is smooth right up to such an end, so the long tail that it makes in t is no harder
than the peak.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fisher.kernels.draws import sobol
from fisher.support.arrays import Array
from fisher.targets.latent.nested.partition import Part
from fisher.targets.latent.nested.profiles import Profile

# The polynomial's degree for each number of coordinates, and the bumps' centres, in sds.
_DEGREES, _CENTRES = (0, 4, 6, 5, 4, 4, 4), np.arange(-6.0, 10.0)
_ASINH_OF_ONE, _DIFFERENCE = math.asinh(1.0), 1e-4
# In sds: where the integrals end; the same where a profile is known; and the share of either at
# which the outer shell begins.
_REACH, _REACH_OF_PROFILE, _SHELL = 8.0, 30.0, 0.875
# The prior sd of what other parts add to a profile, in a slope or a bump.
_BESIDE_PROFILE = 0.1
# The surface is lowered by so many sds of its uncertainty, where that exceeds the second number.
# Lowering it everywhere took up to 4% from an sd.
_CAUTION, _SLIGHT_DOUBT = 2.0, 0.5
_MORE_NOISE = 3.0 ** np.arange(10)
# The prior sds of the higher powers, and of a quadratic in t itself, along which a ridge may be
# straight.
_OF_HIGHER, _OF_PLAIN = 0.25, 0.3
# At 5 sds, a normal's density times its squared distance has fallen so far.
_FAR_FALL = 9.0
# Above this kurtosis, points are placed with these shares of the margin beyond them.
_LONG_TAILED, _BEYOND = 5.0, (0.025, 0.006, 0.0015)
# In t, from the peak. Nearer to an end than this, a gradient says nothing that rounding leaves.
_NEAREST_TO_END = 4.0


class WeightedPoints(NamedTuple):
    """Weighted ``points`` (count, k) of a part's posterior, with their ``reported`` values.

    ``heights`` are their log densities in the compact coordinates. ``shell`` is the largest share
    of a variance that lies at the edge of the integral, and ``log_mass`` the integral's log.
    In a final sample, ``doubt`` is the largest relative error that the surface's uncertainty gives
    an sd, and the point of the index ``least_known`` adds most to it.
    """

    points: Array
    weights: Array
    reported: Array
    heights: Array
    shell: float
    log_mass: float
    doubt: float
    least_known: int

    def drawn(self, count: int, rng: np.random.Generator, power: float = 1.0) -> Array:
        """A stratified sample in random order, under this power of the density."""
        tempering = np.exp((1.0 - power) * np.minimum(self.heights.max() - self.heights, 100.0))
        ends = np.cumsum(self.weights * tempering)
        shares = (rng.permutation(count) + rng.random(count)) / count
        return self.points[np.searchsorted(ends[:-1], shares * ends[-1])]


@cache
def _monomials(k: int, degree: int) -> list[tuple[int, ...]]:
    """The monomials, each as the axes that it multiplies, the lowest degrees first."""
    return [x for d in range(degree + 1) for x in combinations_with_replacement(range(k), d)]


def polynomials(z: Array, degree: int) -> Array:
    """All monomials of z (count, k) up to this degree, as (monomials, count)."""
    columns, monomials = np.ascontiguousarray(z.T), _monomials(z.shape[1], degree)
    values, places = np.ones((len(monomials), len(z))), {x: j for j, x in enumerate(monomials)}
    for j, axes in enumerate(monomials[1:], 1):
        np.multiply(values[places[axes[:-1]]], columns[axes[-1]], out=values[j])
    return values


@cache
def _standard_points(k: int, reach: float, doublings: int) -> tuple[Array, Array]:
    """Quasi-random points out to the reach, denser near zero, and minus their log densities."""
    x, weights = sobol.normal_rule(np.random.default_rng(0), k, 2**doublings)
    z = 2.7 * np.sinh(x / 3.0)
    volumes = np.log(weights) + (0.5 * x * x + np.log(0.9 * np.cosh(x / 3.0))).sum(axis=1)
    volumes += 0.5 * k * math.log(2.0 * math.pi)
    inside = (z * z).sum(axis=1) < reach**2
    # Along one axis, their order makes evenly spaced shares a stratified sample.
    order = np.argsort(z[inside, 0])
    return z[inside][order], volumes[inside][order]


class Surface:
    """A fitted log posterior for one part of t, about a ``peak`` of all t with the inverse
    curvature ``root @ root.T``.

    Any ``profiles`` of its coordinates are kept as they are, like the prior.
    """

    def __init__(self, part: Part, peak: Array, root: Array, profiles: Sequence[Profile]) -> None:
        peak, root = peak[part.places], root[np.ix_(part.places, part.places)]
        self.part, self.peak, self.root, places = part, peak, root, part.places.tolist()
        self._profiles = {places.index(x.place): x for x in profiles if x.place in places}
        self._whitener, self._sds = np.linalg.inv(root), np.linalg.norm(root, axis=1)
        self._degree = _DEGREES[len(peak)]
        # The prior sds of the features. A term of degree d shrinks as the sds to the power d − 2.
        degrees = np.array([len(axes) for axes in _monomials(len(peak), self._degree)])
        of_higher = _OF_HIGHER * np.clip(self._sds.max(), 0.08, 0.3) ** (degrees - 2.0)
        of_bumps = np.repeat(10.0 * np.minimum(self._sds, 0.4) ** 2, len(_CENTRES))
        of_plain = np.full(np.count_nonzero(degrees <= 2) - 1, _OF_PLAIN)
        self._scales = np.r_[np.where(degrees > 2, of_higher, 100.0), of_bumps, of_plain]
        self._is_profile = len(self._profiles) == len(peak) == 1
        if self._is_profile:
            # What is left is slight, and must stay so far beyond the points.
            self._scales[1:], self._scales[2 : len(degrees)] = _BESIDE_PROFILE, 0.0
            self._scales[-len(of_plain) :] = 0.0
        self._coefficients = np.zeros(len(self._scales))
        # Times the features, it gives independent parts of the surface's uncertainty.
        self._doubts: Array | None = None
        # It adds to the coefficients of the lowest ``polynomials``, and is no part of the fit.
        self.correction: Array = np.empty(0)

    def _known(self, points: Array) -> Array:
        return self.part.at(points)[0] + sum(x(points[:, j]) for j, x in self._profiles.items())

    def _compact(self, points: Array) -> Array:
        """The points in compact coordinates, which are 0 at the peak and have the slope 1 there."""
        moves = points - self.peak
        of_sds = math.sqrt(2.0) * (np.arcsinh(np.exp(moves)) - _ASINH_OF_ONE)
        return np.where(self.part.vanishing, of_sds, 2.0 * np.tanh(0.5 * moves))

    def _from_compact(self, c: Array) -> tuple[Array, Array]:
        """The points, and the log Jacobian, which is not finite beyond an end."""
        a = c / math.sqrt(2.0) + _ASINH_OF_ONE
        moves = np.where(self.part.vanishing, np.log(np.sinh(a)), 2.0 * np.arctanh(0.5 * c))
        slopes = np.where(self.part.vanishing, math.sqrt(2.0) * np.tanh(a), 1.0 - 0.25 * c * c)
        return self.peak + moves, -np.log(slopes).sum(axis=1)

    def log_jacobians(self, points: Array) -> Array:
        """What a log density at these points gains in the compact coordinates."""
        return self._from_compact(self._compact(points))[1]

    def standard(self, points: Array) -> Array:
        return self._compact(points) @ self._whitener.T

    def _features(self, points: Array) -> Array:
        c = self._compact(points)
        apart = (c / self._sds).T[:, None] - _CENTRES[:, None]
        bumps = np.exp(-0.5 * np.minimum(apart * apart, 100.0)).reshape(-1, len(c))
        plain = polynomials((self.short_of_ends(points) - self.peak) @ self._whitener.T, 2)[1:]
        return np.vstack([polynomials(c @ self._whitener.T, self._degree), bumps, plain])

    def _with_slopes(self, points: Array) -> Array:
        """What is known and then the features: (1 + features, count, a value and k slopes).

        The slopes are along the columns of the root.
        """
        steps = _DIFFERENCE * self.root.T
        near = points[:, None] + np.vstack([0.0 * steps[:1], steps, -steps])
        flat = near.reshape(-1, len(steps))
        values = np.vstack([self._known(flat), self._features(flat)])
        here, ahead, behind = np.split(values.reshape(-1, *near.shape[:2]), [1, 1 + len(steps)], 2)
        return np.concatenate([here, (ahead - behind) / (2.0 * _DIFFERENCE)], axis=2)

    def misses(self, points: Array, values: Array, gradients: Array) -> Array:
        """The log posterior less the surface: (count, its value and its k slopes in sds)."""
        known = self._with_slopes(points)
        foretold = np.tensordot(np.append(1.0, self._coefficients), known, 1)
        foretold[:, 0] = (
            self.heights(points) - self.correction @ known[1 : 1 + len(self.correction), :, 0]
        )
        return np.column_stack([values, gradients @ self.root]) - foretold

    def fit(self, points: Array, values: Array | None, gradients: Array, noise: float) -> None:
        """Fit the surface to the log posterior's gradients, and to its ``values`` unless other
        parts share those.

        A steep or a low place counts for less, as it holds little mass. If the surface cannot come
        as near as the ``noise``, it is fitted with more, or it would swing between the points.
        """
        known, slopes = self._with_slopes(points), gradients @ self.root
        heights = np.zeros(len(points)) if values is None else values
        left = np.column_stack([heights, slopes]) - known[0]
        sds = 1.0 + 0.25 * (slopes * slopes).sum(axis=1) + 0.05 * (heights.max() - heights) ** 2
        sds = np.outer(noise * sds, np.ones(left.shape[1]))
        if values is None:
            sds[:, 0] = np.inf
        design = (known[1:] / sds).reshape(len(self._scales), -1).T * self._scales
        basis, sizes, axes = np.linalg.svd(design, len(design) < len(self._scales))
        along = (response := (left / sds).ravel()) @ basis
        # The multiple of the noise's variance under which the data are likeliest.
        variances = sizes**2 + _MORE_NOISE[:, None]
        deviances = (along**2 / variances + np.log(variances)).sum(axis=1)
        deviances += np.sum((response - basis @ along) ** 2) / _MORE_NOISE
        deviances += (np.isfinite(sds).sum() - len(sizes)) * np.log(_MORE_NOISE)
        best = deviances.argmin()
        self._coefficients = (along * sizes / variances[best]) @ axes[: len(sizes)] * self._scales
        doubts = np.append(_MORE_NOISE[best] / variances[best], np.ones(len(axes) - len(sizes)))
        self._doubts = np.sqrt(doubts)[:, None] * axes * self._scales

    def heights(self, points: Array) -> Array:
        """The surface's log densities, lowered by their uncertainty, as a polynomial may soar far
        from its points. Before any fit it is a profile, or else a normal.
        """
        if self._doubts is None and not self._is_profile:
            return -0.5 * (((points - self.peak) @ self._whitener.T) ** 2).sum(axis=1)
        features = self._features(points)
        heights = self._known(points) + self._coefficients @ features
        if self._doubts is not None and not self._is_profile:
            doubts = np.linalg.norm(self._doubts @ features, axis=0)
            heights -= _CAUTION * (doubts - _SLIGHT_DOUBT).clip(0.0)
        return heights + self.correction @ features[: len(self.correction)]

    def sample(self, is_final: bool = False) -> WeightedPoints:
        """Weighted points under the surface, placed by the peak's curvature and then by their
        moments.
        """
        reach = _REACH_OF_PROFILE if self._is_profile else _REACH
        centre, root, k = np.zeros(len(self.peak)), self.root, len(self.peak)
        for last in (False, False, True):
            z, volumes = _standard_points(
                k, reach, 8 + min(k, 5) + last * (1 + 2 * is_final * (k > 1))
            )
            points, log_jacobians = self._from_compact(centre + z @ root.T)
            inside = np.flatnonzero(np.isfinite(log_jacobians))
            points = points[inside]
            heights = self.heights(points) + log_jacobians[inside]
            heights = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf)
            logs = heights + volumes[inside]
            weights = np.exp(logs - logs.max())
            log_mass = logs.max() + np.log(weights.sum()) + np.linalg.slogdet(root)[1]
            weights /= weights.sum()
            moved = weights @ z[inside]
            apart = z[inside] - moved
            change = np.linalg.cholesky(apart.T * weights @ apart + 1e-3 * np.eye(len(moved)))
            centre, root = centre + root @ moved, root @ change
        reported = self.part.at(points)[1]
        shares = weights[:, None] * _squared_scores(reported, weights)
        shell = shares[(z[inside] ** 2).sum(axis=1) > (_SHELL * reach) ** 2].sum(axis=0).max()
        doubt = self._doubt_of_sds(points, shares - weights[:, None]) if is_final else (0.0, 0)
        return WeightedPoints(
            points, weights, reported, heights, float(shell), float(log_mass), *doubt
        )

    def _doubt_of_sds(self, points: Array, stakes: Array) -> tuple[float, int]:
        """The ``doubt`` and the ``least_known`` point, given the slopes (count, values) of each log
        variance in the points' heights.
        """
        if self._doubts is None or self._is_profile:
            return 0.0, 0
        features = self._features(points)
        changes = self._doubts @ (features @ stakes)
        errors = np.linalg.norm(changes, axis=0)
        parts = changes[:, worst := errors.argmax()] @ self._doubts @ features * stakes[:, worst]
        return 0.5 * float(errors[worst]), int(parts.argmax())

    def far_points(self, sample: WeightedPoints, unsure: bool = False) -> Array:
        """Points on each side of each margin, where the ridge holds no more variance than at 5 sds.
        A long tail also gets points on the way there, where an interval's end and much of its sd
        lie. If the surface is ``unsure``, so does the place that it knows least.
        """
        squares = _squared_scores(sample.reported, sample.weights)
        levels = sample.heights + np.log1p(squares.max(axis=1))
        points = sample.points[levels > levels.max() - _FAR_FALL]
        found = [points[np.append(points.argmin(axis=0), points.argmax(axis=0))]]
        for own in squares.T[sample.weights @ squares**2 > _LONG_TAILED]:
            order = np.argsort(-own)
            found.append(
                sample.points[order[np.cumsum(sample.weights[order]).searchsorted(_BEYOND)]]
            )
        if unsure:
            found.append(sample.points[[sample.least_known]])
        return self.short_of_ends(np.vstack(found))

    def short_of_ends(self, points: Array) -> Array:
        highest = np.where(self.part.vanishing, np.inf, _NEAREST_TO_END)
        return self.peak + np.clip(points - self.peak, -_NEAREST_TO_END, highest)


def _squared_scores(values: Array, weights: Array) -> Array:
    squares = (values - weights @ values) ** 2
    return squares / (weights @ squares).clip(1e-300)

"""The nested integrals' answer: its estimated errors, its effects' margins, and joint draws."""

import math
from functools import cached_property

import numpy as np

from fisher.kernels.simd import LANES
from fisher.support import progress
from fisher.support import thresholds as limit
from fisher.support.arrays import Array
from fisher.support.optimise.modes import ModeSearch
from fisher.support.optimise.newton import NotFinite
from fisher.targets.latent.density import Density
from fisher.targets.latent.nested.integral import DRAWS, Integral, Misses, Moments
from fisher.targets.latent.nested.pairs import Shapes
from fisher.targets.latent.nested.partition import MOST_TOGETHER, partition
from fisher.targets.latent.nested.peaks import HyperparameterClimber, Summit
from fisher.targets.latent.nested.site_strata import SiteStrata
from fisher.targets.latent.nested.trends import Trend
from fisher.targets.latent.propagation import Propagation, is_concave

_MOST_BATCHES = 6
# What the sum over a surface leaves in the log evidence.
_OF_QUADRATURE = 0.02
# With fewer draws, matching their covariance would change their shape.
_FOR_EACH_COEFFICIENT = 8


class Declined(Exception):
    """A check of the nested integrals has failed. It says which, for tests and benchmarks."""


def _require(holds: bool | np.bool_, check: str) -> None:
    if not holds:
        raise Declined(check)


class NestedPosterior:
    """The posterior by nested integrals. Making one raises ``Declined`` unless all its checks pass.

    ``errors`` estimate those of the worst mean, sd and end of a 95% interval, in sds.
    """

    def __init__(self, density: Density) -> None:
        self.density, self._propagation = density, Propagation(density)
        is_plain = not (density.parameters.coefficients or density.parameters.entries)
        _require(is_plain and density.placement.is_exact and density.k > 0, "kind of model")
        with np.errstate(all="ignore"):
            try:
                self._integral = self._about_the_peaks()
                self._shapes = self._checked_shapes()
                self.errors = self._refined() + self._of_pairs()
            except (NotFinite, np.linalg.LinAlgError):
                raise Declined("convergence") from None
        self._sites = SiteStrata(self._integral)

    @property
    def sweeps(self) -> int:
        """The number of EP sweeps, each of which factorises the unknowns' precision once."""
        return self._propagation.sweeps

    def _about_the_peaks(self) -> Integral:
        propagation, start = self._propagation, self.density.parameters.start
        parts = partition(self.density.model)
        _require(max(len(part.places) for part in parts) <= MOST_TOGETHER, "kind of model")
        if (sites := propagation.first_sites(start)) is None:
            raise Declined("concavity")
        search = ModeSearch(HyperparameterClimber(propagation, parts, sites), start)
        search.explore()
        ends = sorted(search.ends, key=lambda end: -end.height)
        best, *others = (
            end
            for end in ends
            if isinstance(end, Summit) and end.height > ends[0].height - limit.HOPELESS_DROP
        )
        _require(best.converged, "convergence")
        _require(is_concave(best.nearby[0]), "concavity")
        _require(best.nearby[0].rounding < limit.NESTED_ROUNDING, "rounding")
        integral = Integral(propagation, parts, [best, *others])
        for surface in integral.surfaces if others else ():
            z = surface.standard(np.array([end.point[surface.part.places] for end in others]))
            _require(np.linalg.norm(z, axis=1).max() < limit.NESTED_OTHER_PEAK, "other modes")
        return integral

    def _checked_shapes(self) -> Shapes:
        integral = self._integral
        shapes = integral.pairs.shapes(
            integral.centre, np.exp(0.5 * integral.nodes[0].log_variances)
        )
        _require(np.abs(shapes.skewness).max() < limit.NESTED_SKEWNESS, "skewness")
        _require(0.5 * shapes.variance_gap < limit.SD_LIMIT, "pairs")
        return shapes

    def _of_pairs(self) -> Array:
        """The errors of a mean, an sd and an interval's end that the series in pairs leaves."""
        integral, shapes, moments = self._integral, self._shapes, self._moments
        moved = np.abs(integral.nodes[0].means - integral.centre.normal.mean) / moments.sd
        mean = limit.LEFT_BY_PAIRS * (integral.shift + moved.max())
        sd = 0.5 * shapes.variance_gap
        return np.array([mean, sd, mean + 2.0 * sd + shapes.noise])

    def _refined(self) -> Array:
        """Refine the integral over t until it settles. Returns its errors, taken from its last
        change.
        """
        integral = self._integral
        integral.refine()
        moments, fault = integral.moments(), ""
        for left in range(_MOST_BATCHES - 2, -1, -1):
            misses = integral.refine(unsure=fault == "doubt")
            earlier, moments = moments, integral.moments()
            of_x = np.abs([moments.mean - earlier.mean, moments.sd - earlier.sd]) / moments.sd
            of_x = np.vstack([of_x, of_x[0] + 2.0 * of_x[1]])
            changes = np.column_stack(
                [integral.change(), self._of_coefficients(of_x, moments)]
            ).max(axis=1)
            is_still = (of_x <= limit.NESTED_CHANGE * limit.LIMITS[:, None]).all(axis=0)
            fault = self._fault(misses, changes)
            effects_wait = len(integral.surfaces) == 1 and (_is_plain(moments) & ~is_still).any()
            if not fault and not (effects_wait and left):
                integral.resample(is_final=True)
                if max(sample.doubt for sample in integral.samples) > limit.NESTED_DOUBT:
                    fault = "doubt"
                    continue
                self._moments, self._is_known = integral.moments(), is_still & _is_plain(moments)
                # The surfaces' misses between parts are what their margins leave out.
                return changes + 0.5 * misses.typical**2 * np.array([1.0, 1.0, 3.0])
        raise Declined(fault)

    def _of_coefficients(self, changes: Array, moments: Moments) -> Array:
        """The coefficients' errors: their part of the ``changes`` and what their trends miss, or
        with several parts the standard errors of what the typical nodes add to the profiles.
        """
        integral = self._integral
        if len(integral.surfaces) == 1:
            missed = np.outer([0.0, 1.0, 2.0], moments.misfit / moments.sd**2)
            return (changes + missed)[:, self.density.latent :]
        _require((integral.unexplained < limit.NESTED_UNEXPLAINED).all(), "coefficients")
        mean, sd = integral.unexplained / np.sqrt(integral.stacked("typical").sum())
        return np.array([[mean], [sd], [mean + 2.0 * sd]])

    def _fault(self, misses: Misses, changes: Array) -> str:
        shell = max(sample.shell for sample in self._integral.samples)
        checks = {
            "surface": misses.typical < limit.NESTED_MISS,
            "far mass": misses.far < limit.NESTED_FAR_MISS and shell < limit.SUSPECT_VARIANCE,
            "change": (changes <= limit.NESTED_CHANGE * limit.LIMITS).all(),
        }
        return next((name for name, holds in checks.items() if not holds), "")

    def evidence(self) -> tuple[float, float]:
        """The log evidence and its error, which allows for what the pairs leave."""
        density, (log_mass, error) = self.density, self._integral.log_mass()
        constant = 0.5 * density.arrangement.size * math.log(2.0 * math.pi) + density.log_normaliser
        left = limit.LEFT_BY_PAIRS * self._integral.stacked("correction").mean()
        return log_mass + constant, math.hypot(error, left, _OF_QUADRATURE)

    def margins(self) -> list[Array]:
        """For each term, its effects' means, sds, skewness and excess kurtosis, as (4, effects).

        They are NaN where those four would not give an interval's ends.
        """
        mean, within, between, spread, link, _ = moments = self._moments
        share = within / (within + between)
        skewness = self._shapes.skewness[: len(mean)] * share**1.5
        # Each is skewed as a gamma variable is, and t then mixes them.
        kurtosis = 1.5 * skewness**2 + 3.0 * np.expm1(spread) * share**2
        found = [mean, moments.sd, skewness + 3.0 * link * share / moments.sd, kurtosis]
        known = np.where(self._is_known, found, np.nan)
        return [known[:, at] for at in self.density.arrangement.positions]

    def points(self, count: int, rng: np.random.Generator) -> Array:
        """Draws (count, d) of the coefficients and t, which need no solve with the factor."""
        from scipy.special import ndtri

        integral, own = self._integral, slice(self.density.latent, len(self._moments.mean))
        t, p = integral.drawn(count, rng), self.density.p
        means, logs = integral.coefficients_given(t, rng)
        covariance = integral.stacked("covariance")[integral.stacked("typical")].mean(axis=0)
        strata = rng.permuted(np.indices(((count + 1) // 2, p))[0], axis=0)
        half = rng.choice([-1, 1], strata.shape) * ndtri(
            (strata + rng.random(strata.shape)) / (2 * len(strata))
        )
        root = np.linalg.cholesky(covariance) / np.sqrt(covariance.diagonal())[:, None]
        z = np.hstack([half, -half]).reshape(2 * len(half), p)[:count] @ root.T
        bends = self._shapes.skewness[own] / 6.0
        z = (z + bends * (z * z - 1.0)) / np.sqrt(1.0 + 2.0 * bends**2)
        x = means + (sds := np.exp(0.5 * logs)) * z
        if p and count > _FOR_EACH_COEFFICIENT * p:
            # Given the draws of t, the mean and the covariance are known, and are made to hold.
            x, apart = x - x.mean(axis=0), means - (middle := means.mean(axis=0))
            known = apart.T @ apart + (sds.T @ sds) * (root @ root.T)
            drawn, wanted = np.linalg.cholesky([x.T @ x, known])
            x = middle + x @ np.linalg.solve(drawn.T, wanted.T)
        return np.hstack([x, t])

    def reported_moments(self) -> dict[str, Array]:
        return self._integral.reported_moments()

    @cached_property
    def _drift(self) -> Trend:
        """What the unknowns' mean lacks, as the kernel's sites are not those of each t."""
        t, lacking = map(self._integral.stacked, ("point", "means"))
        for chosen, _ in self._sites.tiles(t):
            lacking[chosen] -= self._sites.placed(t[chosen]).T
        return self._integral.trends.fit(lacking)

    def joint_points(self, count: int, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """Draws (count, d) of the coefficients and t, and each term's effects (count, effects).

        Given t the unknowns are drawn from a normal, and then skewed. A row with the standard score
        z moves them by Σa h₃ (z² − 1) / 6s, which gives every sum of them its third cumulant.
        """
        integral, arrangement, drift = self._integral, self.density.arrangement, self._drift
        size = arrangement.size
        # Consecutive blocks must not share strata, as their spread measures a table's error.
        t = integral.drawn(max(count, DRAWS), rng)[:count]
        features, x = integral.trends.features(t), np.empty((count, size), np.float32)
        of_rows = (
            arrangement.times(integral.means.coefficients.T),
            integral.log_variances[0][:, size:].T,
        )
        coefficients = np.empty((count, arrangement.p))
        for done, (chosen, stratum) in enumerate(self._sites.tiles(t)):
            progress.report("draws", min(done * LANES, count), count)
            own = features[:, chosen]
            placed = self._sites.placed(t[chosen], rng.standard_normal((size, LANES), np.float32))
            placed += drift.coefficients.T @ own
            if not self._propagation.is_exact:
                apart = arrangement.times(placed) - of_rows[0] @ own
                squares = apart * apart - np.exp(of_rows[1] @ own)
                pulls = arrangement.transposed_times(stratum.bends[:, None] * squares)
                placed += stratum.normal.times(pulls)
            x[chosen], coefficients[chosen] = placed.T, placed[arrangement.latent :].T
        return np.hstack([coefficients, t]), [x[:, at] for at in arrangement.positions]


def _is_plain(moments: Moments) -> np.ndarray:
    """Which unknowns depend on t so little, and so smoothly, that four cumulants are known and
    describe their margins.
    """
    is_steady = moments.spread < limit.NESTED_SPREAD
    is_steady &= moments.misfit < limit.NESTED_MISFIT * moments.within
    return is_steady & (moments.between < limit.NESTED_BETWEEN * moments.within)

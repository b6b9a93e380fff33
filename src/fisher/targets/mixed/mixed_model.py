"""The posterior of a regression's coefficients and of the spreads of its groups' effects."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fisher.support.arrays import Array
from fisher.targets.effort import Effort
from fisher.targets.mixed.conditional import Conditioner
from fisher.targets.mixed.coordinates import Coordinates
from fisher.targets.mixed.integrals import Integral, find_integral
from fisher.targets.mixed.latent_frame import WhitenedMixed
from fisher.targets.mixed.peak import Peak, find_peak
from fisher.targets.target import OwnFit, Target, in_proportion

if TYPE_CHECKING:
    from fisher.algorithms.estimate import Estimate

_FEWEST_DRAWS, _AMPLE_DRAWS = 512, 4096
# Draws that take this much work are quicker made than judged.
_CHEAP_WORK = 2**28
_MOST_CANCELLED = 1e3


class Term(NamedTuple):
    """A grouping term, as these ``columns`` of a factor. ``to_original`` unscales its effects."""

    factor: int
    columns: range
    to_original: Array


@dataclass(eq=False)
class MixedModel(Target):
    """It reports the coefficients, any scale, and each term's sds and correlations."""

    conditioner: Conditioner
    terms: Sequence[Term]
    first_guess: Array
    rebuild: Callable[..., "MixedModel"]

    linear = has_score = False
    effort, normal_pairs = Effort(uncorrected_share=0.5), 1024

    def __post_init__(self) -> None:
        self.regression, self.design = self.conditioner.regression, self.conditioner.design
        self.likelihood, self.spreads = self.regression.likelihood, self.conditioner.spreads
        self.p = self.design.p
        self.d = self.p + self.spreads.k

    @property
    def cost(self) -> float:
        return self.integral.cost if self.integral else self.design.gradient_cost

    @property
    def fewest_draws(self) -> int:  # type: ignore[override]
        """Few draws would not show the long tails that few levels cause."""
        if self.coordinates.warp.tilts.any():
            return _AMPLE_DRAWS
        return int(np.clip(_CHEAP_WORK / self.cost, _FEWEST_DRAWS, _AMPLE_DRAWS))

    @cached_property
    def peak(self) -> Peak:
        with np.errstate(all="ignore"):
            return find_peak(self.conditioner, self.first_guess)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.conditioner, self.peak)

    @cached_property
    def integral(self) -> Integral | None:
        return find_integral(self)

    def with_weights(self, weights: Array) -> "MixedModel":
        return self.rebuild(weights=weights)

    def start(self) -> tuple[Array, Array]:
        return self.coordinates.normal(self.peak)

    def own_fit(
        self, rule: int, rho: float | None, tolerance: float, max_iterations: int
    ) -> OwnFit:
        usual = self.conditioner
        options = (
            rule,
            rho,
            max(tolerance, usual.tolerance),
            min(max_iterations, usual.max_iterations),
        )
        peak = self.peak
        if options != (usual.rule, usual.rho, usual.tolerance, usual.max_iterations):
            parts = self.regression, self.design, self.spreads, usual.columns
            with np.errstate(all="ignore"):
                peak = find_peak(Conditioner(*parts, *options), peak.fit.spreads)
        failure = None if peak.converged else "the group sds or the effects were still moving"
        return OwnFit(*self.coordinates.normal(peak), max(1, peak.iterations), failure)

    def proposal(self, mean: Array, root: Array) -> tuple[Array, Array]:
        if self.integral:
            return self.integral.normal
        return self.coordinates.normal(self.peak, tilted=True)

    def for_chains(self, centre: Array, root: Array) -> WhitenedMixed:
        return WhitenedMixed(self, centre, root)

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        return self.integral is not None

    def log_density(self, points: Array) -> Array:
        assert self.integral is not None
        return self.integral.log_density(points)

    def density_and_score(self, points: Array) -> tuple[Array, Array]:
        raise ValueError("the score of a model with random effects needs those effects")

    def reported(self, points: Array) -> Array:
        if points.ndim == 1:
            return self.reported(points[None])[0]
        with np.errstate(all="ignore"):
            values, spreads = self.coordinates.coefficients_and_spreads(points)
            values = values.T + self.regression.prior_mean[:, None]
            basis = self.regression.basis
            rows: list[Array] = [values if basis is None else basis @ values]
            if self.likelihood.scale_name:
                rows.append(self.likelihood.natural_scale(spreads[:, 0]))
            roots = self.spreads.roots(spreads)
            for _, columns, to_original in self.terms:
                own = slice(columns.start, columns.stop)
                root = np.tensordot(to_original, roots[own, own], 1)
                sds = np.sqrt((root * root).sum(axis=1))
                pairs = itertools.combinations(root / sds[:, None], 2)
                rows += [sds, *((one * other).sum(axis=0) for one, other in pairs)]
        return np.vstack(rows).T

    def joint_draws(
        self, estimate: "Estimate", size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        """At most so many draws of what is reported, with each term's effects in the data's units.

        The effects are draws × levels × columns. Last comes the number of chains, if there are any.
        """
        points: Array
        if estimate.states:
            frame, states = estimate.states
            chains, length = states.shape[2], min(len(states), max(1, size // states.shape[2]))
            z = states.transpose(1, 2, 0).reshape(frame.d, -1)
            weights = frame.weights(frame.points(z))
            shares = np.ones(z.shape[1]) if weights is None else weights
            z = z[:, in_proportion(shares, chains * length)]
            assert isinstance(frame, WhitenedMixed)
            return self.reported(frame.points(z)), self.by_term(frame.effects(z)), chains
        if estimate.draws is None:
            points = estimate.mean + rng.standard_normal((size, self.d)) @ estimate.root.T
        else:
            draws = estimate.draws()
            points = draws.points[rng.choice(len(draws.points), size, p=draws.weights)]
        if self.integral:
            effects = self.integral.effects(points, rng)
        else:
            # The first rung's own normal for the effects.
            frame = self.for_chains(estimate.mean, estimate.root)
            z = rng.standard_normal((frame.d, size), np.float32)
            z[: self.d] = np.linalg.solve(estimate.root, (points - estimate.mean).T)
            effects = frame.effects(z)
        return self.reported(points), self.by_term(effects), 0

    def by_term(self, effects: Array) -> list[Array]:
        found = []
        for factor, columns, to_original in self.terms:
            span = self.design.spans[factor]
            own = effects[:, span.unknowns].reshape(len(effects), span.levels, span.q)
            own = own[:, :, columns.start - span.column : columns.stop - span.column]
            # The effects of columns far from zero cancel in a prediction, and need every digit.
            cancel = np.abs(to_original / np.diag(to_original)[:, None]).max() > _MOST_CANCELLED
            found.append(own @ to_original.T.astype(float if cancel else np.float32))
        return found

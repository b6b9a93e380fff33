"""What the algorithms know of a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Annotated, Any, NamedTuple

import numpy as np

from fisher.kernels.draws import sobol
from fisher.support.arrays import Array, Indices
from fisher.support.quantiles import weighted_quantiles
from fisher.targets.cures import Cure, Remedy
from fisher.targets.effort import Effort
from fisher.targets.exemptions import Exemptions, Reason

# A mixture can follow a posterior's shape in so many dimensions.
MOST_FREE = 20


class Fitted(NamedTuple):
    """What a fit knows of a target: a normal, any (points, weights, chains), and any whole states
    of chains as (draws, variables, chains) in their frame.
    """

    mean: Array
    root: Array
    draws: tuple[Array, Array | None, int] | None
    states: "tuple[Whitened, Array] | None"


class LogDensity(ABC):
    """A density over ``d`` unconstrained working coordinates. Points are (count, d)."""

    d: int
    # Those made so far, if they count against a method's budget.
    evaluations = 0
    # Whether these can be had at a point of the working coordinates alone.
    has_density = has_score = True
    # Whether a chain's divergences are mere rejections, and no sign of a region that it misses.
    log_concave = False
    # Whether every point is possible, and whether ``start`` is a fit at the best mode already.
    full_support, starts_at_mode = True, False

    @property
    def cost(self) -> float:
        """The work of one gradient, in floating-point operations."""
        return 1e5

    @abstractmethod
    def density_and_score(self, points: Array) -> tuple[Array, Array]:
        """The log density, −∞ where it is zero, and its gradient."""

    def log_density(self, points: Array) -> Array:
        return self.density_and_score(points)[0]

    def score(self, points: Array) -> Array:
        return self.density_and_score(points)[1]

    def curvature_times(self, points: Array, directions: Array) -> Array:
        """Minus the Hessian at each point, times its direction, which is about an sd long."""
        offsets = 1e-4 * directions
        return (self.score(points - offsets) - self.score(points + offsets)) / 2e-4

    def start(self) -> tuple[Array, Array]:
        """The mean and a root of the covariance of a first guess."""
        return np.zeros(self.d), np.eye(self.d)


class ChangeOfCoordinates:
    """From the working coordinates to the values that users see, which are ``reported``.

    If it is ``linear`` those are ``basis @ u``, or u if there is no basis. A Fisher divergence
    takes its norm in ``metric @ u``.
    """

    d: int
    # The names of the reported values.
    names: Sequence[str] = ()
    basis: Array | None = None
    metric: Array | None = None
    linear = True
    # If it is linear but for a last coordinate t, that is reported as exp(scale_power · t).
    scale_power = 0.0
    # So many pairs of points stand for a normal where what is reported is not linear.
    normal_pairs = 4096

    def reported(self, points: Array) -> Array:
        """A point, or one in each row, as users see it."""
        return points if self.basis is None else points @ self.basis.T

    def unscaled(self, points: Array) -> Array:
        """As ``reported``, but with a ``scale_power`` the last coordinate stays as it is."""
        return self.reported(points)

    @property
    def reports_normal(self) -> bool:
        """Whether under any normal the ``unscaled`` values are normal too."""
        return self.linear or bool(self.scale_power)

    def is_bounded(self, column: int) -> bool:
        """Whether this reported value lies between two bounds, so that all its moments exist."""
        return False

    def steps(self, values: Array) -> Array | None:
        """``Figures.steps`` for these (draws, terms) reported values. None if all are 0."""
        return None

    def term(self, column: int) -> str:
        """What a message calls one of the reported values."""
        return self.names[column] if column < len(self.names) else f"x{column}"

    def named(self, columns: Indices) -> tuple[str, ...]:
        return tuple(map(self.term, columns.tolist()))

    def reported_moments(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """The mean and a root of the covariance of what is reported, under this normal."""
        if self.linear:
            return self.reported(mean), self.reported(root.T).T
        values, weights = self.transformed_points(mean, root)
        return weighted_moments(values, weights)

    def reported_ends(self, mean: Array, root: Array, tails: Sequence[float]) -> Array:
        """The quantiles of what is reported under this normal, a row for each of the ``tails``."""
        if self.linear:
            return normal_ends(*self.reported_moments(mean, root), tails)
        return weighted_quantiles(*self.transformed_points(mean, root), tails)

    def transformed_points(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """Reported values and their weights, which stand for this normal."""
        nodes, weights = _normal_rule(self.d, self.normal_pairs)
        values = self.reported(mean + nodes @ root.T)
        if (valid := np.isfinite(values).all(axis=1)).all():
            return values, weights.copy()
        return values[valid], weights[valid] / weights[valid].sum()


class Target(LogDensity, ChangeOfCoordinates):
    """A posterior, with what the samplers and the verdict ask of it. A *frame* is a ``Whitened``:
    the posterior in coordinates where it is nearly standard normal.

    The ladder of checks needs a first normal and a frame for the chains, which by default uses the
    score. With a density it can also do without chains. Fast paths are in ``accelerators``.
    """

    effort = Effort()
    # If the chains' frame is nearly N(0, I) in all but a few last own coordinates, their number.
    free_coordinates = 0
    # A check begins with at least so many draws.
    fewest_draws = 128
    cure_for_funnels = Cure(Remedy.TIGHTEN_PRIORS)

    def proposal(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """Where to begin sampling: at this fit, unless the target knows a better normal."""
        return mean, root

    def whitened(self, centre: Array, root: Array) -> "Whitened":
        return Whitened(self, centre, root)

    def for_chains(self, centre: Array, root: Array) -> "Whitened":
        """The frame for chains. Unlike ``whitened``, it may add latent variables."""
        return self.whitened(centre, root)

    def for_weighing(self, centre: Array, root: Array) -> "Whitened":
        """The frame for importance draws: that for chains, but untilted with
        ``free_coordinates``.
        """
        return self.for_chains(centre, root)

    def with_latents(self, centre: Array, root: Array) -> "tuple[Whitened, int] | None":
        """Where the density integrates latent variables out, but weighted draws of those should be
        faster: their frame, and the most draws for which that holds.
        """
        return None

    def widest(self) -> tuple[Array, Array] | None:
        """Means and sds of compact values that reach any far arms of the posterior."""
        return None

    def compact(self, free: Array) -> Array:
        """The free coordinates, (k, count), each on a scale with no long thin tail to its left."""
        return free

    def from_compact(self, values: Array) -> tuple[Array, Array]:
        """The inverse, and its log Jacobian (count,), which is not finite out of range."""
        return values, np.zeros(values.shape[1])

    def exemptions(self, mean: Array, root: Array) -> Exemptions:
        """Why any of the verdict's guards need not run about this normal."""
        if self.log_concave:
            return Exemptions(Reason.LOG_CONCAVE, self.d, Reason.LOG_CONCAVE)
        return Exemptions()

    @abstractmethod
    def flaw(self, mean: Array, root: Array) -> str | None:
        """Why an approximation within the model fails around this normal, or None."""

    def stiff_terms(self) -> list[str]:
        """The names of the terms whose bases are too stiff, as a first fit's residuals show."""
        return []

    def cure(self, column: int) -> Cure | None:
        """What to do about a reported value that draws cannot pin down, if the target knows."""
        return None


@lru_cache(maxsize=4)
def _normal_rule(d: int, pairs: int) -> tuple[Array, Array]:
    nodes, weights = sobol.normal_rule(np.random.default_rng(0), d, pairs)
    return nodes / np.sqrt(weights @ nodes**2), weights


# For the annotation by which a method says what it needs.
WithDensity = Annotated[Target, "has_density"]
WithScore = Annotated[Target, "has_score"]


class Whitened:
    """A target in the standard coordinates z of a normal, where it is nearly N(0, I).

    Points are (d, count) here. A subclass may be faster, in single precision if that is accurate.
    Any latent variables stand after the target's own coordinates.
    """

    dtype: Any = np.float64
    # The sd of the log density's error, from rounding.
    rounding = 0.0
    # Spreads independent pieces of work over threads, if the caller has any.
    map: Callable[..., Any] = map

    def __init__(self, target: Target, centre: Array, root: Array) -> None:
        self.target, self.centre, self.root, self.d = target, centre, root, target.d

    @property
    def log_constant(self) -> float:
        """The constant that turns its log density into the joint one of the data and z."""
        return float(np.linalg.slogdet(self.root)[1])

    def points(self, z: Array) -> Array:
        """The points z in the target's working coordinates, as rows."""
        return self.centre + z[: self.target.d].T @ self.root.T

    def own_coordinates(self, z: Array) -> Array:
        """The part of z that chains keep, at the latest paths' ends. ``points`` maps it to the
        target's.
        """
        return z[: self.target.d]

    def weights(self, points: Array) -> Array | None:
        """Weights that sum to 1 and undo any tilt towards a tail that chains seldom visit; or
        None.
        """
        return None

    def log_density(self, z: Array) -> Array:
        """The target's log density at z, without the Jacobian."""
        return self.target.log_density(self.points(z))

    def density_and_points(self, z: Array) -> tuple[Array, Array]:
        """The log densities and the target's points, which may be cheaper together."""
        return self.log_density(z), self.points(z)

    def __call__(self, z: Array, density: bool = True) -> tuple[Array, Array]:
        """The log densities, which mean nothing unless asked for, and the gradients in z."""
        if density:
            densities, scores = self.target.density_and_score(self.points(z))
        else:
            densities, scores = z[0], self.target.score(self.points(z))
        return densities, (scores @ self.root).T

    def jumped(self, z: Array, rng: np.random.Generator) -> Array | None:
        """The states after any extra moves that leave the density invariant, or None if it has
        none.
        """
        return None

    def leapfrog(
        self, z: Array, momentum: Array, gradient: Array, steps: Array, count: int
    ) -> Array:
        """Take ``count`` steps of these sizes in place. Returns the log densities at the end.

        ``steps`` has z's shape, which gives each coordinate a mass of its own. What ``gradient``
        holds is the frame's business: a step of size zero sets it up.
        """
        momentum += 0.5 * steps * gradient
        for left in range(count - 1, -1, -1):
            z += steps * momentum
            densities, pull = self(z, not left)
            momentum += (steps if left else 0.5 * steps) * pull
        gradient[:] = pull
        return densities


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean, and a root of the covariance, which may be singular."""
    mean = weights @ values
    deviations = (values - mean) * np.sqrt(weights)[:, None]
    if len(values) <= len(mean):
        return mean, deviations.T
    cov = deviations.T @ deviations
    sds = np.sqrt(np.diag(cov))
    units = np.where(sds > 0, sds, 1.0)
    variances, axes = np.linalg.eigh(cov / np.outer(units, units))
    return mean, sds[:, None] * axes * np.sqrt(variances.clip(0))


def in_proportion(weights: Array, size: int) -> Indices:
    """The sorted indices of ``size`` equally weighted draws, by systematic resampling."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(size) + 0.5) * (ends[-1] / size))


def normal_ends(mean: Array, root: Array, tails: Sequence[float]) -> Array:
    return mean + np.outer(
        [NormalDist().inv_cdf(tail) for tail in tails], np.linalg.norm(root, axis=1)
    )

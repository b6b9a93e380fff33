"""Hamiltonian chains that move in step, in the standard coordinates of a fit, and their tuning."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fisher.support import progress
from fisher.support.arrays import Array, normals
from fisher.support.thresholds import DIVERGENT_RISE
from fisher.targets.protocols import Target

# A quarter of a standard normal's period: the end of such a path is independent of its start.
_PATH = 1.5
_LARGEST_STEP, _MOST_STEPS = 1.1, 256
# Each chain's steps are this much shorter or longer, anew for each path. The short ones get it out
# of a stiff corner.
_JITTER = 0.5, 1.35
# A Fisher frame changes so many times at most, along axes whose sd is off by this logarithm.
_MOST_MATCHES, _FAR = 2, 0.2
# So many squares can be summed in single precision, with an error below 0.001.
_SHORT_SUM = 512
# Stan's defaults, warm-up included, and the usual length of its paths on a dozen Stan programs.
_NUTS_PATHS, _NUTS_MOST_STEPS, _NUTS_PATH = 8000, 1023, 5.0
_FIRST_WINDOW, _WINDOWS = 12, (20, 30, 40, 60, 80, 120, 160, 200)


class Chains:
    """Hamiltonian chains that share one step size and path length.

    Their states ``z`` are (frame.d, count), with the ``own`` coordinates (target.d, count).

    ``evaluations`` counts their gradients. They never pass the ``budget``, and pass the
    ``allowance`` only to finish.
    """

    def __init__(
        self,
        target: Target,
        centre: Array,
        root: Array,
        rng: np.random.Generator,
        count: int,
        budget: int,
        spread: Callable[..., Any],
    ) -> None:
        self._target, self._rng, self._spread, self.budget = target, rng, spread, budget
        self.count, self.evaluations, self.allowance = count, 0, budget
        self.acceptance_goal, self.path = target.effort.first_acceptance, _PATH
        self._matches = 0
        self._use(centre, root)
        self.step = min(_LARGEST_STEP, 1.2 * self.frame.d**-0.25)
        self._place(rng.standard_normal((self.frame.d, count)))
        # A chain that starts up a wall would never accept a step.
        for _ in range(30):
            ratios = self._densities + 0.5 * _squares(self.z)
            stray = ~(ratios > np.median(ratios) - 10.0)
            if not stray.any():
                return
            best = self.z[:, np.argmax(self._densities), None]
            self._place(np.where(stray, 0.5 * (self.z + best), self.z))

    @property
    def steps(self) -> int:
        """The number of leapfrog steps on each path."""
        return min(_MOST_STEPS, max(1, round(self.path / self.step + 0.3)))

    @property
    def spent(self) -> bool:
        return not self.affords(1)

    def affords(self, paths: int) -> bool:
        return self.evaluations + paths * self.count * self.steps <= self.budget

    @property
    def is_held(self) -> bool:
        return self.allowance < self.budget

    @property
    def spare_paths(self) -> int:
        """The paths that each chain can still follow within the allowance."""
        return (self.allowance - self.evaluations) // (self.count * self.steps)

    @property
    def nuts_gradients(self) -> float:
        """About how many gradients a default run of NUTS would take, once these chains are tuned.

        NUTS scales each coordinate alone, so its steps are shorter than theirs by the width of the
        narrowest directions. A leapfrog's error goes as the fourth power of the step.
        """
        root = self.frame.root
        widths = np.linalg.svdvals(root / np.linalg.norm(root, axis=1, keepdims=True))
        step = self.step * float(np.mean(widths.clip(1e-9) ** -4.0)) ** -0.25
        # Long paths are the sign of a funnel, whose neck NUTS tends to step over.
        step *= min(2.0, math.sqrt(self.path / _PATH))
        return _NUTS_PATHS * min(_NUTS_PATH / step, _NUTS_MOST_STEPS)

    def shorten_paths(self) -> None:
        """Go back to the path length that suits a normal, giving up on the slowest directions."""
        self.path = min(self.path, _PATH)

    def _use(self, centre: Array, root: Array) -> None:
        self.frame = self._target.for_chains(centre, root)
        self.frame.map = self._spread

    def _place(self, z: Array) -> None:
        self.z = np.ascontiguousarray(z, self.frame.dtype)
        momentum, self._gradient, sizes = np.zeros((3, *z.shape), self.frame.dtype)
        with np.errstate(all="ignore"):
            densities = self.frame.leapfrog(self.z, momentum, self._gradient, sizes, 1)
            self.own = self.frame.own_coordinates(self.z)
        self._densities = np.where(np.isnan(densities), -np.inf, densities)
        self.evaluations += self.count

    def advance(self) -> tuple[Array, np.ndarray]:
        """Follow a path from each state, and accept its end or not.

        Returns the chances of that, shape (count,), and which of the paths diverged.
        """
        rng, dtype, count = self._rng, self.frame.dtype, self.steps
        if (jumped := self.frame.jumped(self.z, rng)) is not None:
            self._place(jumped)
        z, gradient = self.z.copy(), self._gradient.copy()
        momentum = normals(rng, z.shape, dtype)
        jitter, chance = rng.random((2, self.count))
        sizes = np.empty_like(z)
        sizes[:] = self.step * (_JITTER[0] + (_JITTER[1] - _JITTER[0]) * jitter)
        before = 0.5 * _squares(momentum) - self._densities
        with np.errstate(all="ignore"):
            densities = np.array(self.frame.leapfrog(z, momentum, gradient, sizes, count), float)
            rise = np.fmin(0.5 * _squares(momentum) - densities - before, np.inf)
            chances = np.exp(-np.maximum(rise, 0.0))
            own = self.frame.own_coordinates(z)
        stay = np.flatnonzero(~(chance < chances))
        ends, starts = (
            (z, gradient, own, densities),
            (self.z, self._gradient, self.own, self._densities),
        )
        for end, start in zip(ends, starts, strict=True):
            end[..., stay] = start[..., stay]
        self.z, self._gradient, self.own, self._densities = ends
        self.evaluations += count * self.count
        return chances, rise > DIVERGENT_RISE

    def tune(self) -> None:
        """Settle the step, then the coordinates, then lengthen the path while that pays."""
        self._adapt_step(_FIRST_WINDOW)
        stretch, moved_before = 1.0, 0.0
        for length in _WINDOWS:
            states, scores = self._adapt_step(length)
            if self.spare_paths < 1:
                return
            moved = _movement(states)
            width = self._match(states, scores, moved)
            if width is None:
                moved_before = 0.0
                # The direction that was slow has now been widened, unless to a Fisher frame.
                stretch = stretch if self._target.effort.fisher_frame else 1.0
            elif moved > 0.25 or moved < 1.4 * moved_before or self.steps == _MOST_STEPS:
                wasted = moved < min(0.25, 1.4 * moved_before)
                self.path = _PATH * width * stretch / (2.0 if wasted else 1.0)
                return
            else:
                stretch, moved_before = 2.0 * stretch, moved
            self.path = _PATH * (width or 1.0) * stretch

    def _adapt_step(self, length: int) -> Array:
        """Tune the step size over so many paths.

        Returns the states and their scores, without latent variables: (2, length, d, count).
        """
        d, logs = self._target.d, []
        states = np.zeros((2, length, d, self.count))
        total = np.zeros(self.count)
        for done in range(length):
            if self.spent:
                return states
            progress.report("tuning the chains", self.evaluations)
            chances, _ = self.advance()
            total += chances
            excess = (chances.mean() - self.acceptance_goal) / math.sqrt(1.0 - self.acceptance_goal)
            self.step *= math.exp(max(-0.7, excess / math.sqrt(1.0 + 0.5 * done)))
            self.step = min(self.step, _LARGEST_STEP)
            states[:, done] = self.z[:d], self._gradient[:d]
            logs.append(math.log(self.step))
        self.step = math.exp(np.mean(logs[length // 2 :]))
        if (stuck := total < 0.02 * length).any() and not stuck.all():
            others = self._rng.choice(np.flatnonzero(~stuck), self.count)
            self._place(np.where(stuck, self.z[:, others], self.z))
        return states

    def _match(self, states: Array, scores: Array, moved: float) -> float | None:
        """Adapt the chains' coordinates to these states. Returns None if they changed, and
        otherwise the sd of the widest direction.
        """
        d = self._target.d
        points = states.transpose(0, 2, 1).reshape(-1, d)
        mean = points.mean(axis=0)
        _, sds, axes = np.linalg.svd((points - mean) / math.sqrt(len(points)), full_matrices=False)
        # Noise alone spreads the sds by this much (Marchenko and Pastur).
        noise = math.sqrt(d / max(self.count, len(points) * moved / (2.0 - moved)))
        far = (sds > 1.7 * (1.0 + noise)) | (sds < 0.55 * (1.0 - noise)) & (sds > 0)
        width = max(1.0, sds[0] / (1.0 + 0.5 * noise))
        if self._target.effort.fisher_frame:
            sds, axes = _nearest_in_fisher(points - mean, scores.transpose(0, 2, 1).reshape(-1, d))
            far = (np.abs(np.log(sds)) > _FAR) & (self._matches < _MOST_MATCHES)
        if not far.any():
            return width
        self._matches += 1
        change = np.eye(d) + (axes[far].T * (sds[far] - 1.0)) @ axes[far]
        z = self.z.astype(float)
        z[:d] = np.linalg.solve(change, z[:d] - mean[:, None])
        self._use(self.frame.centre + self.frame.root @ mean, self.frame.root @ change)
        self._place(z)
        return None


def _nearest_in_fisher(deviations: Array, scores: Array) -> tuple[Array, Array]:
    """The sds and, in rows, the axes of the normal whose scores best match these. Both are (k, d).

    In its own standard coordinates the Fisher divergence is least where Σ G Σ = C, for the
    covariances C of the points and G of their scores (Seyboldt and others' nutpie does the same).
    Unlike C alone, that narrows a direction which is stiff in only a part of the posterior.
    """
    # The ridge leaves a direction alone that the points do not span.
    C, G = (
        np.cov(x.T).reshape(len(x.T), -1) + 1e-3 * np.eye(len(x.T)) for x in (deviations, scores)
    )
    root = np.linalg.cholesky(C)
    values, vectors = np.linalg.eigh(root.T @ G @ root)
    axes, sds, _ = np.linalg.svd(root @ vectors * values.clip(1e-12) ** -0.25)
    return sds, axes.T


def _squares(columns: Array) -> Array:
    if columns.dtype == float or len(columns) < _SHORT_SUM:
        return np.einsum("ij,ij->j", columns, columns).astype(float)
    return np.add.reduce(columns * columns, axis=0, dtype=float)


def _movement(states: Array) -> float:
    """How fast the chains move: one minus the largest lag-one autocorrelation of any coordinate, or
    of its distance from the mean.
    """
    both = np.concatenate([states, np.abs(states - states.mean(axis=(0, 2))[:, None])], axis=1)
    jumps = (np.diff(both, axis=0) ** 2).mean(axis=(0, 2))
    return min(1.0, float((0.5 * jumps / both.var(axis=(0, 2)).clip(1e-300)).min()))

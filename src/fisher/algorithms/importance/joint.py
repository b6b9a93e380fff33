"""Importance sampling of a target's own coordinates and its latent variables together.

In the chains' frame all but the last few own coordinates, those of sds and shapes, are nearly
standard normal whatever the few are. So they are drawn as such, and the few from a mixture that is
fitted to pilot draws. It is fitted to the posterior times a weight that grows with the distance of
any reported value from its mean, since the sds need most draws in the tails.

The weights show how far the frame is from exact. Unless they are even everywhere, also far out in
an sd's tail, the draws would miss part of that tail unawares, and chains must do the work.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fisher.algorithms import monte_carlo_error
from fisher.algorithms.estimate import Draws, Estimate
from fisher.algorithms.guard_protocol import Guard
from fisher.algorithms.importance import mixture
from fisher.algorithms.importance.mixture import Mixture
from fisher.algorithms.monte_carlo_error import INDEPENDENT_BLOCKS
from fisher.algorithms.pareto import effective_size, pareto_k
from fisher.support import progress
from fisher.support.arrays import Array, normals
from fisher.support.optimise.ridges import RADIUS
from fisher.support.thresholds import (
    FAR_SHARE,
    LARGEST_WEIGHTS_K,
    LATENT_NOISE_AT_CENTRE,
    LATENT_NOISE_FAR_OUT,
    LATENT_NOISE_IN_BOUNDED_TAIL,
    LATENT_NOISE_IN_TAIL,
    LATENT_NOISE_TO_RETRY,
    LEAST_EFFICIENCY,
    LIMITS,
    LONG_TAIL_SHARES,
    LONG_TAILED_KURTOSIS,
    OUT_OF_REACH,
    SLIGHT_WEIGHT,
)
from fisher.targets.protocols import Target, Whitened, in_proportion, weighted_moments

# These set only how soon an answer comes. Whether it is one, ``support/thresholds.py`` decides.
# Draws: of a pilot; of the first run that may answer, about what the limit for sds needs; and for
# fitting a mixture.
_PILOT, _FIRST, _FITTED = 512, 3072, 3000
# Chains seldom reach far places, so where there are any the draws may be so many times as many.
_PATIENCE = 3
_MOST_RUNS, _COMPONENTS = 9, 8
# Of the target's widest component, and of those at far places: in the first pilot, and later.
_WIDE_SHARES = 0.5, 0.15
# A far place's component is so much wider than its normal, which is a lower bound's and too narrow.
_WIDER = 1.3
# The first coordinates follow the last in a straight line for so many sds, as far as pilots reach.
_STRAIGHT = 4.0
# The most that a draw's tilt counts for. In judging a run it is low, or one draw in a far arm would
# end the runs. In fitting a mixture it only keeps sums from overflowing.
_USUAL_TILT, _MOST_TILT = 90.0, 1e10
# Effective draws, after which the guard knows where the middle is to a tenth of an sd.
_ENOUGH_TO_CENTRE = 100
# Pilots end once their weights keep this share of the draws, as EM seldom does much better.
_AMPLE = 0.55
# A run goes on if it needs fewer than so many times its draws; and so many, once that has risen.
_HOPEFUL, _NEARLY = 5.0, 2.0
# Draws at one place, whose spread shows the latent variables' noise; and such sets at the centre.
_PROBES, _PROBES_AT_CENTRE = 16, 4
# Such sets at each far place, where they probe the effects of a user's model.
_PROBES_OF_EFFECTS = 6
# For memory: the cells of one piece of draws, and the cells and the number of whole states kept.
_PIECE_CELLS, _STATE_CELLS, _STATES = 2**18, 2**23, 8192


class _MissedTail(Exception):
    """The draws may miss a tail of the latent variables, which no other proposal would mend."""


class _Scale:
    """The map between the mixture's standardised coordinates and the frame's last coordinates, by
    way of the target's ``compact`` scale.
    """

    def __init__(self, target: Target, frame: Whitened) -> None:
        last = slice(target.d - target.free_coordinates, None)
        self._target, self._centre, root = target, frame.centre[last, None], frame.root[last, last]
        sds = np.linalg.norm(root, axis=1, keepdims=True)
        low, self._middle, high = (target.compact(self._centre + x * sds) for x in (-1, 0, 1))
        self._root, self._inverse = 0.5 * (high - low) / sds * root, np.linalg.inv(root)

    @property
    def log_jacobian(self) -> float:
        """The constant that ``to_frame`` leaves out."""
        return float(np.linalg.slogdet(self._inverse @ self._root)[1])

    def widened(self, last: Mixture, share: float, places: Sequence[Array]) -> Mixture:
        """The mixture with the target's widest component added, and one at each far place. Each of
        the two kinds is added with this ``share``.
        """
        inverse, k, wide = np.linalg.inv(self._root), len(self._root), []
        for points in places:
            own = inverse @ (self._target.compact(points.T[-k:]) - self._middle)
            axes = np.subtract(*np.hsplit(own[:, 1:], 2)) / (2.0 * RADIUS)
            if np.isfinite(own).all() and np.linalg.matrix_rank(axes) == k:
                wide.append((own[:, 0], _WIDER * np.transpose(np.linalg.qr(axes.T, mode="r"))))
        for done, normal in enumerate(wide):
            last = last.with_component(
                share / (len(wide) * (1.0 - share) + (done + 1) * share), *normal
            )
        if (widest := self._target.widest()) is None:
            return last
        return last.with_component(
            share, inverse @ (widest[0] - self._middle[:, 0]), inverse * widest[1]
        )

    def to_frame(self, points: Array) -> tuple[Array, Array]:
        """The points in the frame, and the log Jacobian less a constant: −∞ out of range."""
        free, logs = self._target.from_compact(self._middle + self._root @ points)
        is_valid = np.isfinite(logs)
        z = self._inverse @ np.where(is_valid, free - self._centre, 0.0)
        return z, np.where(is_valid, logs, -np.inf)


class _Proposal(NamedTuple):
    """The importance proposal, in a frame's standard coordinates.

    The ``last`` own coordinates of the frame come from the mixture. The first are ``line`` times
    (1, the mixture's point, a standard normal).
    """

    frame: Whitened
    scale: _Scale
    last: Mixture
    line: Array

    def draw(
        self, rng: np.random.Generator, count: int, last: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Draw from the proposal. Returns the states (variables, count), the mixture's points, the
        log weights less ``log_constant``, and the target's points (count, d).
        """
        p, z = len(self.line), normals(rng, (self.frame.d, count))
        last = self.last.draw(rng, count) if last is None else last
        z[p : p + len(last)] = 0.0
        logs = 0.5 * np.einsum("ij,ij->j", z, z) - self.last.log_density(last)
        z[:p] = self.line @ np.vstack([np.ones(count), last.clip(-_STRAIGHT, _STRAIGHT), z[:p]])
        z[p : p + len(last)], log_slopes = self.scale.to_frame(last)
        densities, points = self.frame.density_and_points(z)
        return z, last, logs + log_slopes + densities, points

    @property
    def log_constant(self) -> float:
        p, normal = len(self.line), self.frame.d - self.last.means.shape[1]
        of_line = float(np.linalg.slogdet(self.line[:, self.line.shape[1] - p :])[1])
        of_maps = of_line + self.scale.log_jacobian + self.frame.log_constant
        return of_maps + 0.5 * normal * math.log(2 * math.pi)

    def pieces(self, count: int) -> list[int]:
        step = max(16, _PIECE_CELLS // self.frame.d // 16 * 16)
        return [min(step, count - first) for first in range(0, count, step)]

    def probed(self, rng: np.random.Generator, places: Array) -> Array:
        """Sorted log weights of a few draws at each of these (k, places) values of the last
        coordinates.
        """
        last, logs = np.repeat(places, _PROBES, axis=1), []
        for count in self.pieces(last.shape[1]):
            logs.append(self.draw(rng, count, last[:, :count])[2])
            last = last[:, count:]
        return np.sort(np.hstack(logs).reshape(-1, _PROBES))

    def noise(self, rng: np.random.Generator, places: Array) -> Array:
        """The sd of the log weights at each of them."""
        ordered = self.probed(rng, places)
        # By the upper half, as only large weights can be missed.
        return np.nan_to_num(ordered[:, -2] - np.median(ordered, axis=1), nan=np.inf) / 1.28


class _WeighedRun:
    """Importance draws from one proposal. The first ``most_states`` keep their latent variables."""

    def __init__(self, target: Target, proposal: _Proposal, most_states: int) -> None:
        self.target, self.proposal, self._most_states = target, proposal, most_states
        # The frame's first coordinates and the mixture's points; and the target's points.
        self.z: Array = np.empty((target.d, 0))
        self.points: Array = np.empty((0, target.d))
        self.logs: Array = np.empty(0)
        # The multiple of its draws that the limits would take, when it was last judged.
        self.shortfall = 0.0
        self._values: list[Array] = []
        self._states: list[Array] = []

    def __len__(self) -> int:
        return len(self.logs)

    def values(self) -> Array:
        """The reported values of the points. Each is computed once, as that may be costly."""
        if (done := sum(map(len, self._values))) < len(self):
            self._values = [np.vstack([*self._values, self.target.reported(self.points[done:])])]
        return self._values[0]

    def extend(self, goal: int, rng: np.random.Generator) -> None:
        z, points, logs, count = [self.z], [self.points], [self.logs], len(self)
        for size in self.proposal.pieces(goal - count):
            progress.report("importance draws", count, goal)
            states, last, own, placed = self.proposal.draw(rng, size)
            if count < self._most_states:
                self._states.append(states.astype(np.float32))
            z.append(np.vstack([states[: self.target.d - len(last)], last]))
            points.append(placed)
            logs.append(own)
            count += size
        self.z, self.points, self.logs = np.hstack(z), np.vstack(points), np.hstack(logs)

    def finish(self, rng: np.random.Generator, most: float, guard: Guard | None) -> Estimate | None:
        """Draw until the figures are within the limits. None if a new proposal would do better.

        Without a ``guard`` they are not judged.
        """
        before = math.inf
        while True:
            count, ess, k = len(self), effective_size(self.logs), pareto_k(self.logs)
            weights = np.exp(self.logs - self.logs.max())
            weights /= weights.sum()
            # Where no weight stands out, the shape of their tail is that of the proposal's tilt.
            if not (
                ess > LEAST_EFFICIENCY * count
                and (k < LARGEST_WEIGHTS_K or weights.max() < SLIGHT_WEIGHT)
            ):
                return None
            values, undefined = monte_carlo_error.as_numbers(self.values(), weights)
            figures = monte_carlo_error.assess(
                self.target,
                self.points,
                values,
                weights,
                undefined,
                guard,
                blocks=INDEPENDENT_BLOCKS,
            )
            if guard and self._may_miss_a_tail(values, weights, rng):
                raise _MissedTail
            self.shortfall = shortfall = (figures.bounds() / LIMITS).max() ** 2
            if shortfall <= 1 or not guard:
                break
            # Errors that grow with the draws come from a region that this proposal seldom reaches.
            if not shortfall < min(_HOPEFUL, max(before, _NEARLY)) or count + 32 > most:
                return None
            before = shortfall
            self.extend(int(min(most, count * min(max(1.1 * shortfall, 1.3), 2.0))) // 32 * 32, rng)
        errors = dict(zip(("mean_se", "sd_se"), figures.standard_errors, strict=False))
        estimate = Estimate(
            *weighted_moments(self.points, weights),
            count,
            draws=Draws(self.points, weights),
            info={"pareto_k": k, "ess": ess} | errors,
            moments=weighted_moments(values, weights),
            figures=figures,
            evidence=self._evidence(),
        )
        if self._states:
            kept = np.hstack(self._states).T
            chosen = in_proportion(weights[: len(kept)], len(kept) // 32 * 32)
            estimate.states = self.proposal.frame, kept[chosen, :, None]
        return estimate

    def _evidence(self) -> tuple[float, float]:
        ratios = np.exp(self.logs - (top := self.logs.max()))
        value = top + math.log(ratios.mean()) + self.proposal.log_constant
        error = ratios.std() / ratios.mean() / math.sqrt(len(ratios))
        return float(value), math.hypot(error, self.proposal.frame.rounding)

    def _may_miss_a_tail(self, values: Array, weights: Array, rng: np.random.Generator) -> bool:
        """Whether an sd rests on a long tail in which the latent variables are far from normal.

        There they meet a wall on one side, and on the other reach further than any draw does.
        """
        if self.proposal.frame.d == self.target.d:
            return False
        squares = (values - weights @ values) ** 2
        squares /= (weights @ squares).clip(1e-300)
        kurtoses = weights @ squares**2
        shares = np.linspace(*LONG_TAIL_SHARES, 9)
        for column in np.argsort(-kurtoses)[
            : np.count_nonzero(kurtoses > LONG_TAILED_KURTOSIS)
        ].tolist():
            order = np.argsort(-(own := squares[:, column]))
            far = order[np.searchsorted(np.cumsum((weights * own)[order]), shares)]
            logs = self.proposal.probed(rng, self.z[-self.target.free_coordinates :, far])
            noise = np.median(logs.std(axis=1))
            if not self.target.is_bounded(column):
                return not noise < LATENT_NOISE_IN_TAIL
            if not noise < LATENT_NOISE_IN_BOUNDED_TAIL:
                return True
        return False


class _PastRuns:
    """The pooled draws of all runs so far, each run weighted by its effective sample size."""

    def __init__(self, target: Target) -> None:
        self._target, self._runs, self._weights = target, list[_WeighedRun](), list[Array]()

    def add(self, run: _WeighedRun, guard: Guard | None) -> float:
        """Pool a run's draws. Returns their efficiency under the tilted weights."""
        # The few largest are cut down, or one draw would be all that the next proposal knows.
        new = np.exp(np.minimum(run.logs - np.sort(run.logs)[-3], 0.0))
        self._runs.append(run)
        self._weights.append(new * new.sum() / (new @ new))
        self._z, weights = np.hstack([each.z for each in self._runs]), np.hstack(self._weights)
        self._shares, points = weights / weights.sum(), [each.points for each in self._runs]
        if guard and self._shares @ self._shares < 1.0 / _ENOUGH_TO_CENTRE:
            guard.centre_on(np.vstack(points), self._shares)
        tilts = _tilt(self._target, np.vstack([each.values() for each in self._runs]), self._shares)
        # A first draw in a far arm should lead the next mixture there, and not condemn this one.
        own = (self._shares * tilts.clip(max=_USUAL_TILT))[-len(run) :]
        self._tilted = self._shares * tilts / (self._shares @ tilts)
        return float(own.sum() ** 2 / (own @ own) / len(run))

    def proposal(self, rng: np.random.Generator, most: int, places: Sequence[Array]) -> _Proposal:
        k, tilted = self._target.free_coordinates, self._tilted
        count = min(most, 1 + int(1.0 / (tilted @ tilted) / (10.0 * k + 10.0)))
        z, weights = self._z[-k:], tilted
        if len(tilted) > _FITTED:
            chosen, times = np.unique(in_proportion(tilted, _FITTED), return_counts=True)
            z, weights = z[:, chosen], times / _FITTED
        line = _line(self._z, self._shares, len(self._z) - k)
        first = self._runs[0].proposal
        last = first.scale.widened(mixture.fitted(z, weights, count, rng), _WIDE_SHARES[1], places)
        # A narrow mode is better served by its own component than by any that EM finds.
        return first._replace(last=last.reweighed(z, weights) if places else last, line=line)

    def far_places(self) -> Array:
        """The last coordinates of the draws that lie far out in each tail of each of them."""
        last = self._z[-self._target.free_coordinates :]
        below = np.cumsum(self._shares[order := np.argsort(last)], axis=1)
        ranks = np.column_stack(
            [(below < share).sum(axis=1) for share in (FAR_SHARE, 1.0 - FAR_SHARE)]
        )
        return last[:, np.take_along_axis(order, ranks, 1).ravel()]


def weigh(
    target: Target,
    start: Estimate,
    rng: np.random.Generator,
    budget: float,
    draws: int = 0,
    guard: Guard | None = None,
    frame: Whitened | None = None,
) -> tuple[Estimate | None, int]:
    """An estimate that is within the limits, or None; and the evaluations that were spent.

    The ``guard`` judges it, and shows the mixture where else to go. Asked for so many ``draws``
    instead, it makes those and no more. With latent variables it keeps equally weighted states, as
    chains do. The ``frame`` is by default the target's for weighing.
    """
    k, p, pool = target.free_coordinates, target.d - target.free_coordinates, _PastRuns(target)
    frame = frame or target.for_weighing(*target.proposal(start.mean, start.root))
    line = np.eye(p, 1 + k + p, 1 + k)
    scale = _Scale(target, frame)
    has_latent, ceiling = frame.d > target.d, budget
    states = has_latent * min(max(_STATES, draws), _STATE_CELLS // frame.d)
    spent, best, efficiency, size, hopeless = 0, 0.0, 0.0, 0, 0

    def places() -> list[Array]:
        return [*start.far_places, *(guard.places() if guard else ())]

    with np.errstate(all="ignore"):
        first = scale.widened(Mixture.standard(k), _WIDE_SHARES[0], places())
        proposal = _Proposal(frame, scale, first, line)
        if has_latent:
            # Pilots would be wasted where one lucky probe let them begin.
            centre = np.zeros((k, _PROBES_AT_CENTRE))
            if not proposal.noise(rng, centre).mean() < LATENT_NOISE_AT_CENTRE:
                return None, _PROBES_AT_CENTRE * _PROBES
        for done in range(_MOST_RUNS):
            run = _WeighedRun(target, proposal, states if size else 0)
            count = max(draws, size) if size else _PILOT * (1 + (done + target.d // 8) // 2)
            # Chains seldom reach far places, so with those there is no better use for the budget.
            most = target.effort.mixture_draws * (_PATIENCE if places() else 1)
            budget = min(ceiling, most + 3 * draws)
            if spent + count > budget:
                break
            run.extend(count, rng)
            try:
                found = run.finish(rng, budget - spent, guard) if size else None
            except _MissedTail:
                return None, spent + len(run)
            spent += len(run)
            if found or not np.isfinite(run.logs.max()):
                return found and replace(found, far_places=places()), spent
            hopeless += target.effort.gives_up_early and run.shortfall > OUT_OF_REACH
            if hopeless > 1:
                break
            # One poor run may have found a far arm, which the next mixture will cover.
            before, efficiency = efficiency, pool.add(run, guard)
            if not (efficiency > 0 and max(before, efficiency) > 0.03 * min(done, 3)):
                break
            is_ample = efficiency > _AMPLE and not size
            proposal = pool.proposal(rng, 1 if is_ample and not done else _COMPONENTS, places())
            if size or is_ample or (done > 1 and efficiency < 1.1 * best):
                size, spent = 2 * size or _FIRST, spent + 2 * k * _PROBES * has_latent
                noise = proposal.noise(rng, pool.far_places()).max() if has_latent else 0.0
                # Another mixture cannot mend what the latent variables do to the weights.
                if not noise < (LATENT_NOISE_FAR_OUT if size == _FIRST else LATENT_NOISE_TO_RETRY):
                    break
                if guard and p and size == _FIRST and target.effort.most_far_noise < math.inf:
                    far = np.tile(pool.far_places(), _PROBES_OF_EFFECTS)
                    noises = proposal.noise(rng, far).reshape(_PROBES_OF_EFFECTS, -1).mean(axis=0)
                    spent += far.shape[1] * _PROBES
                    if not noises.max() < target.effort.most_far_noise:
                        break
            best = max(best, efficiency)
    return None, spent


def _tilt(target: Target, values: Array, shares: Array) -> Array:
    values = monte_carlo_error.as_numbers(values, shares)[0]
    squares = np.where(shares[:, None] > 0, values - shares @ values, 0.0) ** 2
    # A discrete value's limits do not shrink with its sd, so a rare one needs no more draws.
    steps = target.steps(values)
    variances = np.maximum(shares @ squares, 1e-300 if steps is None else steps**2 + 1e-300)
    return 1.0 + 0.3 * (squares / variances).max(axis=1).clip(max=_MOST_TILT)


def _line(z: Array, shares: Array, p: int) -> Array:
    """The first coordinates' regression on the last, shrunk towards N(0, I) for its noise."""
    inputs, size = (
        np.vstack([np.ones(z.shape[1]), z[p:].clip(-_STRAIGHT, _STRAIGHT)]),
        1.0 / (shares @ shares),
    )
    ridge = 8.0 * len(z) / size
    weighted = inputs * shares
    slopes = np.linalg.solve(
        weighted @ inputs.T + ridge * np.eye(len(inputs)), weighted @ z[:p].T
    ).T
    left = z[:p] - slopes @ inputs
    cov = ((left * shares) @ left.T + 2.0 * ridge * np.eye(p)) / (1.0 + 2.0 * ridge)
    return np.hstack([slopes, (1.0 + 0.15 / math.sqrt(p or 1)) * np.linalg.cholesky(cov)])

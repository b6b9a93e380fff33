"""Run the Hamiltonian chains until their own standard errors are small enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from fisher.algorithms import findings as found
from fisher.algorithms import monte_carlo_error
from fisher.algorithms.estimate import Draws, Estimate
from fisher.algorithms.guard_protocol import Guard, GuardMaker
from fisher.algorithms.mcmc import affected_terms
from fisher.algorithms.mcmc.chain_diagnostics import mixing, split_rhat
from fisher.algorithms.mcmc.hamiltonian import Chains
from fisher.algorithms.monte_carlo_error import Figures, standard_error
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.support.threads import mapper
from fisher.support.thresholds import (
    DIVERGENT_SHARE,
    FAR_OFF,
    HEAVY_TAIL_K,
    LARGEST_RHAT,
    LIMITS,
    OUT_OF_REACH,
    SD_LIMIT,
    UNMIXED_RHAT,
    UNREACHED_VARIANCE,
)
from fisher.targets.cures import Cure, Remedy
from fisher.targets.protocols import Target, in_proportion, weighted_moments

_FEWEST_PATHS, _FIRST_DRAWS, _MOST_KEPT = 16, 4096, 2**16
# Of whole states, where a frame has latent variables. Tables draw on them before any new run.
_MOST_STATE_CELLS = 2**23
# The draws that chains may make for the sake of the other terms, once they have given up on some.
_MOST_FOR_OTHERS = 2**14
# After too many divergent paths, the chains try again at each of these acceptance rates.
_CAREFUL_GOALS = 0.93, 0.98
# The last of them can mend a share of 0.5%, as on a Gaussian process, but hardly one of this size.
_BEYOND_CARE = 20 * DIVERGENT_SHARE
# After the first draws, the work that is left may be overstated so many times.
_EARLY_DOUBT = 6.0
_NO_COLUMNS = np.empty(0, int)


def usual_budget(target: Target) -> int:
    """The default budget, in evaluations of the density: some minutes' work."""
    return int(min(max(2e13 / target.cost, 1e6), 1e7))


def out_of_budget(
    target: Target, budget: int, needed: float = 0.0, early: bool = False
) -> found.OutOfBudget:
    """The finding that the budget ran out, which suggests a generous, round budget instead."""
    enough = max(usual_budget(target), 4 * budget, 4 * needed)
    return found.OutOfBudget(budget, _rounded_up(enough), early)


def _rounded_up(count: float) -> int:
    unit = 10 ** int(math.log10(count))
    return int(math.ceil(count / unit) * unit)


class _Thinned:
    """An evenly thinned store that keeps at most ``most`` of the arrays offered to it."""

    def __init__(self, most: int, shape: tuple[int, ...], dtype: Any = float) -> None:
        # Only the pages that are filled take memory.
        self._space = np.empty((max(8, most // 2 * 2), *shape), dtype)
        self._count, self.stride, self.offered = 0, 1, 0

    @property
    def kept(self) -> Array:
        return self._space[: self._count]

    def offer(self, array: Array) -> None:
        if self.offered % self.stride == 0:
            if self._count == len(self._space):
                self._count, self.stride = self._count // 2, 2 * self.stride
                self._space[: self._count] = self._space[::2]
            self._space[self._count] = array
            self._count += 1
        self.offered += 1


class _Summary(NamedTuple):
    """The draws so far, chain after chain, and their figures. ``shortfall`` times as many are
    needed.
    """

    points: Array  # (draws, d)
    values: Array  # (draws, terms)
    weights: Array | None  # (draws,)
    figures: Figures
    shortfall: float


class _Run:
    """The draws of chains whose tuning no longer changes."""

    def __init__(
        self,
        target: Target,
        chains: Chains,
        tolerance: float | None,
        draws: int,
        guard: Guard | None,
    ) -> None:
        self.target, self.chains, self.frame = target, chains, chains.frame
        self._tolerance, self._draws = tolerance, draws
        self._guard = guard
        self._most_kept = max(target.effort.kept_draws, int(4.0 / (tolerance or 1.0) ** 2))
        self.points = _Thinned(self._most_kept // chains.count, chains.own.shape, chains.own.dtype)
        states = min(max(_MOST_KEPT, draws), _MOST_STATE_CELLS // self.frame.d)
        self.states = None
        if self.frame.d > target.d or not target.has_density:
            self.states = _Thinned(states // chains.count, chains.z.shape, np.float32)
        self.accepted, self.divergences = 0.0, 0
        self.divergent_starts = _Thinned(_FIRST_DRAWS, (target.d,))
        # What was last reported of the kept points, as (chains, draws, terms), and their stride.
        self._known: tuple[Array, int] | None = None

    @property
    def length(self) -> int:
        return self.points.offered

    @property
    def divergent(self) -> bool:
        """Whether too many paths diverged. On a log-concave target they only hit a wall."""
        return not self.target.log_concave and self.divergent_share > DIVERGENT_SHARE

    @property
    def divergent_share(self) -> float:
        return self.divergences / max(1, self.length * self.chains.count)

    def finish(self) -> _Summary:
        """Go on until the draws are enough, or it is plain that they never will be."""
        if self._draws:
            self._extend(max(self._draws, _FIRST_DRAWS) // self.chains.count)
            summary = self._summarise()
            return summary._replace(shortfall=summary.shortfall if self.chains.spent else 0.0)
        length = _FIRST_DRAWS // self.chains.count
        if self.target.effort.gives_up_early:
            self._extend(length // 4)
            if self.divergent and self.divergent_share > _BEYOND_CARE:
                return self._summarise()
        while True:
            self._extend(length)
            summary = self._summarise()
            if not 1 < summary.shortfall < math.inf or self.chains.spent or self.divergent:
                return summary
            patient = length * self.chains.count <= self.target.effort.draws_to_judge_tails
            if summary.shortfall > 4 and self.has_heavy_tail(summary) and not patient:
                return summary
            # Draws beyond those kept only thin the chains, which soon stops helping.
            thinned = length * self.chains.count > 4 * self._most_kept
            if self.cure(summary) and (summary.shortfall > 4 or thinned):
                return summary
            if thinned and summary.figures.farthest[0] > UNREACHED_VARIANCE:
                return summary
            # One far draw among the first can make any budget look too small.
            is_early = self.chains.is_held and length * self.chains.count <= _FIRST_DRAWS
            if (self.is_hopeless(summary) and not is_early) or (
                self.is_rare(summary) and (thinned or summary.shortfall > FAR_OFF)
            ):
                return summary
            length = math.ceil(length * min(max(1.05 * summary.shortfall, 1.2), 3.0))
            if not self._is_on_course(summary):
                length = min(length, self.length + self.chains.spare_paths)
                if length < 1.1 * self.length:
                    return summary

    def _is_on_course(self, summary: _Summary) -> bool:
        """Whether the chains may pass their allowance, as the budget should then do."""
        chains, paths = self.chains, math.ceil(self.length * (summary.shortfall - 1.0))
        return not chains.is_held or chains.affords(paths)

    def finish_other_terms(self, summary: _Summary) -> _Summary:
        """Having given up on some terms, go on while that would bring more within the limits."""
        chains = self.chains
        if self.divergent:
            chains.shorten_paths()
        while 1 < summary.shortfall < math.inf:
            most = min(self.length + chains.spare_paths, _MOST_FOR_OTHERS // chains.count)
            if most < 1.5 * self.length:
                break
            figures, growth = summary.figures, most / self.length
            hopeless = figures.failing(LIMITS * math.sqrt(growth))
            hopeless = np.union1d(hopeless, self.spoilt(summary, _NO_COLUMNS))
            if np.isin(figures.failing(LIMITS), hopeless).all():
                break
            self._extend(min(most, 3 * self.length))
            summary = self._summarise()
        return summary

    def spoilt(self, summary: _Summary, unmixed: Indices) -> Indices:
        """The columns of the terms that depend on the ``unmixed`` ones, or on where paths
        diverge.
        """
        points, values, weights, _, _ = summary
        troubled, every = values[:, unmixed], np.arange(values.shape[1])
        if not (self.divergent or len(unmixed)):
            return _NO_COLUMNS
        # The trouble may lie in latent variables, whose draws are not at hand.
        if self.frame.d > self.target.d or weights is not None:
            return every
        if self.divergent:
            starts = self.frame.points(self.divergent_starts.kept.T)
            if not len(coordinates := affected_terms.displaced(points, starts)):
                return every
            troubled = np.hstack([troubled, points[:, coordinates]])
        return affected_terms.dependent(values, troubled)

    def is_hopeless(self, summary: _Summary) -> bool:
        """Whether finishing would take far more than the budget. Early on that is a rough guess."""
        if not self.target.effort.gives_up_early:
            return False
        work = self.length * self.chains.count * self.chains.steps
        doubt = 1.0 + _EARLY_DOUBT * _FIRST_DRAWS / (self.length * self.chains.count)
        # Within their allowance, a rough guess should not stop chains that were given no budget.
        budget = usual_budget(self.target) if self.chains.is_held else self.chains.budget
        return work * summary.shortfall > doubt * budget

    def cure(self, summary: _Summary) -> Cure | None:
        """The target's advice for the least certain sd, once enough draws have been made."""
        full = 2 * len(summary.points) >= self._most_kept
        return self.target.cure(summary.figures.noisiest_sd()) if full else None

    def has_heavy_tail(self, summary: _Summary) -> bool:
        """Whether some value's tail is too heavy for any budget to give its sd."""
        full = 2 * len(summary.points) >= self._most_kept
        far_off = summary.shortfall > FAR_OFF and self.is_hopeless(summary)
        return (full or far_off) and summary.figures.heaviest[0] > HEAVY_TAIL_K

    def is_rare(self, summary: _Summary) -> bool:
        """Whether a bounded value's sd alone is unsure after all the draws that can be kept."""
        figures, full = summary.figures, 2 * len(summary.points) >= self._most_kept
        has_mixed = (figures.bounds() <= LIMITS).tolist() == [True, False, True]
        return full and has_mixed and self.target.is_bounded(figures.noisiest_sd())

    def _extend(self, length: int) -> None:
        chains = self.chains
        while self.length < length and not chains.spent:
            progress.report(
                "draws of the chains", self.length * chains.count, length * chains.count
            )
            chances, has_diverged = chains.advance()
            self.accepted += chances.sum()
            if has_diverged.any():
                self.divergences += int(has_diverged.sum())
                for start in chains.own.T[has_diverged]:
                    self.divergent_starts.offer(start)
            self.points.offer(chains.own)
            if self.states:
                self.states.offer(chains.z)

    def _summarise(self) -> _Summary:
        target = self.target
        z = np.transpose(self.points.kept, (1, 2, 0)).reshape(target.d, -1)
        points = self.frame.points(z)
        weights = self.frame.weights(points)
        values, undefined = monte_carlo_error.as_numbers(self._reported(points), weights)
        figures = monte_carlo_error.assess(target, points, values, weights, undefined, self._guard)
        shortfall = _shortfall(points, values, figures, self.chains.count, self._tolerance)
        return _Summary(points, values, weights, figures, shortfall)

    def _reported(self, points: Array) -> Array:
        """The reported values. Only new points are transformed, as that may be costly."""
        count, stride = self.chains.count, self.points.stride
        if self.target.linear:
            return self.target.reported(points)
        old = [self._known[0][:, :: stride // self._known[1]]] if self._known else []
        new = points.reshape(count, -1, self.target.d)[:, old[0].shape[1] if old else 0 :]
        if new.size:
            values = self.target.reported(new.reshape(-1, self.target.d))
            old.append(values.reshape(count, new.shape[1], -1))
        self._known = np.concatenate(old, axis=1), stride
        return self._known[0].reshape(len(points), -1)


def sample(
    target: Target,
    start: Estimate,
    rng: np.random.Generator,
    budget: int,
    tolerance: float | None = None,
    threads: int = 1,
    spent: int = 0,
    draws: int = 0,
    *,
    guard: GuardMaker | None,
) -> Estimate | None:
    """Tune and run the chains, and return their estimate.

    None if the ``budget``, of which some may be ``spent`` already, ends before any draws.

    Without a ``tolerance`` it runs until the verdict's limits are surely met, or for so many
    ``draws`` if those are given. Only those, which follow a verdict, need no ``guard``.
    """
    run = None
    with mapper(threads) as spread:
        normal = target.proposal(start.mean, start.root)
        chains = Chains(target, *normal, rng, target.effort.chains, budget - spent, spread)
        for goal in (chains.acceptance_goal, *_CAREFUL_GOALS):
            chains.acceptance_goal = goal
            chains.tune()
            if run is None and not draws:
                budget = _hold_to_nuts(chains, target.effort.nuts_runs, budget, spent)
            if not chains.affords(_FEWEST_PATHS) or (run and _cannot_retry(chains)):
                break
            own = guard(target, chains.frame.centre, chains.frame.root) if guard else None
            run = _Run(target, chains, tolerance, draws, own)
            summary = run.finish()
            is_futile = goal in _CAREFUL_GOALS and run.divergent_share > _BEYOND_CARE
            if chains.spent or not run.divergent or (is_futile and target.effort.gives_up_early):
                break
            if _cannot_retry(chains):
                break
        if run and run.frame is chains.frame and target.effort.gives_up_early and not draws:
            summary = run.finish_other_terms(summary)
    if run is None:
        return None
    result = _result(run, summary, spent)
    result.failure = _failure(run, summary, budget, spent)
    rhat = np.where(summary.figures.continuous, result.info["rhat"], 1.0)
    if result.failure and math.isfinite(rhat.max() + summary.shortfall):
        noisy = np.union1d(summary.figures.failing(LIMITS), np.flatnonzero(rhat > LARGEST_RHAT))
        result.failing = np.union1d(noisy, run.spoilt(summary, np.flatnonzero(rhat > UNMIXED_RHAT)))
    return result


def _hold_to_nuts(chains: Chains, runs: tuple[float, float], budget: int, spent: int) -> int:
    """Limit the tuned chains to so many ``runs`` of NUTS, and return the whole budget."""
    if runs[0] == math.inf:
        return budget
    usual, most = (each * chains.nuts_gradients for each in runs)
    # Whatever went before, they get their first draws.
    least = spent + chains.evaluations + _FIRST_DRAWS * chains.steps
    budget = min(budget, math.ceil(max(most, least) / 10_000) * 10_000)
    chains.budget, chains.allowance = budget - spent, int(min(max(usual, least), budget)) - spent
    return budget


def _cannot_retry(chains: Chains) -> bool:
    """Whether the allowance is too nearly spent for the first draws of another run."""
    return chains.is_held and chains.spare_paths * chains.count < _FIRST_DRAWS


def _failure(run: _Run, summary: _Summary, budget: int, spent: int) -> found.Finding | None:
    """The finding on why the chains did not finish, or None if they did."""
    target, chains, shortfall, figures = run.target, run.chains, summary.shortfall, summary.figures
    if shortfall == math.inf:
        return found.ChainsStuck()
    if run.divergent and (chains.acceptance_goal in _CAREFUL_GOALS or chains.is_held):
        is_short = _cannot_retry(chains) or not chains.affords(_FEWEST_PATHS)
        short = budget if is_short else None
        return found.Divergences(int(run.divergences), target.cure_for_funnels, short)
    noisiest = target.term(figures.noisiest_sd())
    if shortfall > 1 and (cure := run.cure(summary)):
        return found.RareValues(noisiest, cure)
    if shortfall > 1 and run.has_heavy_tail(summary):
        return found.HeavyTail(target.term(figures.heaviest[1]))
    if shortfall > 1 and not chains.spent and run.is_rare(summary):
        return found.RareValues(noisiest, Cure(Remedy.READ_INTERVAL))
    missed, column = figures.farthest
    if shortfall > 1 and missed > UNREACHED_VARIANCE and run.length * chains.count > _MOST_KEPT:
        rise = math.sqrt(1 + missed) - 1
        return found.UnreachedMass(target.term(column), rise, target.cure_for_funnels)
    is_rare = figures.largest_error() > math.sqrt(OUT_OF_REACH) * 0.5 * SD_LIMIT
    if is_rare and not run.divergent and run.length >= _FIRST_DRAWS // chains.count:
        return found.RareValues(noisiest, None)
    if shortfall > 1 or run.divergent:
        needed = spent + chains.evaluations * min(shortfall, OUT_OF_REACH)
        return out_of_budget(target, budget, needed, early=not chains.spent)
    return None


def _shortfall(
    points: Array, values: Array, figures: Figures, count: int, tolerance: float | None
) -> float:
    """The factor by which the draws must grow to meet the limits and a good R-hat."""
    excess = figures.largest_error() / tolerance if tolerance else (figures.bounds() / LIMITS).max()
    varying = figures.continuous
    rhat = max(split_rhat(each, count).max(initial=1.0) for each in (points, values[:, varying]))
    if not math.isfinite(excess + rhat):
        return math.inf
    return max(min(excess, 1e100) ** 2, (rhat - 1.0) / (LARGEST_RHAT - 1.0))


def _result(run: _Run, summary: _Summary, spent: int) -> Estimate:
    chains, (points, values, weights, figures, _) = run.chains, summary
    shares = np.full(len(points), 1.0 / len(points)) if weights is None else weights
    moments = None if run.target.linear else weighted_moments(values, shares)
    if weights is not None:
        chosen = in_proportion(weights, len(points))
        points, values = points[chosen], values[chosen]
    mean = points.mean(axis=0)
    # By way of the frame, where the covariance is well conditioned.
    white = np.linalg.inv(run.frame.root) @ (points - mean).T
    cov = white @ white.T / len(points)
    # Stuck chains leave it singular, at any scale.
    ridge = 1e-12 * max(1.0, cov.diagonal().max())
    root = run.frame.root @ np.linalg.cholesky(cov + ridge * np.eye(len(mean)))
    by_chain = (values - values.mean(axis=0)).reshape(chains.count, -1, values.shape[1])
    ess, rhat = np.array([mixing(each) for each in np.moveaxis(by_chain, 2, 0)]).T
    constant = figures.values[1] == 0
    info = {
        "ess": np.where(constant, len(points), ess),
        "rhat": np.where(constant, 1.0, rhat),
        "divergences": run.divergences,
        "mean_se": figures.standard_errors[0],
        "sd_se": figures.standard_errors[1],
        "acceptance": run.accepted / (run.length * chains.count),
        "step_size": chains.step,
        "evaluations": spent + chains.evaluations,
    }
    if chains.count * values.shape[1] ** 2 <= _MOST_STATE_CELLS:
        info["cov_se"] = standard_error(by_chain.swapaxes(1, 2) @ by_chain / by_chain.shape[1])
    states = (run.frame, run.states.kept) if run.states else None
    has_latent = run.frame.d > run.target.d
    return Estimate(
        mean,
        root,
        run.length,
        None,
        Draws(points, chains=chains.count),
        info,
        moments=moments,
        figures=figures,
        states=states if has_latent else None,
        placed_states=None if has_latent else states,
    )

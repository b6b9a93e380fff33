"""Run the Hamiltonian chains until their own standard errors are small enough."""

import math

import numpy as np

from fisher.algorithms import accuracy
from fisher.algorithms.accuracy import LIMITS, Figures
from fisher.algorithms.estimate import Draws, Estimate
from fisher.algorithms.importance.quasi_random import standard_error
from fisher.algorithms.mcmc.chain_diagnostics import LARGEST_RHAT, mixing, split_rhat
from fisher.algorithms.mcmc.hamiltonian import Chains
from fisher.support import progress
from fisher.support.arrays import Array
from fisher.support.threads import mapper
from fisher.targets.target import Target, in_proportion, weighted_moments

CHAINS = 32
_FEWEST_PATHS, _FIRST_DRAWS, _MOST_KEPT = 16, 4096, 2**16
# Of whole states, where a frame has latent variables.
_MOST_STATES, _MOST_STATE_CELLS = 4096, 2**23
# With a larger share of divergent paths, the chains try again at each of these acceptance rates.
_DIVERGENT_SHARE, _CAREFUL_GOALS = 0.001, (0.93, 0.98)
# Squares with a Pareto k above 1/2 have no variance.
_HEAVY_K = 0.6
_UNMIXED_RHAT = 1.1


def usual_budget(target: Target) -> int:
    """In evaluations of the density: some minutes' work."""
    return int(min(max(2e13 / target.cost, 1e6), 1e7))


def out_of_budget(target: Target, budget: int, needed: float = 0.0) -> str:
    """Says how to finish. A budget is only a ceiling, so a generous one costs nothing."""
    enough = max(usual_budget(target), 4 * budget, 4 * needed)
    unit = 10 ** int(math.log10(enough))
    return (
        f"it ran out of its {budget:,} evaluations; "
        f"to finish, set the option max_evaluations={math.ceil(enough / unit) * unit}"
    )


class _Thinned:
    """Every so many of the arrays that it is offered, so as to hold at most ``most``."""

    def __init__(self, most: int) -> None:
        self.kept: list[Array] = []
        self._most, self._stride, self.offered = max(8, most // 2 * 2), 1, 0

    def offer(self, array: Array) -> None:
        if self.offered % self._stride == 0:
            if len(self.kept) == self._most:
                self.kept, self._stride = self.kept[::2], 2 * self._stride
            self.kept.append(array.copy())
        self.offered += 1


class _Run:
    """The draws of chains whose tuning no longer changes."""

    def __init__(self, target: Target, chains: Chains, most_kept: int) -> None:
        self.target, self.chains, self.frame = target, chains, chains.frame
        self.points = _Thinned(most_kept // chains.count)
        states = min(_MOST_STATES, _MOST_STATE_CELLS // self.frame.d)
        self.states = _Thinned(states // chains.count) if self.frame.d > target.d else None
        self.accepted, self.divergences, chains.divergences = 0.0, 0, 0

    @property
    def length(self) -> int:
        return self.points.offered

    @property
    def divergent(self) -> bool:
        """On a log-concave target a divergence is a path that hit a wall, and hides nothing."""
        allowed = _DIVERGENT_SHARE * self.length * self.chains.count
        return not self.target.log_concave and self.divergences > allowed

    def extend(self, length: int) -> None:
        chains = self.chains
        while self.length < length and not chains.spent:
            progress.report(
                "draws of the chains", self.length * chains.count, length * chains.count
            )
            self.accepted += chains.advance().sum()
            self.divergences = chains.divergences
            self.points.offer(chains.z[: self.target.d])
            if self.states:
                self.states.offer(chains.z)

    def gather(self) -> tuple[Array, Array]:
        """The points and what is reported of them, as rows, chain after chain."""
        z = np.transpose(self.points.kept, (1, 2, 0)).reshape(self.target.d, -1)
        points = self.frame.points(z)
        return points, self.target.reported(points)


def sample(
    target: Target,
    start: Estimate,
    rng: np.random.Generator,
    budget: int,
    tolerance: float | None = None,
    count: int = CHAINS,
    threads: int = 1,
    spent: int = 0,
) -> Estimate | None:
    """None if the ``budget``, of which some may be ``spent`` already, ends before any draws.

    Without a ``tolerance`` it runs until the verdict's limits are surely met.
    """
    most_kept = max(_MOST_KEPT, int(4.0 / (tolerance or 1.0) ** 2))
    with mapper(threads) as spread:
        chains = Chains(
            target, *target.proposal(start.mean, start.root), rng, count, budget - spent, spread
        )
        for attempt, goal in enumerate((chains.acceptance_goal, *_CAREFUL_GOALS)):
            chains.acceptance_goal = goal
            chains.tune()
            if not chains.affords(_FEWEST_PATHS):
                if attempt:
                    break
                return None
            run, length = _Run(target, chains, most_kept), max(64, _FIRST_DRAWS // count)
            while True:
                run.extend(length)
                points, values = run.gather()
                weights = run.frame.weights(points)
                figures = accuracy.summarise(values, weights)
                if target.may_have_long_tails:
                    beyond = target.variance_beyond(points, proposed=False)
                    figures = accuracy.with_unseen_tails(figures, values, weights, beyond)
                shortfall = _shortfall(points, values, figures, count, tolerance)
                # Beyond this many draws the chains are thinned, so no budget would mend it.
                heavy = figures.heaviest[0] > _HEAVY_K and 2 * len(points) >= most_kept
                # A chain that lingers in a funnel's mouth looks like a heavy tail until thinned.
                if (
                    heavy
                    and shortfall > 4
                    and (not target.frugal or length * count > 2 * most_kept)
                ):
                    break
                if shortfall <= 1 or chains.spent or run.divergent or shortfall == math.inf:
                    break
                length = math.ceil(length * min(max(1.05 * shortfall, 1.2), 3.0))
            if chains.spent or not run.divergent:
                break

    failure = None
    if shortfall == math.inf:
        failure = "the chains are stuck, or some of the model's values are not finite numbers"
    elif run.divergent and attempt:
        failure = (
            f"{run.divergences:,} of the chains' paths diverged, and shorter steps did not mend "
            "that, so they may miss a narrow part of the posterior, such as a funnel's neck. "
            + target.cure_for_funnels
        )
        if not chains.affords(_FEWEST_PATHS):
            failure += f". A max_evaluations above {budget:,} may also help"
    elif shortfall > 1 and heavy:
        failure = (
            f"{target.term(figures.heaviest[1])} has so heavy a tail that its sd cannot be "
            "estimated, and may not exist. Give it a lighter prior, or report it on another scale, "
            "such as its logarithm"
        )
    elif shortfall > 1 or run.divergent:
        failure = out_of_budget(target, budget, spent + chains.evaluations * min(shortfall, 1e3))
    result = _result(run, points, values, figures, failure, spent)
    rhat = result.info["rhat"]
    # Chains that diverge, or that are far from agreeing on anything, vouch for nothing.
    if failure and shortfall < math.inf and not run.divergent and rhat.max() < _UNMIXED_RHAT:
        result.failing = np.union1d(figures.failing(LIMITS), np.flatnonzero(rhat > LARGEST_RHAT))
    return result


def _shortfall(
    points: Array, values: Array, figures: Figures, count: int, tolerance: float | None
) -> float:
    """How many times as many draws it will take."""
    excess = figures.largest_error() / tolerance if tolerance else (figures.bounds() / LIMITS).max()
    varying = figures.values[1] > 0
    rhat = max(split_rhat(each, count).max(initial=1.0) for each in (points, values[:, varying]))
    if not math.isfinite(excess + rhat):
        return math.inf
    return max(excess**2, (rhat - 1.0) / (LARGEST_RHAT - 1.0))


def _result(
    run: _Run, points: Array, values: Array, figures: Figures, failure: str | None, spent: int
) -> Estimate:
    chains, weights = run.chains, run.frame.weights(points)
    shares = np.full(len(points), 1.0 / len(points)) if weights is None else weights
    values = np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
    moments = None if run.target.linear else weighted_moments(values, shares)
    if weights is not None:
        chosen = in_proportion(weights, len(points))
        points, values = points[chosen], values[chosen]
    mean = points.mean(axis=0)
    # By way of the frame, where the covariance is well conditioned.
    white = np.linalg.inv(run.frame.root) @ (points - mean).T
    root = run.frame.root @ np.linalg.cholesky(
        white @ white.T / len(points) + 1e-12 * np.eye(len(mean))
    )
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
    return Estimate(
        mean,
        root,
        run.length,
        failure,
        Draws(points, chains=chains.count),
        info,
        moments=moments,
        errors=figures.bounds(),
        states=(run.frame, np.array(run.states.kept)) if run.states else None,
    )

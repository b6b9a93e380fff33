"""Fit, check, and go further only as needed: ``fisher``, importance correction, then ``hmc``."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fisher.algorithms import accuracy
from fisher.algorithms.accuracy import LIMITS
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.importance import adaptation, quasi_random
from fisher.algorithms.importance.quasi_random import Integral
from fisher.algorithms.mcmc import sampling
from fisher.algorithms.variational import correction, irls
from fisher.algorithms.verdict.diagnosis import Check, informative, surely_within
from fisher.kernels.logistic.expectations import EXACT
from fisher.methods.options import AutomaticCount, Count, Seed
from fisher.support.arrays import Array
from fisher.targets.target import Target

# So many importance draws cost about a quarter of what the chains would.
_MOST_DRAWS = 2**16
_ADAPTING_ROUNDS = 4
# A scale that may be zero has a long, thin tail in its logarithm. Weights with a larger Pareto k
# have only begun to find it.
_STEADY_K = 0.6
# While the plain fit may yet pass, it gets so many draws to show it.
_PATIENCE = 2**13
# In sds: enough for a fit on costly points, which the draws will correct.
_ROUGH = 0.1


def fit(
    model: Target, seed: Seed, *, max_evaluations: AutomaticCount = None, threads: Count = 1
) -> Estimate:
    """The budget counts evaluations of the density, after the first fit and its first check."""
    budget = max_evaluations or sampling.usual_budget(model)
    tolerance = _ROUGH if model.frugal else 1e-6
    start = irls.solve(model, EXACT, tolerance=tolerance, threads=threads, seed=seed)
    start = replace(start, rung="fisher")
    check, integral, spent = Check(model, seed, thrifty=True), None, 0
    errors = np.full(3, math.nan)
    if model.has_density:
        weighing = (_FrugalWeighing if model.frugal else _Weighing)(check, start, budget)
        answer = weighing.answer()
        integral, spent = weighing.integral, weighing.spent
        if answer is not None:
            return answer
        if informative(integral):
            errors = integral.figures.gaps(weighing.claimed)
    sampled = sampling.sample(model, start, check.rng, budget, threads=threads, spent=spent)
    if sampled is None:
        best = replace(start, failure=sampling.out_of_budget(model, budget))
    else:
        assert sampled.errors is not None
        best, errors = replace(sampled, rung="hmc"), sampled.errors
    return replace(best, diagnosis=check.verdict(best, errors, True, integral))


class _Weighing:
    """The first two rungs. The draws that check the fit are also those that correct it."""

    def __init__(self, check: Check, start: Estimate, budget: int) -> None:
        self._check, self._start, self._budget = check, start, budget
        self.spent = 0
        self._judged: tuple[Integral | None, str | None] = None, None

    @cached_property
    def claimed(self) -> Array:
        return accuracy.claims(self._check.target, self._start)

    def answer(self) -> Estimate | None:
        check, start = self._check, self._start
        normal = check.target.proposal(start.mean, start.root)
        self._integrate(*normal, stop_if_poor=True)
        adapting = _ADAPTING_ROUNDS * adaptation.round_size(check.target)
        affordable = self.spent + adapting + check.draws <= self._budget
        if self._rung(self.integral) is None and affordable and not self._hopeless:
            around = check.target, *normal, check.rng
            self.spent += adapting
            self._integrate(*adaptation.adapt(*around, _ADAPTING_ROUNDS), stop_if_poor=False)
        integral, rung = self.integral, self._rung(self.integral)
        if rung is None:
            return None
        if rung == "fisher":
            answer, errors = start, integral.figures.gaps(self.claimed)
        else:
            answer, errors = replace(integral.estimate(), rung=rung), integral.own_errors
        return replace(answer, diagnosis=check.verdict(answer, errors, True, integral))

    def _integrate(self, centre: Array, root: Array, stop_if_poor: bool) -> None:
        check = self._check
        self._sizes = check.sizes(min(self._most_draws(stop_if_poor), self._budget - self.spent))
        self.integral = quasi_random.integrate(
            check.target,
            centre,
            root,
            check.rng,
            enough=self._enough,
            stop_if_poor=stop_if_poor,
            **self._sizes,
        )
        self.spent += self.integral.count

    def _most_draws(self, before_adapting: bool) -> int:
        return _MOST_DRAWS

    def _rung(self, integral: Integral) -> str | None:
        """The lowest that these draws show to be good enough."""
        if self._judged[0] is not integral:
            self._judged = integral, self._judge(integral) if informative(integral) else None
        return self._judged[1]

    def _judge(self, integral: Integral) -> str | None:
        passes = not self._start.failure and surely_within(integral.figures, self.claimed).all()
        if passes and self._within_slack(integral):
            return "fisher"
        steady = self._check.target.linear or integral.pareto_k <= _STEADY_K
        if steady and (integral.own_errors <= LIMITS).all() and not self._hopeless:
            return "fisher_refined"
        return "fisher" if passes else None

    def _within_slack(self, integral: Integral) -> bool:
        gaps = integral.figures.gaps(self.claimed)
        return bool((gaps <= self._check.target.slack * LIMITS).all())

    def _enough(self, integral: Integral) -> bool:
        rung = self._rung(integral)
        if self._hopeless or (rung == "fisher" and self._within_slack(integral)):
            return True
        if rung == "fisher_refined":
            failed = not self._within_slack(integral)
            return failed or integral.count >= _PATIENCE
        needed = integral.count * (integral.own_errors / LIMITS).max() ** 2
        return not needed <= 2 * self._sizes["max_draws"]

    @cached_property
    def _hopeless(self) -> bool:
        return correction.defeats_weighing(self._check.target, self._start)


class _FrugalWeighing(_Weighing):
    """Where each evaluation counts. The fit is rough, so its correction is preferred."""

    def _most_draws(self, before_adapting: bool) -> int:
        return min(_MOST_DRAWS, self._check.draws * (16 if before_adapting else 64))

    def _judge(self, integral: Integral) -> str | None:
        if (integral.own_errors <= LIMITS).all():
            return "fisher_refined"
        return None if self._is_early(integral) else super()._judge(integral)

    def _enough(self, integral: Integral) -> bool:
        if self._rung(integral):
            return True
        return not self._is_early(integral) and super()._enough(integral)

    def _is_early(self, integral: Integral) -> bool:
        """So few draws cannot foretell how many it will take."""
        return 8 * integral.count <= self._sizes["max_draws"]

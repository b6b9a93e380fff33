"""What the binomial likelihoods share, whatever their link."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Vector
from fisher.kernels.simd.elementary import log
from fisher.model.likelihoods.likelihood import Likelihood, Normaliser
from fisher.model.likelihoods.observations import Rows, likely_family, refuse
from fisher.support.arrays import Array


@inlined
def guess(y: Vector) -> Vector:
    return 0.5 * log((y + 0.25) / (1.25 - y))


class Binomial(Likelihood):
    """The compiled terms are those of one trial, and take y as the share of successes."""

    family, has_trials = "binomial", True

    @abstractmethod
    def log_chances(self, a: Array) -> tuple[Array, Array]:
        """The log probabilities of a success and of a failure."""

    def check(self, rows: Rows, labels: Sequence[Any] | None) -> None:
        y, trials = rows.y, rows.trials
        if trials is None:
            if (wrong := (y != 0) & (y != 1)).any():
                refuse(wrong, y, "y", "hold only 0 and 1", labels, likely_family(y))
            return
        wrong = (trials < 0) | (trials != np.floor(trials))
        refuse(wrong, trials, "trials", "be whole numbers of at least 0", labels)
        wrong = (y < 0) | (y > trials) | (y != np.floor(y))
        refuse(wrong, y, "y", "count successes, from 0 to the number of trials", labels)

    def mean(self, a: Array) -> Array:
        return np.exp(self.log_chances(a)[0])

    def log_pmf(self, a: Array, y: Array, trials: Any = None, log_scale: Any = None) -> Array:
        success, failure = self.log_chances(a)
        if trials is None:
            return np.where(y > 0, success, failure)
        return _log_choices(trials, y) + y * success + (trials - y) * failure

    def simulate(
        self, rng: np.random.Generator, a: Array, trials: Any = None, log_scale: Any = None
    ) -> Array:
        counts = 1 if trials is None else np.asarray(trials).astype(np.int64)
        return np.asarray(rng.binomial(counts, self.mean(a)), dtype=float)

    def normaliser(self, rows: Rows) -> Normaliser:
        constant = 0.0 if rows.trials is None else rows.total(_log_choices(rows.trials, rows.y))
        return lambda _: (constant, 0.0)


def _log_choices(trials: Array, y: Array) -> Array:
    from scipy.special import gammaln

    return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

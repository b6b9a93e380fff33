"""What a fit returns."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from fisher.algorithms.estimate import Estimate
from fisher.arrays import Array, as_floats, require_finite
from fisher.methods.options import checked_seed
from fisher.targets import prediction
from fisher.targets.target import Target

if TYPE_CHECKING:
    import pandas as pd

    from fisher.algorithms.verdict import Diagnosis

# Fewer give worse intervals than the normal with the same moments.
_FEWEST_DRAWS = 400


class Posterior:
    """An approximate posterior of logistic regression coefficients.

    It is a normal, unless the method keeps draws (``mcmc``, ``fisher_refined``). Then samples,
    intervals and predictions come from those, and show the posterior's skew.
    """

    def __init__(
        self,
        model: Target,
        estimate: Estimate,
        method: str,
        terms: Sequence[str] | None = None,
    ) -> None:
        self._model, self._estimate, self._terms = model, estimate, terms
        self._root = model.reported(estimate.root.T).T
        self.method = method
        self.mean = model.reported(estimate.mean).copy()
        self.cov = self._root @ self._root.T
        self.converged = estimate.failure is None
        self.iterations = estimate.iterations
        self.info = estimate.info

    def __repr__(self) -> str:
        mean, sd = (np.array2string(values, precision=4) for values in (self.mean, self.sd))
        return (
            f"{type(self).__name__}(method={self.method!r}, converged={self.converged}, "
            f"mean={mean}, sd={sd})"
        )

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def terms(self) -> list[str]:
        """The coefficients' names: a data frame's columns, or x0, x1, …"""
        return list(self._terms or (f"x{j}" for j in range(len(self.mean))))

    @cached_property
    def _weighted_draws(self) -> tuple[Array, Array] | None:
        if self._estimate.draws is None:
            return None
        draws, weights, _ = self._estimate.draws()
        if len(draws) < _FEWEST_DRAWS:
            return None
        if weights is None:
            weights = np.full(len(draws), 1.0 / len(draws))
        # The draws are a part of those behind the mean, so they are centred on the better figure.
        return self.mean + self._model.reported(draws - weights @ draws), weights

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Independent draws, one a row."""
        if not isinstance(size, int | np.integer) or size < 0:
            raise ValueError(f"size must be a whole number of at least 0, not {size!r}")
        rng = np.random.default_rng(checked_seed(seed))
        if self._weighted_draws is None:
            return self.mean + rng.standard_normal((size, len(self.mean))) @ self._root.T
        draws, weights = self._weighted_draws
        return draws[rng.choice(len(draws), size, p=weights)]

    def predict_proba(self, X: Any) -> Array:
        """P(y = 1) for each row of X, averaged over the posterior."""
        if self._terms and hasattr(X, "columns") and list(map(str, X.columns)) != self.terms:
            raise ValueError(f"X must have the columns of the fit, in order: {self.terms}")
        X = as_floats(X, "X")
        if X.ndim != 2 or X.shape[1] != len(self.mean):
            raise ValueError(f"X must be a matrix of {len(self.mean)} columns, not {X.shape}")
        require_finite(X, "X")
        if self._weighted_draws is None:
            return prediction.under_normal(X, self.mean, self._root)
        return prediction.under_draws(X, *self._weighted_draws)

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row per term: mean, sd, and the ends of the central credible interval."""
        import pandas as pd

        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(f"level must lie between 0 and 1, not {level!r}")
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self._weighted_draws is None:
            lower, upper = (self.mean + NormalDist().inv_cdf(tail) * self.sd for tail in tails)
        else:
            draws, weights = self._weighted_draws
            lower, upper = np.quantile(draws, tails, 0, weights=weights, method="inverted_cdf")
        columns = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))

    def diagnose(self, seed: int | None = 0) -> "Diagnosis":
        """Check the fit against the exact posterior by importance sampling."""
        from fisher.algorithms.verdict import diagnose

        return diagnose(self._model, self._estimate, checked_seed(seed))

    def to_arviz(self, draws: int = 4000, seed: int | None = 0) -> Any:
        """``sample`` as ArviZ data, with a variable ``theta`` along the dimension ``term``."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: install fisher-vi's extra 'arviz'") from None

        posterior = {"theta": self.sample(draws, seed)[None]}
        labels: dict[str, Any] = {"coords": {"term": self.terms}, "dims": {"theta": ["term"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **labels)
        return arviz.from_dict({"posterior": posterior}, **labels)

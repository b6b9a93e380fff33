"""``fisher.fit``: Bayesian logistic regression on arrays."""

import warnings
from collections.abc import Mapping
from typing import Any

from fisher.algorithms.estimate import Estimate
from fisher.errors import ConvergenceWarning
from fisher.methods import registry
from fisher.posterior import Posterior
from fisher.targets.building import build_model
from fisher.targets.target import Target


def fit(
    X: Any,
    y: Any,
    method: str = "fisher",
    prior_variance: Any = 5.0,
    seed: int | None = 0,
    *,
    prior_mean: Any = 0.0,
    **options: Any,
) -> Posterior:
    """Approximate the posterior of θ, where P(y = 1) = σ(X θ) and θ has a normal prior.

    X is taken as it is: no intercept is added and nothing is scaled. ``prior_mean`` is a number
    or a vector; ``prior_variance`` a number, a vector or a matrix. Further keywords are options
    of the method. Bad input raises ValueError; a fit that does not converge warns.
    """
    model = build_model(X, y, prior_variance, prior_mean)
    estimate = run_method(model, method, seed, options)
    columns = getattr(X, "columns", None)
    return Posterior(model, estimate, method, None if columns is None else list(map(str, columns)))


def run_method(
    model: Target, method: str, seed: int | None, options: Mapping[str, Any]
) -> Estimate:
    """Check the arguments, run the method, and warn the caller's caller if it did not converge."""
    estimate = registry.run(method, model, seed, options)
    if estimate.failure:
        message = f"{method} did not converge: {estimate.failure}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return estimate

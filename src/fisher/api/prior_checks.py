"""A regression's priors, as the check of their influence takes them."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fisher.model.priors import DEFAULT_VARIANCE, Prior
from fisher.results.fit import Fit
from fisher.results.quantities.sensitivity import check_priors
from fisher.support.arrays import Array
from fisher.targets.regression import Regression


class PriorCheck(NamedTuple):
    """The priors' settings are as the user gave them. ``standardized`` is None for arrays."""

    standardized: bool | None
    prior_variance: Any
    prior_scale: float
    prior_group_sd: float = 1.0

    def warn(self, fit: Fit) -> None:
        """Warn the caller's caller of each default prior that rules, and note it in the fit."""
        target, estimate = fit.answer.target, fit.answer.estimate
        priors_at = partial(self.priors_at, target, fit.terms)
        for message in check_priors(target, estimate, fit.terms, priors_at):
            fit.warn(message, stacklevel=3)

    def priors_at(self, target: Any, terms: Sequence[str], points: Array) -> list[Prior]:
        """The correlations' prior is left out: by default it is flat, and so is any power of it."""
        p = target.p
        if isinstance(target, Regression):
            regression, means = target, [getattr(target, "scale_prior", 1.0)]
            departures, logs = points[:, :p] - target.prior_mean, points[:, p:]
        else:
            regression, means = target.regression, target.spreads.prior_means
            departures, logs = target.coordinates.coefficients_and_spreads(points)
        normal = -0.5 * (departures**2).sum(axis=1) / regression.prior_variance
        exponentials = -np.exp(logs[:, : len(means)]) / means
        is_default = np.ndim(self.prior_variance) == 0 and self.prior_variance == DEFAULT_VARIANCE
        priors = [Prior("the coefficients", terms[:p], normal, is_default, self._cure("variance"))]
        if scale := regression.likelihood.scale_name:
            own, exponentials = exponentials[:, 0], exponentials[:, 1:]
            priors.append(Prior(scale, [scale], own, self.prior_scale == 1, self._cure("scale")))
        if exponentials.size:
            sds = [term for term in terms[p:] if term.startswith("sd(")]
            total, cure = exponentials.sum(axis=1), self._cure("group_sd")
            priors.append(Prior("the group sds", sds, total, self.prior_group_sd == 1, cure))
        return priors

    def _cure(self, part: str) -> str:
        keyword = f"prior_{part}="
        if self.standardized is None:
            return f"It is in the data's units. Set {keyword} to suit them, or use fit_formula."
        setting = f"--prior-{part.replace('_', '-')} ({keyword} in Python)"
        if self.standardized:
            return f"Choose that prior yourself with {setting}, and see how a wider one compares."
        return f"Without standardising it is in the data's units: set {setting} to suit them."

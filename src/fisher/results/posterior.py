"""What a fit returns."""

import html
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fisher.algorithms.accuracy import FEWEST_DRAWS
from fisher.algorithms.estimate import Draws, Estimate
from fisher.methods import registry
from fisher.methods.options import checked_seed
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.results import exporting
from fisher.results.cases import Cases, Observed
from fisher.results.draws import as_students, balanced_normals, interval, tails, thinned
from fisher.results.ensemble import Ensemble
from fisher.results.quantities import prediction
from fisher.support import progress
from fisher.support.arrays import (
    Array,
    as_floats,
    as_rows,
    check_aligned,
    column_names,
    require_finite,
)
from fisher.targets.building import build_model
from fisher.targets.regression import Regression
from fisher.targets.target import Target

if TYPE_CHECKING:
    import pandas as pd

    from fisher.algorithms.verdict.diagnosis import Diagnosis
    from fisher.results.quantities.effects import Inputs
    from fisher.results.quantities.leaving_out import LeaveOneOut

# Work on rows × draws takes as many draws as fit in these cells, within limits.
_CELLS, _DRAWS = 2**23, (512, 2**14)
_USUAL_DRAWS = 4096


class Posterior:
    """An approximate posterior.

    It is a normal in unconstrained coordinates, unless the method keeps draws. Then samples,
    intervals and predictions come from those, and show the posterior's skew.
    """

    def __init__(
        self, target: Target, estimate: Estimate, method: str, terms: Sequence[str] | None = None
    ) -> None:
        self._target, self._estimate, self._terms = target, estimate, terms
        self._diagnosis = estimate.diagnosis
        mean, self._root = estimate.moments or target.reported_moments(estimate.mean, estimate.root)
        self.method = estimate.rung or method
        self.mean = mean.copy()
        self.converged = estimate.failure is None
        self.iterations = estimate.iterations
        self.info = estimate.info

    def __repr__(self) -> str:
        mean, sd = (np.array2string(values, precision=4) for values in (self.mean, self.sd))
        return (
            f"{type(self).__name__}(method={self.method!r}, converged={self.converged}, "
            f"mean={mean}, sd={sd})"
        )

    def _repr_html_(self) -> str:
        """A notebook's table. It shows a verdict that has been made, and does not make one."""
        verdict = self._diagnosis.advice if self._diagnosis else "Not checked: call diagnose()."
        table = self.summary().to_html(float_format="{:.4g}".format, na_rep="", max_rows=100)
        heading = "<br>".join(html.escape(": ".join(line)) for line in self._heading().items())
        # The classes keep MathJax from reading a name with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}'
            f"<p>Intervals hold 95%. {html.escape(verdict)}</p></div>"
        )

    def _heading(self) -> dict[str, str]:
        return {"Method": f"{self.method}, {'converged' if self.converged else 'DID NOT CONVERGE'}"}

    @cached_property
    def cov(self) -> Array:
        return self._root @ self._root.T

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self._root, axis=1)

    @property
    def terms(self) -> list[str]:
        """The rows' names: a data frame's columns, or x0, x1, …; then any sigma or dispersion."""
        scale = self._target.likelihood.scale_name if isinstance(self._target, Regression) else None
        count = len(self.mean) - bool(scale)
        names = list(self._terms or (f"x{j}" for j in range(count)))
        return [*names[:count], scale] if scale else names

    @cached_property
    def _kept(self) -> Draws | None:
        """All of the method's draws, on the natural scale."""
        if self._estimate.draws is None:
            return None
        draws = self._estimate.draws()
        values = self._target.reported(draws.points)
        if self._target.linear:
            # They are a part of those behind the mean, so they are centred on the better figure.
            values = values - np.average(values, 0, draws.weights) + self.mean
        elif draws.weights is not None:
            # Where the density is zero, what is reported need not be a number.
            return Draws(values[draws.weights > 0], draws.weights[draws.weights > 0])
        return draws._replace(points=values)

    @property
    def _draws(self) -> Draws | None:
        return self._kept if self._kept and len(self._kept.points) >= FEWEST_DRAWS else None

    def _from_normals(self, normals: Array) -> Array:
        return self._estimate.mean + normals @ self._estimate.root.T

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Independent draws, one a row."""
        rng = _generator(size, "size", seed)
        if self._draws is None:
            normals = rng.standard_normal((size, len(self._estimate.mean)))
            return self._target.reported(self._from_normals(normals))
        values, weights, _ = self._draws
        return values[rng.choice(len(values), size, p=_or_equal(weights, len(values)))]

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row per term: mean, sd, and the ends of the central credible interval."""
        import pandas as pd

        estimate = self._estimate
        if estimate.ends:
            lower, upper = estimate.ends(tails(level))
        elif self._draws is None:
            lower, upper = self._target.reported_ends(estimate.mean, estimate.root, tails(level))
        else:
            values, weights, _ = self._draws
            lower, upper = interval(values, level, _or_equal(weights, len(values)))
        columns = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))

    def diagnose(self, seed: int | None = 0) -> "Diagnosis":
        """Check the fit against the exact posterior, unless the method has done so already."""
        from fisher.algorithms.verdict.diagnosis import diagnose

        seed = checked_seed(seed)
        self._diagnosis = self._estimate.diagnosis or diagnose(self._target, self._estimate, seed)
        return self._diagnosis

    def predict(self, data: Any, level: float = 0.95, *, offset: Any = None) -> "pd.DataFrame":
        """For each row, the posterior mean of the expected response and its central interval.

        For ``binomial`` that is the probability of a success. A fit with an offset needs one here.
        """
        import pandas as pd

        tails(level)
        data = as_rows(data)
        with progress.showing("Predicting"):
            columns = self._predict(self._cases(data, offset), level)
        index = data.index if isinstance(data, pd.DataFrame) else None
        return pd.DataFrame(dict(zip(("mean", "lower", "upper"), columns, strict=True)), index)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Array:
        """P(y = 1) for each row of X, averaged over the posterior."""
        self._require_binomial()
        return self._predict(self._cases(as_rows(X), offset), None)[0]

    def effects(self, level: float = 0.95) -> "pd.DataFrame":
        """How the expected response changes with each column, on average over the fitted rows.

        For a number that is its slope; for labels or two values, the change from the first.
        """
        from fisher.results.quantities.effects import average_effects

        tails(level)
        with progress.showing("Effects"):
            return average_effects(self._inputs(), self._ensemble(_USUAL_DRAWS), level)

    def loo(self) -> "LeaveOneOut":
        """The model's leave-one-out predictive accuracy: ``elpd``, ``se`` and ``pointwise``."""
        from fisher.results.quantities.leaving_out import Fitted, leave_one_out

        data = self._observed()

        def fitted(post: Posterior) -> Fitted:
            return Fitted(post._verdict(), partial(post._ensemble_for, corrected=True))

        with progress.showing("Leaving out"):
            full = fitted(self)
            if not full.diagnosis.reliable and not self._estimate.rung:
                full = fitted(self._refitted(data.weights))
            return leave_one_out(data, full, lambda weights: fitted(self._refitted(weights)))

    def to_arviz(self, draws: int = 4000, seed: int | None = 0) -> Any:
        """Up to so many draws for ArviZ: ``theta`` along ``term``, and ``y`` along ``row``."""
        rng = _generator(draws, "draws", seed)
        if not self._has_rows:
            posterior = {"posterior": {"theta": self._chains(draws, seed)}}
            return exporting.as_arviz(posterior, {"term": self.terms}, {"theta": ["term"]})
        ensemble = self._exported(draws, seed)
        rows, groups = self._exported_rows(), self._exported_groups()
        return exporting.export(ensemble, self.terms, rows, groups, rng)

    def _verdict(self) -> "Diagnosis":
        """The latest that was made, or a new one."""
        return self._diagnosis or self.diagnose()

    def _in_order(self, size: int, seed: int | None) -> Draws:
        """Equally weighted draws that look no more informative than they are."""
        if self._kept is None:
            return Draws(self.sample(size, seed))
        chosen, chains = thinned(self._kept, size, _generator(size, "draws", seed))
        return Draws(self._kept.points[chosen], None, chains)

    def _chains(self, size: int, seed: int | None) -> Array:
        """Those as chains × draws × terms."""
        values, _, chains = self._in_order(size, seed)
        return exporting.by_chain(values, chains)

    # The rest is for regressions. A formula's posterior overrides what depends on its table.

    @property
    def _has_rows(self) -> bool:
        return isinstance(self._target, Regression)

    @property
    def _has_normal_predictors(self) -> bool:
        return not self._draws

    @property
    def _regression(self) -> Regression:
        if not isinstance(self._target, Regression):
            raise ValueError(
                "predictions, effects and leave-one-out need the rows of a regression, as from fit "
                "or fit_formula. For this model, work them out from sample()."
            )
        return self._target

    @property
    def _likelihood(self) -> Likelihood:
        return self._regression.likelihood

    @property
    def _p(self) -> int:
        """The number of coefficients."""
        return self._regression.p

    def _require_binomial(self) -> None:
        if not self._likelihood.has_trials:
            raise ValueError(
                f"the family {self._likelihood.family!r} has no probability of success: use predict"
            )

    def _cases(self, X: Any, offset: Any) -> Cases:
        names = self.terms[: self._p]
        if self._terms and column_names(X) not in (None, names):
            raise ValueError(f"X must have the columns of the fit, in order: {names}")
        check_aligned(X=X, offset=offset)
        X = as_floats(X, "X")
        if X.ndim != 2 or X.shape[1] != self._p:
            raise ValueError(f"X must be a matrix of {self._p} columns, not {X.shape}")
        require_finite(X, "X")
        if offset is None:
            if self._regression.rows.offset is not None:
                raise ValueError("the fit has an offset, so give one here too; offset=0 is none")
            return Cases(X)
        offset = as_floats(offset, "offset")
        if offset.shape not in ((), (len(X),), (len(X), 1)):
            raise ValueError(f"offset must be a number or {len(X)} of them, not {offset.shape}")
        require_finite(offset, "offset")
        return Cases(X, np.broadcast_to(offset.ravel(), len(X)))

    def _predict(self, cases: Cases, level: float | None) -> list[Array]:
        if not self._has_normal_predictors:
            many = self._draws and len(self._draws.points) > _DRAWS[1]
            return prediction.under_draws(
                self._ensemble(_USUAL_DRAWS if many else None), cases, level
            )
        mean, root = self.mean[: self._p], self._root[: self._p]
        return prediction.under_normal(self._likelihood, cases, mean, root, level)

    def _ensemble_for(self, rows: int, corrected: bool = False) -> Ensemble:
        return self._ensemble(int(np.clip(_CELLS // rows, *_DRAWS)), corrected)

    def _ensemble(self, size: int | None, corrected: bool = False) -> Ensemble:
        """About ``size`` draws, or all. A ``corrected`` normal's are weighted to be exact."""
        make = partial(Ensemble, self._likelihood, self._p)
        if self._draws:
            if size is None or size >= len(self._draws.points):
                return make(self._draws)
            values, _, chains = self._in_order(size, 0)
            values[:, : self._p] += (self.mean - values.mean(axis=0))[: self._p]
            return make(Draws(values, None, chains))
        normals = balanced_normals(min(size or _USUAL_DRAWS, _USUAL_DRAWS), self._target.d)
        if corrected:
            # A row that is left out may point to a tail which the normal lacks.
            wide, log_densities = as_students(normals)
            points = self._from_normals(wide)
            logs = self._target.log_density(points) - log_densities
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            # Uneven weights would add more noise than they take error out.
            if len(weights) * (weights @ weights) < 3:
                kept = weights > 0
                return make(Draws(self._target.reported(points[kept]), weights[kept]))
        return make(Draws(self._target.reported(self._from_normals(normals))), normals=normals)

    def _exported(self, size: int, seed: int | None) -> Ensemble:
        return Ensemble(self._likelihood, self._p, self._in_order(size, seed))

    def _exported_groups(self) -> list[exporting.Grouped]:
        return []

    def _exported_rows(self) -> Observed | None:
        return self._observed()

    def _observed(self) -> Observed:
        """Without the rows that count for nothing."""
        model = self._regression
        y, trials, weights, offset = model.rows
        X = model.X if model.basis is None else np.linalg.solve(model.basis.T, model.X.T).T
        data = Observed(Cases(X, offset), y, trials, _or_ones(weights, len(y)), np.arange(len(y)))
        return data if data.repeats.all() else data[data.repeats > 0]

    def _inputs(self) -> "Inputs":
        from fisher.results.quantities.effects import inputs_of_matrix

        return inputs_of_matrix(self._observed(), self.terms[: self._p])

    def _refitted(self, weights: Array) -> "Posterior":
        """The checked posterior under the same prior, with these weights on the observed rows."""
        model = self._regression
        y, trials, _, offset = model.rows
        every = np.zeros(len(y))
        every[model.rows.repeats > 0] = weights
        target = build_model(
            *(model.X, y, model.prior_variance, model.prior_mean, model.basis),
            likelihood=model.likelihood,
            offset=offset,
            weights=every,
            trials=trials,
            scale_prior=getattr(model, "scale_prior", 1.0),
        )
        return Posterior(target, registry.run("auto", target, 0, {}), "auto")


def _generator(size: Any, name: str, seed: Any) -> np.random.Generator:
    if not isinstance(size, int | np.integer) or size < 0:
        raise ValueError(f"{name} must be a whole number of at least 0, not {size!r}")
    return np.random.default_rng(checked_seed(seed))


def _or_ones(weights: Array | None, count: int) -> Array:
    return np.ones(count) if weights is None else weights


def _or_equal(weights: Array | None, count: int) -> Array:
    return np.full(count, 1.0 / count) if weights is None else weights

"""A scikit-learn classifier. It needs fisher-vi's extra ``sklearn``."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "fisher.sklearn needs scikit-learn 1.6 or later: install fisher-vi's extra 'sklearn'"
    ) from error

from fisher.arrays import Array
from fisher.fitting import run_method
from fisher.formula.scaling import learn_scaling
from fisher.posterior import Posterior
from fisher.targets.building import build_model

__all__ = ["BayesianLogisticRegression"]


class BayesianLogisticRegression(ClassifierMixin, BaseEstimator):
    """Logistic regression for two classes, with predictions averaged over the posterior.

    The prior is that of ``fit_formula``: on centred and scaled features, unless ``standardize`` is
    False. In a vector or matrix prior, the intercept comes first. ``options`` are the method's.

    After ``fit``, ``posterior_`` is a ``fisher.Posterior`` for the log odds of ``classes_[1]``, in
    the features' units and with the intercept first. ``coef_`` and ``intercept_`` are its means.
    """

    def __init__(
        self,
        method: str = "fisher",
        *,
        prior_variance: Any = 5.0,
        prior_mean: Any = 0.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.method = method
        self.prior_variance = prior_variance
        self.prior_mean = prior_mean
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            count = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported, and y has {count}.")
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        X, basis = self._design(X, self.fit_intercept), None
        if self.standardize:
            scaling = learn_scaling(X, self.fit_intercept)
            X, basis = scaling.apply(X), scaling.to_original
        model = build_model(X, codes, self.prior_variance, self.prior_mean, basis)
        estimate = run_method(model, self.method, self._seed(), self.options or {})
        terms = ["Intercept", *names] if self.fit_intercept else names
        self.classes_ = classes
        self.posterior_ = Posterior(model, estimate, self.method, terms)
        mean = self.posterior_.mean
        self.coef_ = mean[None, -self.n_features_in_ :].copy()
        self.intercept_ = np.array([mean[0] if self.fit_intercept else 0.0])
        return self

    def predict_proba(self, X: Any) -> Array:
        """The probabilities of ``classes_``, in shape (n, 2)."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        design = self._design(X, len(self.posterior_.mean) > self.n_features_in_)
        # Negating the row, unlike 1 − p, keeps the digits of a probability near 0.
        return np.column_stack([self.posterior_.predict_proba(rows) for rows in (-design, design)])

    def predict(self, X: Any) -> np.ndarray:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @staticmethod
    def _design(X: Array, intercept: bool) -> Array:
        """Always a new array, as it is scaled in place."""
        return np.column_stack([np.ones(len(X)), X]) if intercept else X.copy()

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

"""The scikit-learn classifier."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fisher

checks = pytest.importorskip("sklearn.utils.estimator_checks")
Classifier = pytest.importorskip("fisher.sklearn").BayesianLogisticRegression


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(50, 10, 60), "b": rng.normal(0, 0.01, 60)})
    return X, np.where(rng.logistic(size=60) < X.b * 200, "well", "ill")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    checks.check_estimator(Classifier())


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("intercept", [1, 0])
def test_it_is_the_model_of_fit_formula(data, intercept, standardize):
    X, y = data
    settings = {"prior_variance": 2.0, "prior_mean": 0.1, "standardize": standardize}
    expected = fisher.fit_formula(f"y ~ {intercept} + .", X.assign(y=y), success="well", **settings)
    model = Classifier(fit_intercept=bool(intercept), **settings).fit(X, y)
    assert model.posterior_.terms == expected.terms
    assert_allclose(model.coef_, [expected.mean[-2:]])
    assert_allclose(model.intercept_, [expected.mean[0] * intercept])
    well = expected.predict_proba(X)
    assert_allclose(model.predict_proba(X), np.c_[1 - well, well], atol=1e-9)
    assert_array_equal(model.predict(X), np.where(well > 0.5, "well", "ill"))


def test_options_and_seed_reach_the_method(data):
    def fit(seed):
        return Classifier("mcmc", options={"iterations": 5000}, random_state=seed).fit(*data)

    assert fit(1).posterior_.iterations == 5000
    assert_array_equal(fit(1).coef_, fit(1).coef_)
    assert (fit(1).coef_ != fit(2).coef_).all()

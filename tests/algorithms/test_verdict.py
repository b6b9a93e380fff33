"""The verdict names the terms that fail."""

import numpy as np
import pandas as pd
import pytest

import fisher


def one_rare_level():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=800), "rare": np.arange(800) < 4})
    return table.assign(y=(rng.random(800) < 0.5) & ~table["rare"]).astype(float)


def test_one_skewed_term_does_not_condemn_the_others(tmp_path):
    post = fisher.fit_formula("y ~ x + rare", one_rare_level(), "laplace", standardize=False)
    verdict = post.diagnose()
    assert verdict.unreliable == ("rare",)
    assert "only rare;" in verdict.advice
    post.save(tmp_path / "fit.h5")
    assert fisher.load(tmp_path / "fit.h5").diagnose().unreliable == ("rare",)


def test_arrays_are_named_as_in_the_summary():
    table = one_rare_level()
    X, y = table[["x", "rare"]], table["y"]
    assert fisher.fit(X, y, "laplace").diagnose().unreliable == ("rare",)
    assert fisher.fit(X.to_numpy(), y, "laplace").diagnose().unreliable == ("x1",)
    assert fisher.fit(X, y, "auto").diagnose().unreliable == ()
    few = fisher.fit(X[["x"]][:6], X["x"][6:12].to_numpy(), "laplace", family="gaussian")
    assert "sigma" in few.diagnose().unreliable


def test_a_fit_that_did_not_converge_vouches_for_no_term():
    with pytest.warns(fisher.ConvergenceWarning):
        post = fisher.fit_formula("y ~ x + rare", one_rare_level(), "fisher", max_iterations=1)
    assert list(post.diagnose().unreliable) == post.terms

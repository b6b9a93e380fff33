"""Each adapter against its real library, on one model whose density SciPy gives too.

y ~ N(a[row, column], sigma), a ~ N(0, 2), sigma ~ Exponential(1), and precision = sigma⁻².
"""

import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import fisher

pytestmark = pytest.mark.filterwarnings("ignore:.*ArviZ is undergoing", "ignore:PyTensor could not")
Y = np.arange(6.0).reshape(2, 3) + np.random.default_rng(0).normal(size=(5, 2, 3))
STAN = """
data { array[5] matrix[2, 3] y; }
parameters { matrix[2, 3] a; real<lower=0> sigma; }
model {
  to_vector(a) ~ normal(0, 2);
  sigma ~ exponential(1);
  for (k in 1:5) to_vector(y[k]) ~ normal(to_vector(a), sigma);
}
generated quantities { real precision = sigma ^ -2; real y_new = normal_rng(a[1, 1], sigma); }"""
# What each library calls a[0, 2].
CORNER = {"pymc": "a[north, 2]", "numpyro": "a[0,2]", "stan": "a[1,3]"}
each_library = pytest.mark.parametrize("library", CORNER)


@cache
def source(library):
    if library == "stan":
        return pytest.importorskip("stanli").Model(stan_code=STAN, data={"y": Y})
    if library == "pymc":
        pm = pytest.importorskip("pymc")
        with pm.Model(coords={"side": ["north", "south"], "place": range(3)}) as model:
            a = pm.Normal("a", 0, pm.Data("spread", 2.0), dims=("side", "place"))
            sigma = pm.Exponential("sigma", 1)
            pm.Deterministic("precision", sigma**-2)
            pm.Normal("y", a, sigma, observed=Y)
        return model
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(y, spread):
        sigma = numpyro.sample("sigma", dist.Exponential(1))
        a = numpyro.sample("a", dist.Normal(0, spread).expand([2, 3]))
        numpyro.deterministic("precision", sigma**-2)
        numpyro.sample("y", dist.Normal(a, sigma), obs=y)

    return model


@cache
def adapted(library):
    if library == "numpyro":
        return fisher.Model.from_numpyro(source(library), Y, spread=2.0)
    return getattr(fisher.Model, f"from_{library}")(source(library))


def exact():
    """Given sigma each a is normal, so a grid over sigma gives every moment."""
    sigma = np.linspace(0.3, 3.0, 500)
    cells = Y.reshape(5, 6).T
    logs = [
        stats.multivariate_normal(cov=4 + s**2 * np.eye(5)).logpdf(cells).sum() - s for s in sigma
    ]
    weights, variances = special.softmax(logs), 1 / (1 / 4 + 5 / sigma**2)
    means = np.array([variances * Y[:, 0, 2].sum() / sigma**2, sigma, sigma**-2])
    mean = means @ weights
    return mean, np.sqrt((means - mean[:, None]) ** 2 @ weights + [variances @ weights, 0, 0])


@each_library
def test_density_jacobian_order_and_score(library):
    model = adapted(library)
    points = np.random.default_rng(1).normal(size=(19, 7))
    natural = model._definition.natural(points)
    values = {name: natural[:, columns] for name, columns in model._definition.variables}
    assert set(values) == {"a", "sigma", "precision"}
    a, sigma = values["a"], values["sigma"]
    assert_allclose(values["precision"], sigma**-2, 1e-12)
    assert_array_equal(natural[:, model.names.index(CORNER[library])], a[:, 0, 2])
    expected = (
        stats.norm.logpdf(Y, a[:, None], sigma[:, None, None, None]).sum(axis=(1, 2, 3))
        + stats.norm.logpdf(a, 0, 2).sum(axis=(1, 2))
        - sigma
        + np.log(sigma)
    )
    # Single precision would leave 1e-4.
    assert np.ptp(model.log_density(points) - expected) < 1e-9
    steps = 1e-5 * np.eye(7)
    rises = model.log_density(points[0] + steps) - model.log_density(points[0] - steps)
    assert_allclose(model.score(points)[0], rises / 2e-5, 1e-6)


@each_library
def test_the_fit_is_on_the_natural_scale_and_exports_as_the_library_would(library):
    pytest.importorskip("arviz")
    post = fisher.fit_model(source("stan") if library == "stan" else adapted(library))
    assert post.diagnose().reliable
    rows, (mean, sd) = post.summary().loc[[CORNER[library], "sigma", "precision"]], exact()
    assert_allclose(rows["mean"] / sd, mean / sd, atol=0.04)
    assert_allclose(rows["sd"], sd, 0.04)
    draws = pd.DataFrame(post.sample(50), columns=post.terms)
    assert_allclose(draws["precision"], draws["sigma"] ** -2)
    data = post.to_arviz(draws=300)
    assert set(data.posterior.data_vars) == {"a", "sigma", "precision"}
    assert data.posterior["a"].shape == (1, 300, 2, 3)
    assert_allclose(data.posterior["a"].mean(("chain", "draw")), Y.mean(axis=0), atol=0.4)
    if library != "stan":
        assert_array_equal(data.observed_data["y"], Y)
    if library == "pymc":
        assert list(data.posterior["a"]["side"]) == ["north", "south"]


def test_pymc_can_predict_from_the_export_and_new_data_leave_the_fit_alone():
    pm = pytest.importorskip("pymc")
    model, point = adapted("pymc"), np.ones((1, 7))
    before, data = model.log_density(point), fisher.fit_model(model).to_arviz(draws=200)
    with source("pymc"):
        predicted = pm.sample_posterior_predictive(data, progressbar=False, random_seed=0)
        pm.set_data({"spread": 0.1})
        after = model.log_density(point)
        pm.set_data({"spread": 2.0})
    assert_array_equal(after, before)
    replicates = predicted.posterior_predictive["y"].values
    assert_allclose(replicates.mean(axis=(0, 1, 2)), Y.mean(axis=0), atol=0.4)


def test_bambi_gives_the_formulas_own_intercept():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": 10 + rng.normal(size=150), "g": rng.choice(list("abc"), 150)})
    frame["y"] = 2 * frame["x"] + (frame["g"] == "b") + rng.normal(size=150)
    post = fisher.fit_model(bambi.Model("y ~ x + g", frame))
    X = np.column_stack([np.ones(150), frame["x"], frame["g"] == "b", frame["g"] == "c"])
    terms = ["Intercept", "x", "g[b]", "g[c]"]
    assert set(post.terms) == {*terms, "sigma"}
    rows = post.summary().loc[terms]
    least_squares, (squares,), *_ = np.linalg.lstsq(X, frame["y"])
    assert_allclose((rows["mean"] - least_squares) / rows["sd"], 0, atol=0.1)
    assert_allclose(rows["sd"], np.sqrt(squares / 143 * np.diag(np.linalg.inv(X.T @ X))), 0.03)
    assert post.diagnose().reliable


def test_jax_works_in_doubles_and_leaves_the_users_setting_alone():
    jax = pytest.importorskip("jax")
    model = fisher.Model.from_jax(lambda x: -0.5 * ((x - 1e9) ** 2).sum(), 2, ["u", "v"])
    post = fisher.fit_model(model)
    assert_allclose(post.summary().loc[["u", "v"], ["mean", "sd"]], [[1e9, 1]] * 2, 0, 0.01)
    assert jax.numpy.zeros(1).dtype == np.float32
    with pytest.raises(ValueError, match="to one number"):
        fisher.Model.from_jax(lambda x: -(x**2), 2)


def test_a_point_that_stan_rejects_is_impossible():
    program = 'parameters { real x; } model { if (x < 0) reject("no"); x ~ normal(0, 1); }'
    post = fisher.fit_model(pytest.importorskip("stanli").Model(stan_code=program))
    assert post.diagnose().reliable
    assert_allclose([post.mean[0], post.sd[0]], [stats.halfnorm.mean(), stats.halfnorm.std()], 0.05)
    assert post.sample(1000).min() >= 0


def test_bridgestans_own_class_is_taken_and_a_long_derived_quantity_is_left_out():
    program = """parameters { real x; } model { x ~ normal(3, 1); }
    generated quantities { vector[2500] many = rep_vector(x, 2500); real twice = 2 * x; }"""
    model = pytest.importorskip("stanli").bridgestan_model(stan_code=program)
    with pytest.warns(UserWarning, match="leave out many"):
        post = fisher.fit_model(model)
    assert post.terms == ["x", "twice"]
    assert_allclose([post.mean, post.sd], [[3, 6], [1, 2]], 0.01)


def test_pymc_models_without_a_gradient_are_refused():
    pm = pytest.importorskip("pymc")
    with pm.Model() as discrete:
        pm.Normal("y", pm.Poisson("count", 3), observed=1.0)
    with pytest.raises(ValueError, match=r"discrete parameters \(count\)"):
        fisher.fit_model(discrete)
    with pm.Model() as batched:
        pm.Normal(
            "y", pm.Normal("m"), observed=pm.Minibatch(Y.ravel(), batch_size=3), total_size=30
        )
    with pytest.raises(ValueError, match="is random"):
        fisher.fit_model(batched)
    with pytest.raises(ValueError, match="no parameters"):
        fisher.fit_model(pm.Model())


def test_numpyro_models_without_a_gradient_are_refused():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def subsampled():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 30, subsample_size=3) as rows:
            numpyro.sample("y", dist.Normal(mean), obs=Y.ravel()[rows])

    with pytest.raises(ValueError, match=r"discrete parameters \(coin\)"):
        fisher.Model.from_numpyro(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))
    with pytest.raises(ValueError, match="subsample"):
        fisher.Model.from_numpyro(subsampled)


def test_a_missing_extra_is_named_and_a_plain_model_needs_none():
    program = """
import sys
sys.modules.update(dict.fromkeys(["jax", "numpyro", "pymc", "bridgestan", "pandas"]))
import fisher
fisher.fit_model(fisher.Model(lambda x: -x[:, 0] ** 2 / 2, lambda x: -x, 1))
fisher.Model.from_numpyro(print)"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.strip().endswith("install fisher-vi's extra 'numpyro'")

"""A default basis grows until the curve is right, and a given one that is too stiff warns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fisher
from fisher.api.formula_model import build_formula_model
from fisher.model.terms import stiffness


def wave(x):
    return np.sin(11 * np.pi * x)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, 600))
    frame = pd.DataFrame({"x": x, "z": z, "g": rng.choice(["a", "b"], 600)})
    return frame.assign(y=wave(x) + 0.2 * rng.normal(size=600), w=z + rng.normal(size=600))


def growth(formula, frame, family="gaussian", **keywords):
    record = build_formula_model(formula, frame, family=family, **keywords).reshaped().record
    return [term.growth for part in record.parts for term in part.coding.all_latent]


def test_the_band_holds_a_curve_that_ten_columns_cannot_follow(table, tmp_path):
    post = fisher.fit_formula("y ~ s(x)", table, family="gaussian")
    found = post.predict(table)
    errors = (found["mean"] - wave(table.x)) / found["sd"]
    assert np.sqrt((errors**2).mean()) < 1.6
    assert found["sd"].mean() < 0.06
    assert "for 's(x)', as the default was too stiff" in str(post)
    post.save(tmp_path / "fit.h5")
    loaded = fisher.load(tmp_path / "fit.h5")
    assert str(loaded) == str(post)
    assert_allclose(loaded.predict(table)["mean"], found["mean"], atol=0.01)


def test_a_given_k_is_kept_with_a_warning(table):
    with pytest.warns(UserWarning, match=r"the basis of 's\(x\)' is too stiff"):
        post = fisher.fit_formula("y ~ s(x, k=10)", table, family="gaussian")
    assert post.record.model.terms[0].size == 8
    assert "Basis" not in str(post)


@pytest.mark.parametrize(
    ("formula", "grows"),
    [
        ("y ~ s(x) + s(z)", [True, False]),
        ("y ~ s(x, bs='cr')", [True]),
        ("y ~ s(x, bs='cc', knots=c(0, 1))", [True]),
        ("I(y * (g == 'a') + w / 9) ~ g + z + s(x, by=g)", [True, False]),
        ("I(y * z + w / 9) ~ s(x, by=z)", [True]),
        ("I(sin(12 * x) * z + (w - z) / 9) ~ te(x, z)", [True]),
        ("I((w - z) * exp(1.5 * sin(35 * x))) ~ 1; sigma ~ s(x)", [True]),
        ("w ~ s(z); y ~ s(x)", [False, True]),
    ],
)
def test_only_the_stiff_terms_grow(table, formula, grows):
    assert list(map(bool, growth(formula, table))) == grows


def test_tied_values_stay_tied_in_their_cells(table):
    points = np.column_stack([table.x, np.ceil(4 * table.z) / 10])
    rows = stiffness.binned_rows(points, table.y.values, table.z.values, np.ones(600), 16)
    assert set(rows.points[:, 1]) == {0.1, 0.2, 0.3, 0.4}


def test_a_margin_with_few_values_leaves_its_growth_to_the_other(table):
    frame = table.assign(z=np.ceil(5 * table.z))
    assert growth("y ~ te(x, z)", frame)[0] in ("k=c(20, 5)", "k=c(40, 5)")


@pytest.mark.filterwarnings("ignore:only the prior separates")
@pytest.mark.parametrize(("term", "values"), [("s(x, z, by=g, k=10)", 1), ("te(x, z, by=g)", 2)])
def test_a_level_too_sparse_for_a_basis_of_its_own_is_not_judged(table, term, values):
    frame = table.assign(z=np.floor(table.z * np.where(table.g == "a", 3, values)))
    assert growth(f"w ~ g + {term}", frame)[1] == ""


def test_frequencies_count_as_repeated_rows(table):
    few = table[:150].assign(n=np.arange(150) % 3 + 1)
    repeated = growth("y ~ s(x)", few.loc[few.index.repeat(few.n)])
    assert growth("y ~ s(x)", few, weights="n") == repeated != [""]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_overdispersion_is_no_pattern(table, family):
    rng = np.random.default_rng(1)
    counts = rng.poisson(rng.gamma(0.12, np.exp(7 + table.x)))
    assert growth("y ~ s(x)", table.assign(y=counts), family) == [""]


def test_imputations_share_the_grown_basis(table):
    tables = [table, table.assign(z=table.z.where(table.index > 20, 0.5))]
    post = fisher.fit_formula("y ~ z + s(x)", tables, family="gaussian", method="fisher")
    assert np.abs(post.predict(table)["mean"] - wave(table.x)).mean() < 0.06


@pytest.mark.slow
def test_many_curves_grow_under_nested_integrals():
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=3000), np.arange(3000) % 10
    truth = np.where(g == 3, wave(x), x)
    frame = pd.DataFrame({"x": x, "g": g.astype(str), "y": rng.normal(truth, 0.2)})
    post = fisher.fit_formula("y ~ C(g) + s(x, by=C(g))", frame, family="gaussian")
    assert [bool(term.growth) for term in post.record.coding.latent] == list(np.arange(10) == 3)
    assert np.abs(post.predict(frame[g == 3])["mean"] - truth[g == 3]).mean() < 0.08


@pytest.mark.slow
def test_a_curve_grows_beside_a_dense_kinship(table):
    rng = np.random.default_rng(0)
    genes, names = rng.normal(size=(600, 900)) / 30, [f"p{k}" for k in range(600)]
    kinship = pd.DataFrame(genes @ genes.T, names, names)
    frame = table.assign(p=names, y=table.y + 0.2 * genes @ rng.normal(size=900))
    assert growth("y ~ s(x) + (1 | gr(p, cov=A))", frame, matrices={"A": kinship})[0]


def test_the_rough_fit_is_that_of_dense_normal_algebra():
    rng = np.random.default_rng(0)
    lines, columns, weights = (
        rng.normal(size=(30, 2)),
        rng.normal(size=(30, 6)),
        rng.uniform(1, 3, 30),
    )
    y, penalties = columns @ rng.normal(size=6) + rng.normal(size=30), rng.uniform(1, 4, (1, 6))
    found = stiffness._Smoother(stiffness.Spline(lines, columns, penalties), weights, y).fit(1.5)
    X = np.hstack([lines, columns])

    def exact(variance):
        precision = X.T * weights @ X / 1.5 + np.diag(np.r_[0, 0, penalties[0] / variance])
        pulls, covariance = X.T @ (weights * y) / 1.5, np.linalg.inv(precision)
        logs = pulls @ covariance @ pulls - np.linalg.slogdet(precision)[1] - 6 * np.log(variance)
        return 0.5 * logs, X @ covariance @ pulls, np.sqrt(np.diag(X @ covariance @ X.T))

    best = max(map(exact, np.geomspace(1e-2, 1e2, 400)), key=lambda each: each[0])
    # Its grid of variances has steps of 45%.
    assert found.log_evidence == pytest.approx(best[0] - exact(1e-10)[0], abs=0.06)
    assert_allclose(found.values, best[1], atol=0.1 * best[2].min())
    assert_allclose(found.sds, best[2], rtol=0.01)


def test_weighted_knots_give_the_basis_of_all_the_values(monkeypatch):
    x = np.random.default_rng(0).lognormal(0, 0.8, 700)

    def span():
        frame = pd.DataFrame({"x": x, "y": np.arange(700) % 7})
        columns = build_formula_model("y ~ s(x)", frame, family="gaussian").design.latent[0].columns
        return np.linalg.qr(columns)[0]

    ours = span()
    monkeypatch.setattr("fisher.model.terms.smooths._KNOTS", 700)
    assert np.linalg.svd(ours.T @ span())[1].min() > 0.999

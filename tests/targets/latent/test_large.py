"""Nested integrals and the rotation of a kinship, against dense algebra and a filter on a grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
from audit import nested
from audit.running import drawn
from audit.trials import Problem, errors_of
from scipy import optimize, special, stats
from scipy.signal import lfilter

import fisher
from fisher.api.formula_model import build_formula_model
from fisher.targets.latent import arrangement
from fisher.targets.latent.large import NestedTarget
from fisher.targets.latent.nested.posterior import Declined
from fisher.targets.latent.propagation import Propagation

N = 400
PRIORS = {"Intercept": "normal(0, 2)", "sigma": "exponential(1)"}


def series(n, sd, cor, seed=0):
    steps = np.random.default_rng(seed).normal(0, sd * np.sqrt(1 - cor**2), n + 200)
    return lfilter([1.0], [1.0, -cor], steps)[200:]


def kinship(levels, markers):
    genes = np.random.default_rng(1).normal(size=(levels, markers)) / np.sqrt(markers)
    return genes @ genes.T, genes @ np.random.default_rng(2).normal(size=markers)


def normal_mixture(weights, means, variances):
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))

    def below(end, share):
        return weights @ special.ndtr((end - means) / np.sqrt(variances)) - share

    ends = (optimize.brentq(below, mean - 9 * sd, mean + 9 * sd, (x,)) for x in (0.025, 0.975))
    return dict(zip(("mean", "sd", "lower", "upper"), (mean, sd, *ends), strict=True))


def on_a_grid(y, post, covariances, log_masses):
    """y ~ N(intercept, sd² A + sigma² I) under PRIORS and an exponential sd, for a few A, each with
    a prior mass. A may have more levels than y has rows.

    Returns the log evidence, and the figures of the intercept, sigma, sd, the first, the middle
    and the last level's effect, and the weight of each A.
    """
    (_, sigma, sd, *_), (_, of_sigma, of_sd, *_) = post.mean, post.sd
    sigmas, sds = (
        np.linspace(max(m - 7 * s, 1e-3), m + 7 * s, 48)
        for m, s in ((sigma, of_sigma), (sd, of_sd))
    )
    cell, n, found = np.diff(sigmas)[0] * np.diff(sds)[0], len(y), []
    sigma, sd = (each.reshape(-1, 1) for each in np.meshgrid(sigmas, sds))
    for A, log_mass in zip(covariances, log_masses, strict=True):
        sizes, axes = np.linalg.eigh(A[:n, :n])
        variances, seen, ones = sd**2 * sizes + sigma**2, y @ axes, axes.sum(axis=0)
        precision, pull = 0.25 + (ones**2 / variances).sum(1), (ones * seen / variances).sum(1)
        log = -0.5 * (np.log(2 * np.pi * variances) + seen**2 / variances).sum(axis=1)
        log += 0.5 * (pull**2 / precision - np.log(4 * precision)) - (sigma + sd)[:, 0]
        found.append([log + log_mass + np.log(cell), pull / precision, 1 / precision])
        for own in (0, n // 2, len(A) - 1):
            gains = sd**2 * (links := A[own, :n] @ axes) / variances
            left = sd[:, 0] ** 2 * (A[own, own] - gains @ links)
            slope = gains @ ones
            found[-1] += [gains @ seen - slope * pull / precision, left + slope**2 / precision]
    logs, *moments = np.hstack(found)
    weights = special.softmax(logs)
    scales = [
        (np.tile(values[:, 0], len(found)), np.full(len(logs), np.diff(grid)[0] ** 2 / 12))
        for values, grid in ((sigma, sigmas), (sd, sds))
    ]
    pairs = [moments[:2], *scales, *zip(moments[2::2], moments[3::2], strict=True)]
    table = pd.DataFrame([normal_mixture(weights, *pair) for pair in pairs])
    return special.logsumexp(logs), table, weights.reshape(len(found), -1).sum(axis=1)


def worst(table, right):
    """As a share of the verdict's limits."""
    return errors_of(table, right).abs().max(axis=None)


@pytest.fixture(scope="module")
def normal_series():
    noise = np.random.default_rng(1).normal(0, 0.7, N)
    table = pd.DataFrame({"t": np.arange(N), "y": 1 + series(N, 1.0, 0.85) + noise})
    priors = PRIORS | {"sd(ar1(t))": "exponential(1)"}
    return table, fisher.fit_formula("y ~ ar1(t)", table, family="gaussian", priors=priors)


def test_a_normal_series_agrees_with_dense_algebra(normal_series):
    table, post = normal_series
    assert post.method == "nested"
    assert post.diagnose().reliable
    lags = np.abs(np.subtract.outer(*[np.arange(N + 3)] * 2))
    cors = np.tanh(np.arange(0.4, 3.6, 0.12))
    masses = np.log(0.5 * 0.12 * (1 - cors**2))
    evidence, exact, shares = on_a_grid(table.y.to_numpy(), post, (c**lags for c in cors), masses)
    assert worst(post.summary()[:3], exact[:3]) < 0.5
    assert post.mean[3] == pytest.approx(shares @ cors, abs=0.03 * post.sd[3])
    assert post.sd[3] == pytest.approx(np.cov(cors, aweights=shares, ddof=0) ** 0.5, rel=0.025)
    assert worst(post.group_effects().iloc[[0, N // 2]], exact[3:5]) < 1
    assert post.diagnose().log_evidence == pytest.approx(evidence, abs=0.06)
    forecast = post.predict(pd.DataFrame({"t": [N + 2]})).iloc[0]
    expected = exact["mean"][0] + exact["mean"][5]
    assert forecast["mean"] == pytest.approx(expected, abs=0.1 * forecast["sd"])


@pytest.mark.parametrize("seed", range(3))
def test_every_effect_of_a_walk_with_a_bent_end_agrees_with_dense_algebra(seed):
    """The bend is lost where the sd is small, so the effects' means are far from polynomial in it.
    The priors of the intercept and of the overall slope are all but flat.
    """
    t = np.arange(N)
    y = np.random.default_rng(seed).normal(2 * np.exp(-t / 100))
    priors = {"Intercept": "normal(0, 9)", "sigma": "constant(1)", "sd(rw2(t))": "exponential(1)"}
    table = pd.DataFrame({"t": t, "y": y})
    post = fisher.fit_formula("y ~ rw2(t)", table, family="gaussian", priors=priors)
    assert post.method == "nested"
    _, roots, axes = np.linalg.svd(np.diff(np.eye(N), 2, axis=0), full_matrices=False)
    unit = roots**-2 / stats.gmean(roots**-2 @ axes**2)
    sds, line = np.exp(np.arange(-7, 3, 0.05)), (t - t.mean()) / np.linalg.norm(t - t.mean())
    kept = 1 - 1 / (1 + sds[:, None] ** 2 * unit)
    logs = np.log(sds) - sds + 0.5 * (np.log1p(-kept) + kept * (axes @ y) ** 2).sum(axis=1)
    means, variances = kept * (axes @ y) @ axes + line * (line @ y), kept @ axes**2 + line**2
    pairs = zip(means.T, variances.T, strict=True)
    exact = pd.DataFrame([normal_mixture(special.softmax(logs), *pair) for pair in pairs])
    assert worst(post.group_effects(), exact) < 1


@pytest.mark.slow
def test_fitted_counts_follow_a_dispersion_that_may_vanish_as_in_the_chains():
    """The dispersion takes much from the weight of a large count, and little from a small one."""
    found = nested.against_chains(*drawn(("nested", 60009)))
    assert found.excess < 1, found


@pytest.mark.slow
def test_the_effects_of_a_binary_series_follow_its_long_tailed_sd_as_in_the_filter():
    found = nested.against_filter(*drawn(("filter", 60025)))
    assert not found.excess > 1, found


def test_a_saved_or_pickled_fit_has_the_same_effects(normal_series, tmp_path):
    post = normal_series[1]
    post.save(tmp_path / "fit.h5")
    for again in (fisher.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(post))):
        assert again.method == "nested"
        pd.testing.assert_frame_equal(again.summary(), post.summary())
        pd.testing.assert_frame_equal(again.group_effects(), post.group_effects(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("trials", [0, 3])
def test_counts_agree_with_a_filter_on_a_grid(trials):
    rng, signal = np.random.default_rng(3), series(1000, 1.0, 0.8) - 0.5
    y = rng.binomial(trials, special.expit(signal)) if trials else rng.poisson(np.exp(signal))
    table = pd.DataFrame({"y": y, "t": np.arange(len(y)), "n": trials})
    formula, family = ("y | trials(n)", "binomial") if trials else ("y", "poisson")
    found = nested.against_filter(rng, Problem(f"{formula} ~ ar1(t)", table, {"family": family}))
    assert found.excess < 1, found


def counts_on_a_map():
    rng, field = np.random.default_rng(0), series(500, 0.7, 0.8)
    table = pd.DataFrame({"t": np.arange(500), "x": rng.normal(size=500)})
    table["y"] = rng.poisson(np.exp(2.0 + 0.3 * table.x + field))
    return table, {"matrices": {"W": nested.lattice(25, 500)}}


@pytest.mark.slow
def test_a_map_agrees_with_the_chains():
    table, keywords = counts_on_a_map()
    problem = Problem("y ~ x + icar(t, graph=W)", table, keywords | {"family": "poisson"})
    found = nested.against_chains(np.random.default_rng(0), problem)
    assert found.excess < 1, found


def test_propagation_has_the_gradient_of_its_value_under_constraints():
    table, keywords = counts_on_a_map()
    model = build_formula_model(
        "y ~ x + bym2(t, graph=W)", table, family="negative_binomial", **keywords
    )
    propagation, t = Propagation(model.target.unfitted), np.array([-1.5, -0.5, 0.3])
    centre = propagation.at(t, propagation.first_sites(t), 1e-6)
    ahead, behind = (
        np.array([propagation.at(t + step, centre.further, 1e-6).value for step in steps])
        for steps in (1e-3 * np.eye(3), -1e-3 * np.eye(3))
    )
    np.testing.assert_allclose(centre.gradient, (ahead - behind) / 2e-3, atol=2e-3)
    held = propagation.density.arrangement.constraints
    assert np.abs(held @ centre.normal.mean).max() < 1e-8


def test_what_the_rows_hardly_inform_is_left_to_the_ladder():
    """Binary rows with no correlation leave a series' sd as free as its prior."""
    table = pd.DataFrame({"t": np.arange(N), "y": np.random.default_rng(0).integers(2, size=N)})
    target = build_formula_model("y ~ ar1(t)", table).target
    with pytest.raises(Declined):
        NestedTarget(target)


def test_rows_that_are_not_log_concave_are_left_to_the_ladder(normal_series):
    target = build_formula_model("y ~ ar1(t)", normal_series[0], family="student_t").target
    with pytest.raises(Declined, match="concavity"):
        NestedTarget(target)


@pytest.mark.parametrize(("markers", "method"), [(200, "auto"), (100, "auto"), (200, "hmc")])
def test_a_dense_kinship_agrees_with_dense_algebra(markers, method):
    """With fewer markers than levels it is singular. The last level has no row."""
    A, effects = kinship(151, markers)
    y = 1 + effects[:150] + np.random.default_rng(3).normal(0, 0.8, 150)
    post = fisher.fit_formula(
        "y ~ (1 | gr(g, cov=A))",
        pd.DataFrame({"y": y, "g": np.arange(150)}),
        method,
        family="gaussian",
        matrices={"A": pd.DataFrame(A)},
        priors=PRIORS | {"sd(Intercept|g)": "exponential(1)"},
    )
    assert post.method == method.replace("auto", "nested")
    evidence, exact, _ = on_a_grid(y, post, [A], [0.0])
    assert worst(post.summary(), exact[:3]) < (0.5 if method == "auto" else 1)
    assert worst(post.group_effects().iloc[[0, 75, 150]], exact[3:]) < 1
    assert post.diagnose().log_evidence == pytest.approx(evidence, abs=0.1)


def test_the_rotation_keeps_weights_offsets_repeated_levels_and_other_terms():
    (A, _), rng, g = kinship(60, 80), np.random.default_rng(0), np.arange(110) % 55
    x, y, offset = rng.normal(size=(3, 110))
    table = pd.DataFrame({"y": y, "x": x, "o": offset, "g": g, "h": np.arange(110) % 4})
    table["w"] = rng.integers(1, 4, 110)
    priors = {"Intercept": "normal(0, 2)", "x": "normal(0, 1)"}
    priors |= dict.fromkeys(("sigma", "sd(Intercept|g)", "sd(Intercept|h)"), "exponential(1)")
    model = build_formula_model(
        "y ~ x + offset(o) + (1 | gr(g, cov=A)) + (1 | h)",
        table,
        family="gaussian",
        weights="w",
        matrices={"A": pd.DataFrame(A)},
        priors=priors,
    )
    target, rows = model.target, table.loc[table.index.repeat(table.w)]
    assert target.rotation
    point, steps = target.start()[0] + 0.1, 1e-5 * np.eye(target.d)
    jacobian = (target.reported(point + steps) - target.reported(point - steps)) / 2e-5
    at = dict(zip(model.terms, target.reported(point), strict=True))
    covariance = at["sd(Intercept|g)"] ** 2 * A[np.ix_(rows.g, rows.g)]
    covariance += at["sd(Intercept|h)"] ** 2 * np.equal.outer(*[rows.h.to_numpy()] * 2)
    covariance += at["sigma"] ** 2 * np.eye(len(rows))
    mean = at["Intercept"] + at["x"] * rows.x + rows.o
    expected = stats.multivariate_normal(mean, covariance).logpdf(rows.y)
    expected += stats.norm.logpdf([at.pop("Intercept"), at.pop("x")], 0, [2, 1]).sum()
    found = target.log_density(point[None])[0] - np.linalg.slogdet(jacobian)[1]
    assert found == pytest.approx(expected - sum(at.values()), abs=1e-5)


def curves(levels, rows):
    rng = np.random.default_rng(0)
    g, x = np.arange(levels * rows) % levels, rng.uniform(-2, 2, levels * rows)
    y = np.sin(1.5 * x + g) * (g % 3) / 2 + rng.normal(0, 0.5, len(g))
    return pd.DataFrame({"y": y, "x": x, "g": [f"g{code:02d}" for code in g]})


def test_curves_that_share_their_slots_have_the_density_of_dense_ones(monkeypatch):
    found = []
    for fewest in (4, 99):
        monkeypatch.setattr(arrangement, "_FEWEST_CURVES", fewest)
        model = build_formula_model("y ~ g + s(x, by=g, k=5)", curves(4, 20), family="gaussian")
        density = model.target.unfitted
        assert bool(density.arrangement.sparse) == (fewest == 4)
        propagation, t = Propagation(density), np.linspace(-1, 0, density.k)
        fit = propagation.at(t, propagation.first_sites(t), 1e-6)
        effects = fit.normal.mean[np.concatenate(density.arrangement.positions)]
        found.append(np.r_[fit.value, fit.gradient, effects, fit.row_sds])
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.slow
def test_many_curves_agree_with_the_chains():
    problem = Problem("y ~ g + s(x, by=g, k=6)", curves(10, 60), {"family": "gaussian"})
    found = nested.against_chains(np.random.default_rng(0), problem)
    assert found.excess < 1, found


def test_a_slope_follows_the_sd_of_its_own_curve_as_in_dense_algebra():
    """Each level has its own line and curve, so with sigma given each is a model by itself."""
    table = curves(10, 30)
    priors = {"sigma": "constant(0.5)"} | {f"g[g{j:02d}]": "normal(0, 2)" for j in range(10)}
    priors |= {f"x:g[g{j:02d}]": "normal(0, 2)" for j in range(10)}
    priors |= {f"sd(s(x):g[g{j:02d}])": "exponential(1)" for j in range(10)}
    keywords = {"family": "gaussian", "priors": priors}
    post = fisher.fit_formula("y ~ 0 + g + s(x, by=g, k=5)", table, **keywords)
    assert post.method == "nested"
    model = build_formula_model("y ~ 0 + g + s(x, by=g, k=5)", table, **keywords)
    cases, summary = model.design.observed(standardised=True).cases, post.summary()
    sds = np.exp(np.arange(-9, 3.5, 0.01))
    for j, (term, inputs) in enumerate(zip(model.record.model.terms, cases.latent, strict=True)):
        own, label = (table.g == f"g{j:02d}").to_numpy(), f"g[g{j:02d}]"
        y, X = table.y[own], np.c_[np.ones(30), table.x[own]]
        *_, values, which, factors, _ = term.precision_root(0.0)
        basis = inputs.columns[own] / (values * np.array(factors, float)[which])
        covariances = 4 * X @ X.T + 0.25 * np.eye(30) + sds[:, None, None] ** 2 * (basis @ basis.T)
        solved = np.linalg.solve(covariances, np.c_[y, X[:, 1]])
        logs = np.log(sds) - sds - 0.5 * (np.linalg.slogdet(covariances)[1] + solved[..., 0] @ y)
        means, left = (X[:, 1] @ solved).T
        pairs = (4 * means, 4 - 16 * left), (sds, (0.003 * sds) ** 2)
        exact = pd.DataFrame([normal_mixture(special.softmax(logs), *pair) for pair in pairs])
        assert worst(summary.loc[[f"x:{label}", f"sd(s(x):{label})"]], exact) < 0.5

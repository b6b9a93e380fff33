"""Each family in everything after the fit, and the newer ones against other programs and grids."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import fisher
from fisher.api.formula_model import build_formula_model
from fisher.model.family_names import EVERY_FAMILY
from fisher.model.likelihoods.likelihood import Row
from fisher.model.likelihoods.registry import find_likelihood
from fisher.model.log_likelihoods import log_likelihoods

TYPICAL = {"sigma": 0.5, "nu": 5, "shape": 2, "phi": 15, "dispersion": 0.3, "zi": 0.25, "hu": 0.25}
TYPICAL |= {"rho": 0.1, "cut[a|b]": -0.7, "cut[b|c]": 0.8}
TYPICAL |= {"power": 1.4, "lower_cut": -2, "cut_gap": 4, "zoi": 0.2, "alpha": 3, "kappa": 5}
BOUNDED_LINKS = {
    "binomial(log)": {"Intercept": -1.8, "x": 0.2, "sd(Intercept|g)": 0.2},
    "gamma(inverse)": {"Intercept": 4, "x": -0.5, "shape": 8},
}


def design(n=160):
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=n), "g": np.arange(n) % 16, "n": 8, "w": 1 + np.arange(n) % 2}
    return pd.DataFrame(columns | {"o": rng.normal(0, 0.2, n), "end": rng.uniform(1, 5, n)})


def simulated(family, right="x + offset(o) + (1 | g)", n=160):
    """The formula, a table, and the truth behind it."""
    likelihood, left = find_likelihood(family), "y"
    if likelihood.has_trials:
        left = "y | trials(n)"
    elif likelihood.response.labels:
        left = 'factor(y, levels=c("a", "b", "c"))'
    elif likelihood.is_time:
        left = "Surv(end, event)"
    formula = f"{left} ~ {right}"
    terms = fisher.simulate(formula, design(n), family=likelihood.family)[1]
    truth = {term: TYPICAL.get(term, 0.5) for term in terms}
    truth |= {"Intercept": 1.5} if family == "hurdle_negative_binomial" else {}
    truth |= {"shape": 20} if family == "inverse_gaussian" else {}
    truth |= {"phi": 1} if family == "tweedie" else {}
    truth |= {"dispersion": 0.6} if family == "generalized_poisson" else {}
    truth |= BOUNDED_LINKS.get(family, {})
    return formula, *fisher.simulate(formula, design(n), truth, family=family)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:the Monte Carlo error")
@pytest.mark.parametrize("family", [*EVERY_FAMILY, "gaussian(log)", *BOUNDED_LINKS])
def test_everything_after_the_fit(family, tmp_path):
    formula, frame, truth = simulated(family)
    post = fisher.fit_formula(formula, frame, family=family)
    assert post.diagnose().reliable
    assert post.terms == list(truth)
    assert (np.abs(post.mean - list(truth.values())) < 3.5 * post.sd).all()
    post.save(tmp_path, data=True)
    loaded, labels = fisher.load(tmp_path), post.record.likelihood.categories
    predicted = loaded.predict(frame, by=[])
    if labels:
        assert list(predicted.index.get_level_values("category")) == list("abc")
        assert_allclose(
            predicted["mean"], frame.y.value_counts(normalize=True, sort=False), atol=0.04
        )
    elif "y" in frame:
        observed = frame.y.mean() / (8 if "trials" in formula else 1)
        assert predicted["mean"].item() == pytest.approx(observed, abs=2 * predicted["sd"].item())
    effect = loaded.effects().loc[["x"]].iloc[0]
    falls = family == "cox" or bool(labels)
    assert effect["p_positive"] == pytest.approx(1 - falls, abs=0.05)
    assert 1 < loaded.loo().p_loo < 35
    loaded.report(tmp_path)
    assert "The computation can be trusted" in (tmp_path / "report.html").read_text("utf-8")
    pytest.importorskip("arviz")
    exported = post.to_arviz(100)
    assert np.isfinite(exported.log_likelihood["y"]).all()
    assert (
        exported.posterior_predictive["y"].dtype.kind == "i"
    ) == post.record.likelihood.response.discrete


@pytest.mark.parametrize("family", ["gamma", "cumulative", "hurdle_poisson", "cox"])
def test_a_weight_is_so_many_copies(family):
    formula, frame, _ = simulated(family, "x")
    weighted = fisher.fit_formula(formula, frame, family=family, weights="w")
    repeated = fisher.fit_formula(formula, frame.loc[frame.index.repeat(frame.w)], family=family)
    assert_allclose((weighted.mean - repeated.mean) / repeated.sd, 0, atol=0.1)


@pytest.mark.parametrize(
    "family",
    [
        "student_t",
        "lognormal",
        "gamma",
        "inverse_gaussian",
        "weibull",
        "cox",
        "hurdle_gamma",
        "cumulative",
        "sratio",
        "categorical",
    ],
)
def test_units_and_origins_never_matter(family):
    formula, frame, _ = simulated(family, "x")
    moved, factor = frame.assign(x=2000 + 1e-2 * frame.x), 1.0
    if not find_likelihood(family).response.labels:
        factor, column = 1e6, "y" if "y" in frame else "end"
        moved[column] *= factor
    before, after = (
        fisher.fit_formula(formula, each, family=family).predict(each[:5])
        for each in (frame, moved)
    )
    assert_allclose((after["median"] / factor - before["median"]) / before["sd"], 0, atol=0.1)


@pytest.mark.slow
def test_the_slopes_agree_with_statsmodels():
    pytest.importorskip("statsmodels")
    from statsmodels.api import MNLogit, PHReg
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    def agree(post, estimates, errors):
        assert_allclose((post.mean - estimates) / post.sd, 0, atol=0.15)
        assert_allclose(post.sd[: len(errors)], errors, rtol=0.06)

    _, frame, _ = simulated("cumulative", "x", 800)
    frame["x"] += 50
    for link in ("logit", "probit"):
        theirs = OrderedModel(frame.y, frame[["x"]], distr=link).fit(disp=False, maxiter=3000)
        estimates = np.r_[
            theirs.params["x"], theirs.model.transform_threshold_params(theirs.params)[1:-1]
        ]
        agree(
            fisher.fit_formula("y ~ x", frame, family="cumulative", link=link),
            estimates,
            theirs.bse[:2],
        )
    theirs = MNLogit(frame.y.cat.codes, np.c_[np.ones(800), frame.x]).fit(disp=False)
    post = fisher.fit_formula("y ~ x", frame, family="categorical")
    assert post.terms == ["mu[b]_Intercept", "mu[b]_x", "mu[c]_Intercept", "mu[c]_x"]
    agree(post, np.ravel(theirs.params, "F"), np.ravel(theirs.bse, "F"))
    _, frame, _ = simulated("weibull", "x", 800)
    frame = frame.assign(start=0.5 * frame.g / 16).query("end > start")
    theirs = PHReg(frame.end, frame[["x"]], frame.event, entry=frame.start).fit()
    agree(
        fisher.fit_formula("Surv(start, end, event) ~ x", frame, family="cox"),
        theirs.params,
        theirs.bse,
    )


def on_a_grid(log_density, *lines):
    points = np.meshgrid(*lines, indexing="ij")
    weights = special.softmax(log_density(*(each[..., None] for each in points)))
    means = np.array([(weights * each).sum() for each in points])
    return means, np.sqrt(
        [(weights * (each - m) ** 2).sum() for each, m in zip(points, means, strict=True)]
    )


def assert_exact(post, means, sds):
    assert post.diagnose().reliable
    varying = post.sd > 1e-9
    assert_allclose((post.mean[varying] - means) / sds, 0, atol=0.1)
    assert_allclose(post.sd[varying] / sds, 1, atol=0.05)


def plain(formula, frame, family, **options):
    with warnings.catch_warnings(action="ignore"):
        return fisher.fit_formula(formula, frame, family=family, standardize=False, **options)


def midpoints(low, high, count=200):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@pytest.mark.parametrize(
    "y", [[1, 2, 3, 1, 4, 2] * 5, [0] * 26 + [1, 1, 1, 2]], ids=["no zeros", "either part"]
)
def test_hard_zeros(y):
    def log_density(a, zi):
        chances = (1 - zi) * stats.poisson.pmf(y, np.exp(a)) + zi * np.equal(y, 0)
        return np.log(chances).sum(axis=-1) - a[..., 0] ** 2 / 10

    post = plain("y ~ 1", {"y": y}, "zero_inflated_poisson")
    assert_exact(post, *on_a_grid(log_density, midpoints(-7, 3), midpoints(0, 1, 600)))


def test_an_empty_category():
    frame = {"y": pd.Categorical(list("aaaccccccc"), list("abc"), ordered=True)}

    def log_density(low, high):
        logs = 3 * special.log_expit(low) + 7 * special.log_expit(-high) - (low**2 + high**2) / 50
        return np.where(low < high, logs, -np.inf)[..., 0]

    with pytest.warns(UserWarning, match="no row has the response 'b'"):
        post = fisher.fit_formula("y ~ 1", frame, family="cumulative")
    assert_exact(post, *on_a_grid(log_density, midpoints(-7, 4, 500), midpoints(-7, 4, 501)))


def test_nearly_everything_censored():
    t, event = np.r_[0.4, 0.9, np.ones(98)], np.arange(100) < 2

    def log_density(a, shape):
        exact = stats.weibull_min(shape, 0, np.exp(a))
        logs = np.where(event, exact.logpdf(t), exact.logsf(t)).sum(axis=-1)
        return logs + (stats.lognorm.logpdf(shape, 0.5) - a**2 / 10)[..., 0]

    post = plain(
        "Surv(t, event) ~ 1",
        {"t": t, "event": event},
        "weibull",
        priors={"shape": "lognormal(0, 0.5)"},
    )
    assert_exact(post, *on_a_grid(log_density, midpoints(0, 11, 120), midpoints(0, 7, 120)))
    with np.errstate(over="ignore"):
        a, shape = post.draws(size=20_000).to_numpy().T
        expected = [np.exp(-((each / np.exp(a)) ** shape)).mean() for each in (2, 10)]
    assert_allclose(post.predict({"t": [1]}, times=[2, 10])["mean"], expected, atol=0.01)


def test_normal_data_under_student_t():
    y = stats.norm.ppf(midpoints(0, 1, 30))

    def log_density(a, sigma, nu):
        priors = stats.gamma.logpdf(nu, 2, scale=10) - sigma - a**2 / 10
        return stats.t.logpdf(y, nu, a, sigma).sum(axis=-1) + priors[..., 0]

    lines = midpoints(-1.2, 1.2, 25), midpoints(0.3, 2.2, 30), midpoints(0, 160, 80)
    assert_exact(plain("y ~ 1", {"y": y}, "student_t"), *on_a_grid(log_density, *lines))


def test_two_modes_are_weighed():
    y = np.r_[
        stats.norm.ppf(midpoints(0, 1, 12)) * 0.3 - 2, stats.norm.ppf(midpoints(0, 1, 12)) * 0.3 + 2
    ]
    post = plain(
        "y ~ 1", {"y": y}, "student_t", priors={"nu": "constant(1)", "sigma": "constant(0.2)"}
    )
    a = midpoints(-4, 4, 4000)
    shares = special.softmax(stats.cauchy.logpdf(y, a[:, None], 0.2).sum(axis=1) - a**2 / 10)
    assert post.diagnose().reliable
    assert (post.mean[0], post.sd[0]) == pytest.approx((0, (shares @ a**2) ** 0.5), abs=0.03)


@pytest.mark.slow
def test_a_formula_for_sigma():
    x = np.linspace(-1, 1, 25)
    y = np.exp(0.8 * x) * np.random.default_rng(1).normal(size=25)

    def log_density(a, level, slope):
        priors = (a**2 + level**2 + slope**2)[..., 0] / 10
        return stats.norm.logpdf(y, a, np.exp(level + slope * x)).sum(axis=-1) - priors

    post = plain("y ~ 1\n sigma ~ x", {"y": y, "x": x}, "gaussian")
    assert post.terms == ["Intercept", "sigma_Intercept", "sigma_x"]
    assert_exact(post, *on_a_grid(log_density, *(midpoints(c - 2, c + 2, 60) for c in (0, 0, 0.8))))


def test_the_dispersion_of_large_counts_is_not_ruled_by_its_prior():
    y = stats.nbinom.ppf(midpoints(0, 1, 40), 4, 1 / 20_001)
    post = fisher.fit_formula("y ~ 1", {"y": y}, family="nbinom1")

    def log_density(a, alpha):
        """Under priors that are flat in the logarithms."""
        logs = stats.nbinom.logpmf(y, np.exp(a) / alpha, 1 / (1 + alpha)).sum(axis=-1)
        return logs - np.log(alpha[..., 0])

    means, sds = on_a_grid(log_density, midpoints(10.8, 11.8, 50), midpoints(5e3, 7e4, 60))
    assert_allclose((post.mean - means) / sds, 0, atol=0.15)


def test_a_formula_for_the_shape_keeps_its_wide_prior():
    frame = {"y": stats.gamma.ppf(midpoints(0, 1, 12), 30_000)}
    constant = np.log(fisher.fit_formula("y ~ 1", frame, family="gamma").draws()["shape"])
    post = fisher.fit_formula("y ~ 1; shape ~ 1", frame, family="gamma")
    assert post.mean[1] == pytest.approx(constant.mean(), abs=0.15 * constant.std())


def test_a_meta_analysis_with_priors_by_name():
    y, se = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def log_density(mean, sd):
        priors = stats.laplace.logpdf(mean, 0, 5) + stats.t.logpdf(sd, 5, 0, 5)
        return stats.norm.logpdf(y, mean, np.hypot(se, sd)).sum(axis=-1) + priors[..., 0]

    priors = {"Intercept": "laplace(0, 5)", "sd(Intercept|id)": "student_t(5, 0, 5)"}
    frame = {"y": y, "se": se, "id": range(8)}
    post = fisher.fit_formula("y | se(se) ~ 1 + (1 | id)", frame, family="gaussian", priors=priors)
    assert_exact(post, *on_a_grid(log_density, midpoints(-30, 40, 300), midpoints(0, 80, 400)))


def test_a_prior_by_name_is_in_the_datas_units_and_leaves_the_rest():
    formula, frame, _ = simulated("cumulative", "x")
    frame["x"] += 10
    usual = fisher.fit_formula(formula, frame, family="cumulative").summary()
    cut = usual.loc["cut[a|b]"]
    prior = {"cut[a|b]": f"normal({cut['mean'] + cut['sd']}, {cut['sd']})"}
    named = fisher.fit_formula(formula, frame, family="cumulative", priors=prior).summary()
    assert_allclose(
        named.loc["cut[a|b]"][:2],
        [cut["mean"] + cut["sd"] / 2, cut["sd"] / 2**0.5],
        atol=0.08 * cut["sd"],
    )


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Surv(t, d)", "t | cens(1 - d)"),
        ("survival::Surv(t, d + 1)", 'censored(t, ifelse(d == 1, "none", "right"))'),
        ("Surv(event=d == 1, time=t)", "t | resp_cens(d == 0)"),
        ("t | trunc(0.01, Inf)", "truncated(t, lb=0.01)"),
    ],
)
def test_spellings_of_the_left_side(one, other):
    frame = pd.DataFrame({"t": [1, 2, 3.5, 0.2], "d": [1, 0, 1, 1]})
    a, b = (
        build_formula_model(f"{left} ~ 1", frame, family="weibull").design for left in (one, other)
    )
    np.testing.assert_equal((a.y, a.companions, a.form), (b.y, b.companions, b.form))
    assert a.companions


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("amount ~ x", "gamma", {}, "row 1 has 0.*'hurdle_gamma'"),
        ("share ~ x", "beta", {}, "row 2 has 1.*'binomial'"),
        ("word ~ x", "cumulative", {}, "order is not known.*levels=c"),
        ("ordered(word) ~ x", "cumulative", {}, "order is not known"),
        ("word ~ x", "gaussian", {}, "'categorical'"),
        ("Surv(x, amount) ~ 1", "weibull", {}, "'amount' is '2.5' in row 0"),
        ("Surv(x, share == 7) ~ 1", "cox", {}, "every row is censored"),
        ("Surv(x, share, x > 1) ~ 1", "weibull", {}, "come after its start"),
        ("x | trunc(lb=2) ~ 1", "gaussian", {}, r"lie within trunc\(\), but row 0"),
        ("x | cens(word) ~ 1", "gaussian", {}, "none, left, right or interval"),
        ("x | se(amount) ~ 1", "gaussian", {}, "must be above 0, but row 1"),
        ("x | se(share) ~ 1", "gamma", {}, r"se\(\) needs the family"),
        ("x | trunc(ub=9) ~ 1", "hurdle_poisson", {}, "cannot be truncated"),
        ("x ~ 1; zi ~ share", "poisson", {}, "Put zero_inflated_ before"),
        ("x ~ 1", "hurdle_beta", {}, "hurdle_ goes before"),
        ("x ~ 1", "inverse.gaussian", {}, "inverse square link"),
        ("x ~ 1", "ordbeta", {}, "from 0 to 1.*row 1 has 2.*Rescale"),
        ("share | cens(share == 1) ~ 1", "ordbeta", {}, "at its largest value, but row 2"),
        ("I(90 * x) ~ 1", "von_mises", {}, "in radians.*Multiply degrees"),
        ("I(x - 2) ~ 1", "tweedie", {}, "be 0 or more.*row 0"),
        ("I(-x) ~ 1", "gaussian(log)", {}, "mean is above 0"),
        ("x ~ 1", "ziP()", {}, "mgcv's family ziP"),
        ("x ~ 1", "cox.ph", {}, "weights mark the events"),
        ("x ~ 1", "MASS::negative.binomial(2)", {}, "nothing but a link.*constant"),
        ("x ~ 1; shape ~ share", "negbinomial", {}, "dispersion is 1 / shape"),
        ("Surv(x, x > 1) ~ 1", "binomial", {}, "needs a family of times"),
        ("x ~ strata(word)", "gamma", {}, r"strata\(\) needs the family"),
        ("x | se(I(1 + x^2)) ~ strata(word)", "student_t", {}, r"under se\(\) the model has none"),
        ("Surv(x, x > 1) ~ 1", "cox", {}, "only a baseline hazard"),
        (
            "x ~ share",
            "gaussian",
            {"priors": {"shar": "normal(0, 1)"}},
            "'Intercept', 'share', 'sigma'",
        ),
    ],
)
def test_faults_are_named(formula, family, options, message):
    frame = {
        "x": [1, 2, 3, 4],
        "amount": [2.5, 0, 1, 4],
        "share": [0.2, 0.4, 1, 0.3],
        "word": list("lmhm"),
    }
    with pytest.raises(ValueError, match=message):
        fisher.fit_formula(formula, frame, family=family, **options)


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_the_vector_code_of_the_log_likelihoods_is_numpys(family):
    formula, frame, _ = simulated(family, "x")
    built, rng = build_formula_model(formula, frame, family=family), np.random.default_rng(0)
    model, data = built.record.model, built.design.observed(standardised=False)
    row = Row(
        y=data.y, **data.cases.columns, **({} if data.trials is None else {"trials": data.trials})
    )
    row = Row(**{name: column[:, None] for name, column in vars(row).items()})
    linked = {b.name: b.place(list(rng.normal(size=(b.size, 37)))).linked for b in model.constants}
    values = model.arguments(Row(), [rng.normal(size=(160, 37)) for _ in model.predictors], linked)
    exact = model.likelihood.log_density(row, *values)
    assert_allclose(log_likelihoods(model.likelihood, row, values), exact, 1e-8, 1e-8)

"""Contrasts, averages, derived quantities and comparisons, against the exact normal model."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import fisher
from fisher.cli import main

FIELD = Path(__file__).parents[2] / "fixtures" / "field"
FORMULA = "y ~ arm * month + (1 | id)"


@pytest.fixture(scope="module")
def frame():
    rng, who = np.random.default_rng(0), np.arange(36) // 3
    frame = pd.DataFrame(
        {"id": who, "arm": np.array(list("abc"))[who % 3], "month": [0, 2, 8] * 12}
    )
    signal = 4 + 0.2 * frame.month * (who % 3) + rng.normal(size=12)[who]
    return frame.assign(y=signal + 0.6 * rng.normal(size=36), w=rng.uniform(1, 9, 36), sex=who % 2)


@pytest.fixture(scope="module")
def post(frame):
    with warnings.catch_warnings(action="ignore"):
        return fisher.fit_formula(FORMULA, frame, family="gaussian", standardize=False)


def columns(rows):
    """The six coefficients' and the twelve effects'."""
    arms = np.equal.outer(rows.arm.to_numpy(), ["b", "c"])
    month = rows.month.to_numpy()[:, None]
    return np.hstack(
        [month**0, arms, month, arms * month, np.equal.outer(rows.id.to_numpy(), range(12))]
    )


class Exact:
    """Given the two sds all is normal, so exact draws need only a grid."""

    def __init__(self, frame):
        self.W, self.y, sds = columns(frame), frame.y.to_numpy(), np.geomspace(0.15, 6, 60)
        sigma, sd = (each.ravel() for each in np.meshgrid(sds, sds))
        prior = np.column_stack([np.full((len(sd), 6), 5.0), *[sd**2] * 12])
        self.cov = (self.W * prior[:, None]) @ self.W.T + sigma[:, None, None] ** 2 * np.eye(36)
        self.log_prior = np.log(sigma * sd) - sigma - sd
        rng = np.random.default_rng(0)
        at = rng.choice(len(sd), 200_000, p=special.softmax(self.log_joint(np.arange(36))))
        covs = np.linalg.inv(
            self.W.T @ self.W / sigma[:, None, None] ** 2 + np.eye(18) / prior[:, None]
        )
        means, roots = covs @ (self.W.T @ self.y) / sigma[:, None] ** 2, np.linalg.cholesky(covs)
        z = rng.normal(size=(18, len(at)))
        self.draws, self.sigma = (
            means[at] + sum(roots[at, :, j] * z[j, :, None] for j in range(18)),
            sigma[at],
        )

    def log_joint(self, rows):
        cov, y = self.cov[np.ix_(range(len(self.cov)), rows, rows)], self.y[rows]
        squares = np.linalg.solve(cov, y) @ y + len(y) * np.log(2 * np.pi)
        return self.log_prior - 0.5 * (np.linalg.slogdet(cov)[1] + squares)

    def average(self, rows, weights=None):
        return self.draws @ np.average(columns(rows), 0, weights)


@pytest.fixture(scope="module")
def exact(frame):
    return Exact(frame)


def assert_within_limits(row, draws):
    sd = draws.std()
    assert row["mean"] == pytest.approx(draws.mean(), abs=0.1 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    assert_allclose([row["lower"], row["upper"]], np.quantile(draws, [0.025, 0.975]), 0, 0.2 * sd)


@pytest.mark.slow
def test_weighted_averages_by_group(post, exact, frame):
    found = post.predict(frame, by=["arm", "sex"], weights="w")
    assert list(found) == ["mean", "lower", "upper", "sd", "median"]
    for key, rows in frame.groupby(["arm", "sex"]):
        assert_within_limits(found.loc[key], exact.average(rows, rows.w))
    assert_within_limits(post.predict(frame, by=[]).iloc[0], exact.average(frame))


def test_a_new_observation(post, exact, frame):
    noise = exact.sigma * np.random.default_rng(1).normal(size=len(exact.sigma))
    assert_within_limits(
        post.predict(frame[4:5], observation=True).iloc[0], exact.average(frame[4:5]) + noise
    )


def test_contrasts_at_values_and_by_group(post, exact, frame):
    found = post.effects(of="arm", at={"month": [2, 8]}, pairwise=True).set_index(
        "change", append=True
    )
    assert len(found) == 6
    b, c = (exact.average(frame.assign(arm=arm, month=8)) for arm in "bc")
    assert_within_limits(found.loc["arm", 8, "c vs b"], c - b)
    ratios = post.effects(of="arm", by="month", ratio=True).set_index("change", append=True)
    a, b = (exact.average(frame[frame.month == 2].assign(arm=arm)) for arm in "ab")
    assert_within_limits(row := ratios.loc["arm", 2, "b vs a"], b / a)
    assert row["p_positive"] == pytest.approx((b > a).mean(), abs=0.02)
    assert_within_limits(
        post.effects(of="month", by="arm").loc["month", "c"], exact.draws[:, [3, 5]].sum(axis=1)
    )


def test_derived_quantities(post, exact):
    found = post.derive(total="arm[T.b] + 8 * `arm[T.b]:month`", standard="month / sigma")
    assert_within_limits(found.loc["total"], exact.draws[:, [1, 4]] @ [1, 8])
    assert_within_limits(found.loc["standard"], exact.draws[:, 3] / exact.sigma)
    for text, message in ("mont", "Did you mean `month`"), ("__import__('os')", "not a function"):
        with pytest.raises(ValueError, match=message):
            post.derive(x=text)


def test_labelled_draws_are_joint(post, frame):
    terms, rows = post.draws(size=500), post.draws(frame[:3], 500, population=True)
    assert list(terms) == post.terms
    assert_allclose(rows, terms.iloc[:, :6] @ columns(frame[:3])[:, :6].T, rtol=1e-6)


@pytest.mark.slow
def test_whole_groups_are_left_out(post, exact, frame):
    whole = special.logsumexp(exact.log_joint(np.arange(36)))
    without = [special.logsumexp(exact.log_joint(np.flatnonzero(frame.id != k))) for k in range(12)]
    assert_allclose(post.loo(by="id").pointwise, whole - np.array(without), atol=0.1)


@pytest.mark.slow
def test_compare(post, frame):
    simple = fisher.fit_formula("y ~ month + (1 | id)", frame, family="gaussian")
    found, gaps = (
        fisher.compare({"simple": simple, "full": post}),
        simple.loo().pointwise - post.loo().pointwise,
    )
    assert list(found.index) == ["full", "simple"]
    assert_allclose(
        found.loc["simple", ["difference", "difference_se"]], [gaps.sum(), 6 * gaps.std()]
    )
    with pytest.raises(ValueError, match="different rows"):
        fisher.compare({"a": post, "b": fisher.fit_formula("y ~ 1", frame[1:], family="gaussian")})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_columns_share_their_work_and_agree_with_every_row_in_every_draw(family, monkeypatch):
    from fisher.results.quantities.averaging import Tangent

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400), "z": rng.normal(size=400)})
    frame = frame.assign(b=rng.integers(2, size=400), half=frame.x > 0)
    inverse = special.expit if family == "binomial" else np.exp
    mean = inverse(-0.5 + frame.x + 0.3 * frame.b - 0.4 * frame.z)
    frame["y"] = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    post, used, values = (
        fisher.fit_formula("y ~ x + z + b", frame, family=family),
        [],
        Tangent.values,
    )
    monkeypatch.setattr(Tangent, "values", lambda *a: used.append(len(a[1])) or values(*a))
    found, draws = post.effects(by="half"), post.draws(size=12_000).to_numpy()
    assert max(used) > 1000
    for (name, half), row in found.iterrows():
        rows = frame[frame.half == half]
        ends = (0, 1) if name == "b" else (rows[name] - 1e-4, rows[name] + 1e-4)
        low, high = (
            inverse(draws @ rows.assign(one=1, **{name: end})[["one", *"xzb"]].to_numpy().T)
            for end in ends
        )
        exact = (high - low).mean(axis=1) / (1 if name == "b" else 2e-4)
        assert row["sd"] == pytest.approx(exact.std(), rel=0.05)
        figures = [exact.mean(), *np.quantile(exact, [0.025, 0.975])]
        assert (
            np.abs(row[["mean", "lower", "upper"]] - figures) / exact.std() < [0.1, 0.2, 0.2]
        ).all()


def test_a_value_that_at_cannot_give_is_named(post):
    with pytest.raises(ValueError, match=r"at sets 'arm' to 'z' in every row.*not seen"):
        post.effects(at={"arm": "z"})


@pytest.mark.slow
def test_many_small_groups_need_no_refits():
    rng, g = np.random.default_rng(0), np.arange(1500) // 3
    frame = {"g": g, "y": rng.poisson(np.exp(1 + rng.normal(size=500))[g])}
    assert fisher.fit_formula("y ~ (1 | g)", frame, family="poisson").loo().refits == 0


def test_a_transformed_response_is_judged_on_its_columns_scale():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": (x := rng.normal(size=80)), "y": np.exp(3 + x + rng.normal(size=80))}
    )
    logged = fisher.fit_formula("log(y) ~ x", frame, family="gaussian")
    assert logged.loo().elpd == pytest.approx(
        fisher.fit_formula("y ~ x", frame, family="lognormal").loo().elpd, abs=0.2
    )
    with pytest.warns(UserWarning, match="cannot be compared"):
        fisher.fit_formula("I((y - 20)^2) ~ x", frame, family="gaussian").loo()


@pytest.fixture(scope="module")
def amounts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.lognormal(4, 1, 30).round() + 1, "seen": np.arange(30) % 3 > 0})
    frame["start"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(30), "D")
    return frame.assign(y=frame.t * frame.seen, end=frame.start + pd.to_timedelta(frame.t, "D"))


@pytest.mark.parametrize(
    ("family", "plain", "changed"),
    [
        ("hurdle_lognormal", "y", "sqrt(y)"),
        ("exponential", "Surv(t, seen)", "Surv((end - start) / 7, seen)"),
    ],
)
def test_only_densities_change_with_the_responses_scale(amounts, family, plain, changed):
    """Each pair is one model, so a zero or a censored row must keep its probability."""
    fits = [fisher.fit_formula(f"{y} ~ 1", amounts, family=family) for y in (plain, changed)]
    assert_allclose(*(each.loo().pointwise for each in fits), atol=0.05)


def test_compare_knows_which_data_are_the_same(amounts):
    def compare(*pairs):
        return fisher.compare(
            {
                at: fisher.fit_formula(f"{y} ~ 1", amounts, family=family)
                for at, (y, family) in enumerate(pairs)
            }
        )

    with pytest.raises(ValueError, match="row 0 is censored in only one"):
        compare(("Surv(t, seen)", "exponential"), ("t", "exponential"))
    with pytest.warns(UserWarning, match=r"10 zero\(s\) a probability"):
        compare(("y", "hurdle_lognormal"), ("y", "gaussian"))
    flipped = compare(("seen", "binomial"), ("I(!seen)", "binomial"))
    assert_allclose(flipped["difference"], 0, atol=0.05)
    with pytest.raises(ValueError, match="responses differ"):
        compare(("seen", "binomial"), ("t > 50", "binomial"))


@pytest.mark.slow
def test_a_mean_that_does_not_exist_is_nan():
    found = []
    for seed in range(2):
        post = fisher.fit_formula(
            "n ~ x + (1 | site)", FIELD / "few_sites_4.csv", seed=seed, family="poisson"
        )
        with pytest.warns(UserWarning, match="Read the median|new group") as said:
            found.append(post.predict({"x": 0.0}).iloc[0])
        assert any("Read the median" in str(each.message) for each in said)
        assert np.isnan(found[-1][["mean", "sd"]]).all()
    assert found[0]["median"] == pytest.approx(found[1]["median"], rel=0.05)


@pytest.mark.slow
def test_a_saved_fit_with_its_data_does_all_of_it(post, frame, tmp_path):
    post.save(tmp_path, data=True)
    loaded = fisher.load(tmp_path)
    assert_allclose(*(each.effects(by="sex").iloc[:, 1:] for each in (loaded, post)), atol=0.02)
    assert loaded.loo().elpd == pytest.approx(post.loo().elpd, abs=0.2)
    lines = loaded.plot("month", by="arm").axes[0].get_lines()[:3]
    assert [line.get_label() for line in lines] == list("abc")
    assert_allclose(
        lines[2].get_ydata()[-1],
        post.predict(frame.assign(arm="c", month=8), by=[])["median"],
        atol=0.05,
    )


@pytest.mark.slow
def test_the_variance_that_is_explained(post, exact, frame):
    from fisher.results.quantities import variance

    data, ensemble = post.parts.rows.observed(), next(post.parts.ensembles())[0]
    fitted = exact.draws[:20_000] @ exact.W.T
    shares = fitted.var(axis=1) / (fitted.var(axis=1) + (exact.y - fitted).var(axis=1))
    explained = variance.described([variance.r_squared(data, ensemble)], 0.9)
    assert explained.iloc[0, 0] == pytest.approx(np.median(shares), abs=0.005)
    plain = exact.draws[:20_000, :6] @ exact.W[:, :6].T
    shares = plain.var(axis=1) / (plain.var(axis=1) + (exact.y - plain).var(axis=1))
    assert_allclose(explained.iloc[1], np.quantile(shares, [0.5, 0.05, 0.95]), atol=0.02)
    sigma, sd = post.draws().to_numpy()[:, -2:].T
    found = variance.described([variance.variance_shares(data, ensemble, ["id"])], 0.9).loc["id"]
    assert_allclose(found, np.quantile(sd**2 / (sd**2 + sigma**2), [0.5, 0.05, 0.95]), atol=0.03)


def test_residuals_are_normal_only_under_the_right_family():
    from fisher.results.checks.predictive import predictive_check

    frame = {"y": np.random.default_rng(0).gamma(1.0, size=400)}
    for family, suits in ("gamma", True), ("gaussian", False):
        fit = fisher.fit_formula("y ~ 1", frame, family=family).parts
        check = predictive_check(fit.rows.observed(), next(fit.ensembles())[0], 0.95)
        assert (stats.kstest(check.residuals, "norm").pvalue > 0.01) == suits


@pytest.mark.slow
def test_the_commands(frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.replace("c", "c_&|").to_csv("trial.csv", index=False)

    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    fit = "fit trial.csv --family gaussian --formula"
    assert (
        r"| arm\[T.c\_\&\|\] |"
        in run(f"{fit} y~arm*month --out full --save-data --format markdown").out
    )
    assert r"97.5\%" in run(f"{fit} y~month --out simple --format latex").out
    expected = fisher.load("full").effects(of="arm", at={"month": [2.0, 8.0]})
    printed = run("effects full --of arm --at month=2,8 --format csv").out.splitlines()
    assert printed[0] == "column,month,change,mean,sd,lower,upper,p_positive,median"
    assert_allclose([float(line.split(",")[3]) for line in printed[1:]], expected["mean"])
    assert printed[1].startswith("arm,2,")
    assert "level" in run("effects simple --derive level=2*month").out
    assert "twice" in run("effects full --at month=2 --at month=8", 2).err
    both = json.loads(run("effects full --of arm --by month --at month=5 --format json").out)[0]
    assert (both["month_"], both["month"]) == (0, 5)
    assert "--data" in run("compare simple full", 2).err
    assert run("compare simple full --data trial.csv").out.splitlines()[1].startswith("full")
    assert len(run("predict full trial.csv --by arm sex --weights w").out.splitlines()) == 7


@pytest.mark.slow
def test_a_derived_sd_that_rests_on_far_mass_is_right_or_flagged():
    """Counts of 0 and 1 leave a tiny chance of a huge dispersion, with a third of its variance."""
    table = pd.DataFrame({"y": np.arange(40) % 10 < 3, "x": np.sin(np.arange(40))}).astype(float)
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            post = fisher.fit_formula("y ~ x", table, family="generalized_poisson", seed=seed)
            found = post.derive(same="dispersion")
        assert "unreliable" in found.attrs or not found["sd"].item() < 0.9 * post.sd[-1]

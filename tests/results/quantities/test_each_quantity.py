"""``quantity``, ``times``, ``given``, ``weights`` and ``path``, draw by draw against SciPy."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import fisher
from fisher.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(follow-up|rests on a fit)")]
FIELD = Path(__file__).parents[2] / "fixtures" / "field"
NEW, SIZE = pd.DataFrame({"x": [-1.0, 1.5]}), 3
# From a row's predictor and a draw of the summary's terms.
TIMES = {
    "weibull": lambda a, b: stats.weibull_min(b["shape"], scale=np.exp(a)),
    "loglogistic": lambda a, b: stats.fisk(b["shape"], scale=np.exp(a)),
    "lognormal": lambda a, b: stats.lognorm(b["sigma"], scale=np.exp(a)),
}


def table(n=150):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "b": np.arange(n) % 2, "w": rng.random(n)})
    t = np.exp(2 + 0.4 * frame.x + 0.5 * frame.b) * rng.weibull(1.6, n)
    counts = rng.poisson(np.exp(2 + 0.5 * frame.x)) * (rng.random(n) > 0.2 + 0.4 * frame.b)
    frame = frame.assign(t=t.clip(upper=15), ev=t < 15, count=counts, start=0.0, raw=t)
    return frame.assign(label=pd.cut(t, [0, 5, 10, np.inf], labels=list("lmh")))


def fit(formula, family, frame=None):
    frame = table() if frame is None else frame
    return fisher.fit_formula(formula, frame, "laplace", family=family)


def each_draw(post, function):
    """Draws × rows of NEW, or × (rows, times)."""
    draws = [b for _, b in post.draws(size=SIZE).iterrows()]
    found = [[function(b["Intercept"] + b["x"] * x, b) for x in NEW.x] for b in draws]
    return np.reshape(found, (SIZE, -1))


def measures(survival, density, given, times):
    """By their definitions, from any survival function."""

    def area(end):
        cuts = [given, *(cut for cut in (4, 9) if given < cut < end), end]
        parts = [integrate.quad(survival, *ends)[0] for ends in pairwise(cuts)]
        return given + sum(parts) / survival(given)

    return {
        "mean": lambda: area(np.inf),
        "median": lambda: optimize.brentq(lambda t: survival(t) - survival(given) / 2, given, 1e3),
        "survival": lambda: [min(1, survival(t) / survival(given)) for t in times],
        "rmst": lambda: [area(t) if t > given else t for t in times],
        "hazard": lambda: [density(t) / survival(t) * (t >= given) for t in times],
    }


@pytest.mark.parametrize("family", TIMES)
def test_measures_of_survival(family):
    post = fit("Surv(t, ev) ~ x", family)
    for given in (None, 6.0):
        for name in ("mean", "median", "survival", "rmst", "hazard"):
            times = None if name.startswith("me") else [0.5, 7.0, 400.0 if name == "rmst" else 30]

            def exact(a, b, name=name, given=given, times=times):
                own = TIMES[family](a, b)
                return measures(own.sf, own.pdf, given or 0.0, times)[name]()

            found = post.draws(NEW, SIZE, quantity=name, times=times, given=given)
            assert_allclose(found, each_draw(post, exact), rtol=2e-4, err_msg=name)
    later = post.draws(NEW, 2000, observation=True, given=6.0)
    assert later.min(axis=None) > 6
    means = post.predict(NEW, quantity="median", given=6.0)["mean"]
    assert_allclose(later.median(), means, rtol=0.06)


@pytest.mark.parametrize(
    ("formula", "family", "median"),
    [
        ("raw", "gaussian", lambda a, b: a),
        ("raw", "gamma", lambda a, b: stats.gamma(b["shape"]).median() * np.exp(a) / b["shape"]),
        ("count", "poisson", lambda a, b: stats.poisson(np.exp(a)).median()),
        ("b", "binomial", lambda a, b: a > 0),
        (
            "w",
            "beta",
            lambda a, b: stats.beta(*(b["phi"] * special.expit([a, -a]))).median(),
        ),
        (
            "count",
            "zero_inflated_poisson",
            lambda a, b: stats.poisson(np.exp(a)).ppf(max(1e-99, 1 - 0.5 / (1 - b["zi"]))),
        ),
        (
            "raw | trunc(ub=60)",
            "lognormal",
            lambda a, b: (own := TIMES["lognormal"](a, b)).ppf(own.cdf(60) / 2),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the counts vary")
def test_medians_and_links(formula, family, median):
    post = fit(f"{formula} ~ x", family)
    assert_allclose(post.draws(NEW, SIZE, quantity="median"), each_draw(post, median), rtol=1e-5)
    assert_allclose(post.draws(NEW, SIZE, quantity="link"), each_draw(post, lambda a, b: a))


def test_labels():
    post = fit("label ~ x", "cumulative")
    draws = post.draws(size=SIZE).to_numpy()
    a = draws[:, :1] * NEW.x.to_numpy()
    ranks = 1 + (a > draws[:, 1:2]) + 1 * (a > draws[:, 2:3])
    assert_allclose(post.draws(NEW, SIZE, quantity="median"), ranks)
    post = fit("label ~ x", "categorical")
    chances = post.draws(NEW, SIZE).to_numpy().reshape(SIZE, 2, 3)
    odds = np.log(chances[..., 1:] / chances[..., :1]).reshape(SIZE, -1)
    assert_allclose(post.draws(NEW, SIZE, quantity="link"), odds)
    slopes = post.effects(quantity="link")
    assert_allclose(slopes["mean"], post.mean[[1, 3]], atol=0.1 * post.sd.max())


def assert_within_limits(row, draws):
    sd = draws.std()
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    assert row["mean"] == pytest.approx(draws.mean(), abs=0.1 * sd)
    ends = row[["lower", "median", "upper"]].to_numpy(float)
    assert_allclose(ends, np.quantile(draws, [0.025, 0.5, 0.975]), atol=0.2 * sd)


def test_parameters():
    post = fit("count ~ x; zi ~ b", "zero_inflated_poisson")
    draws = post.draws(size=20_000)
    low, high = (special.expit(draws["zi_Intercept"] + b * draws["zi_b"]) for b in (0, 1))
    assert_within_limits(post.predict({"x": [0], "b": [1]}, quantity="zi").iloc[0], high)
    assert_within_limits(
        post.predict({"x": [0], "b": [1]}, quantity="mu").iloc[0], np.exp(draws["Intercept"])
    )
    (row,) = post.effects(quantity="zi").iloc
    assert_within_limits(row, high - low)
    assert list(post.effects(quantity="link").index) == ["x"]


@pytest.fixture(scope="module")
def weibull():
    return fit("Surv(start, t, ev) ~ x + b", "weibull")


@pytest.mark.parametrize("name", ["survival", "rmst", "hazard", "median"])
def test_weighted_effects(weibull, name):
    frame, draws = table(), weibull.draws(size=10_000).to_numpy()
    shape = draws[:, 3:]

    def average(b):
        scale = np.exp(draws[:, :3] @ [np.ones(len(frame)), frame.x, np.full(len(frame), b)])
        z = (10 / scale) ** shape
        values = {
            "survival": lambda: np.exp(-z),
            "rmst": lambda: scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, z),
            "hazard": lambda: z * shape / 10,
            "median": lambda: scale * np.log(2) ** (1 / shape),
        }
        return np.average(values[name](), 1, np.exp(frame.x))

    weighted = fit("Surv(start, t, ev) ~ x + b", "weibull", frame.assign(v=np.exp(frame.x)))
    asked = {"of": "b", "quantity": name, "times": None if name == "median" else [4, 10]}
    low, high = average(0), average(1)
    assert_within_limits(weighted.effects(weights="v", **asked).iloc[-1], high - low)
    assert_within_limits(weighted.effects(weights="v", ratio=True, **asked).iloc[-1], high / low)


def test_paths(weibull):
    rows = {"id": list("qpqq"), "start": [9, 2, 0, 4], "x": [1, 0, 0, 0], "b": [0, 1, 0, 1]}
    times, b = [3.0, 4.0, 6.0, 12.0], weibull.draws(size=1).iloc[0]
    stretches = [TIMES["weibull"](b["Intercept"] + a, b) for a in (0, b["b"], b["x"])]

    def survival(t):
        spans = zip(stretches, (0, 4, 9), (4, 9, np.inf), strict=True)
        return np.exp(sum(own.logsf(np.clip(t, lo, hi)) - own.logsf(lo) for own, lo, hi in spans))

    def density(t):
        own = stretches[np.searchsorted([4, 9], t)]
        return survival(t) * own.pdf(t) / own.sf(t)

    for given in (0.0, 5.0):
        for name, exact in measures(survival, density, given, times).items():
            asked = {"quantity": name, "times": None if name.startswith("me") else times}
            found = weibull.draws(rows, 1, path="id", given=given, **asked)
            assert_allclose(np.ravel(found["q"]), exact(), rtol=2e-4, err_msg=name)
            alone = weibull.draws({"x": [0], "b": [1]}, 1, given=max(given, 2), **asked)
            assert_allclose(np.ravel(found["p"]), np.ravel(alone), rtol=2e-4)
    with pytest.raises(ValueError, match="start where the one before it stops"):
        weibull.predict(rows | {"t": [20, 20, 3, 9]}, path="id", times=5)
    with pytest.raises(ValueError, match="needs each row's start, 'start'"):
        weibull.predict({"x": [0], "b": [1]}, path=True, times=5)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"quantity": "RMST"}, "Did you mean 'rmst'"),
        ({"quantity": "zi"}, "no quantity 'zi'.* shape"),
        ({"quantity": "rmst"}, "needs times"),
        ({"quantity": "mean", "times": 3}, "takes no times"),
        ({"quantity": "link", "given": 3}, "does not change"),
        ({"times": [-1]}, "none negative"),
        ({"given": [1, 2]}, "one time"),
        ({"given": np.nan}, "a number"),
        ({"quantity": "hazard", "times": 0}, "above 0"),
    ],
)
def test_what_cannot_be_asked(weibull, asked, message):
    for call in (weibull.effects, lambda **k: weibull.predict({"x": [0], "b": [0]}, **k)):
        with pytest.raises(ValueError, match=message):
            call(**asked)


def said_of_follow_up(call, *rows, **asked):
    with warnings.catch_warnings(record=True, action="always") as said:
        call(*rows, **asked)
    return [str(each.message) for each in said if "follow-up" in str(each.message)]


def test_what_lies_beyond_follow_up_is_warned_of(weibull, tmp_path):
    weibull.save(tmp_path)
    late, early = {"x": [1.5], "b": [1]}, {"x": [-1.5], "b": [0]}
    for post in (weibull, fisher.load(tmp_path)):
        for asked in ({}, {"quantity": "median"}, {"observation": True}):
            assert said_of_follow_up(post.predict, late, **asked)
            assert not said_of_follow_up(post.predict, early, **asked)
        assert said_of_follow_up(post.draws, late, size=2, times=16)
        assert not said_of_follow_up(post.draws, late, size=2, times=15, quantity="rmst")
    whole = fit("Surv(raw, ev) ~ x + b", "weibull", table().assign(ev=True))
    assert not said_of_follow_up(whole.effects)


def test_a_mean_that_follow_up_does_not_identify():
    """By survfit the restricted means differ by 10.7."""
    post = fisher.fit_formula("Surv(t, ev) ~ arm", FIELD / "baseline.csv", family="cox")
    assert "of the mean time lies beyond" in said_of_follow_up(post.effects)[0]
    row = post.effects(quantity="rmst", times=60).iloc[0]
    assert row["mean"] == pytest.approx(10.7, abs=0.3 * row["sd"])


def test_late_entry_is_conditioned_on(tmp_path, capsys):
    """Nobody enters before 65. The figures are survfit's."""
    post = fisher.fit_formula("Surv(entry, exit, ev) ~ arm", FIELD / "entry.csv", family="cox")
    post.save(tmp_path)
    for each in (post, fisher.load(tmp_path)):
        found = each.predict({"arm": [0]}, times=[65, 75, 85])
        assert (abs(found["mean"] - [1, 0.660, 0.268]) <= 0.5 * found["sd"]).all()
        assert 75 < each.predict({"arm": [0]})["median"].iloc[0] < 85
    (tmp_path / "new.csv").write_text("arm,entry\n0,65\n1,72\n")

    def printed(*line):
        assert main([*map(str, line), "--format", "csv"]) == 0
        out, err = capsys.readouterr()
        return [float(row.split(",")[-1]) for row in out.splitlines()[1:]], err

    medians, caption = printed("predict", tmp_path, tmp_path / "new.csv", "--path", "--times", 80)
    path = {"arm": [0, 1], "entry": [65, 72]}
    assert_allclose(medians, post.predict(path, times=80, path=True)["median"], rtol=0.01)
    assert "given survival to 65" in caption
    flags = "--quantity", "rmst", "--times", 80, "--given", 70, "--weights", "entry"
    medians, caption = printed("effects", tmp_path, "--data", FIELD / "entry.csv", *flags)
    row = post.effects(quantity="rmst", times=80, given=70, weights="entry").iloc[0]
    assert medians[0] == pytest.approx(row["median"], abs=0.1 * row["sd"])
    assert "restricted mean" in caption


def test_an_infinite_mean_is_said_to_be_so():
    """With a shape near 1, about half of the draws have no mean."""
    shares = (np.arange(100) + 0.5) / 100
    post = fit("t ~ b", "loglogistic", {"t": shares / (1 - shares), "b": np.arange(100) % 2})
    with pytest.warns(UserWarning, match="an end of the interval is too.*'median'"):
        assert post.predict({"b": [0]})["upper"].iloc[0] == np.inf
    with pytest.warns(UserWarning, match="infinite means .* median"):
        assert post.effects()["median"].isna().all()


@pytest.mark.parametrize(
    ("formula", "family", "is_infinite"),
    [
        ("t ~ b", "loglogistic", lambda b: b["shape"] <= 1),
        ("t | trunc(lb=0) ~ b", "student_t", lambda b: b["nu"] <= 1),
        ("fall | trunc(ub=0) ~ b", "student_t", lambda b: -1 * (b["nu"] <= 1)),
    ],
)
def test_draws_count_their_infinite_means(formula, family, is_infinite):
    shares = (np.arange(100) + 0.5) / 100
    t = shares / (1 - shares)
    post = fit(formula, family, {"t": t, "fall": -t, "b": np.arange(100) % 2})
    signs = 1 * is_infinite(post.draws(size=200))
    said = f"up to {abs(signs).sum() / 2:g}% of the draws are not finite in 1 row.s.: 0\\."
    with pytest.warns(UserWarning, match=said), pytest.warns(UserWarning, match="missing value"):
        found = post.draws({"b": [0, None]}, 200)[0]
    assert (np.sign(found) * np.isinf(found) == signs).all()
    with pytest.warns(UserWarning, match="no mean or sd"):
        assert post.predict({"b": [0]})[["mean", "sd"]].isna().all(axis=None)
    assert np.isfinite(post.draws({"b": [0]}, 200, quantity="median")).all(axis=None)

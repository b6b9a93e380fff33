"""Tables of quantities with a long tail: their ends, their medians, and what they warn of."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fisher
from fisher.results.draws import summaries
from fisher.results.quantities import derived
from fisher.results.quantities.frames import as_table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (mean|sd|Monte)")
@pytest.mark.parametrize("ratio", [False, True])
def test_the_ends_of_an_effect_are_those_of_its_draws(ratio):
    """The rare reference level has hardly an event, so its rate is known only to a wide factor."""
    rng, n = np.random.default_rng(4), 160
    frame = pd.DataFrame({"x": rng.normal(size=n), "b": np.arange(n) >= 8})
    frame["y"] = rng.poisson(np.exp(-2 + 0.8 * frame.x))
    post = fisher.fit_formula("y ~ x * b", frame, family="poisson")
    row, terms = post.effects(of="b", ratio=ratio).iloc[0], post.draws(size=20_000).to_numpy()
    one, x = np.ones(n), frame.x
    low, high = (np.exp(terms @ [one, x, b * one, b * x]).mean(axis=1) for b in (0, 1))
    draws = high / low if ratio else high - low
    # Its tail is long: a normal's central 99% span 3.8 times its central half.
    assert stats.iqr(draws, rng=(0.5, 99.5)) > 4.5 * stats.iqr(draws)
    scores = special.ndtri([(draws < row[name]).mean() for name in ("lower", "median", "upper")])
    assert scores == pytest.approx([-1.96, 0, 1.96], abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (mean|sd|Monte)", "ignore:this table rests")
def test_the_crowded_end_of_a_ratio_is_that_of_its_draws():
    """Five rows say little of a parabola, so the ratio's interval spans three powers of ten."""
    rng, n = np.random.default_rng(205), 260
    x, z, _ = rng.normal(size=(3, n))
    frame = pd.DataFrame(
        {"x": x, "b": np.arange(n) < 5, "y": rng.poisson(np.exp(-1 + 0.6 * z + 0.4 * x))}
    )
    post = fisher.fit_formula("y ~ poly(x, 2) * b", frame, "fisher", family="poisson")
    low, high = (post.draws(frame.assign(b=b), 20_000, by=[])["all"] for b in (False, True))
    share = (high / low < post.effects(of="b", ratio=True)["lower"].iloc[0]).mean()
    assert special.ndtri(share) == pytest.approx(-1.96, abs=0.15)


@pytest.fixture(scope="module")
def rare():
    """A normal whose slope has an sd near 1, so that far out the chance spans many powers of 10."""
    frame = {"x": np.tile([0.0, 1.0], 40), "y": np.arange(80) % 40 < 2}
    return fisher.fit_formula("y ~ x", frame, "laplace")


@pytest.mark.slow
def test_every_table_ends_with_the_median(rare):
    mean, sd = rare.mean[1], rare.sd[1]
    odds = rare.derive(odds="exp(x)")
    assert odds["median"].iloc[0] == pytest.approx(np.exp(mean), rel=0.05 * sd)
    frame = {"y": np.arange(30.0) % 7, "g": np.arange(30) % 3}
    groups = fisher.fit_formula("y ~ (1 | g)", frame, family="gaussian").group_effects()
    for table in (odds, rare.effects(), rare.predict({"x": [0]}), groups):
        assert table.columns[-1] == "median"
        assert ((table["lower"] < table["median"]) & (table["median"] < table["upper"])).all()


def test_a_bounded_expression_keeps_its_mean_and_sd(rare):
    odds = "exp(3 * x - 20)"
    with pytest.warns(UserWarning, match="NaN|Monte Carlo") as said:
        found = rare.derive(chance=f"{odds} / (1 + {odds})", odds=odds)
    assert np.isfinite(found.loc["chance"]).all()
    assert np.isnan(found.loc["odds", "sd"])
    assert not any("NaN" in str(w.message) and "chance" in str(w.message) for w in said)


@pytest.mark.slow
def test_a_chance_of_surviving_keeps_its_mean_and_sd():
    t = np.random.default_rng(0).weibull(1.5, 25)
    post = fisher.fit_formula("t ~ 1", {"t": t}, family="weibull")
    with warnings.catch_warnings(record=True, action="always") as said:
        found = post.predict({"t": [1]}, times=[1e-3, 8.0, 20.0])
    assert np.isfinite(found).all(axis=None)
    assert not any("need not exist" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("rounds", "cost", "level", "words"),
    [
        (1, 1.0, 0.95, "the sd, after 4,096 draws. This fit gives a table no more. Read the me"),
        (50, 1e9, 0.95, "after 16,384 draws. A table with so many rows .* fewer rows"),
        (50, 1.0, 0.999999, "the interval, after .* more than the 524,288 .* lower level"),
    ],
)
def test_the_warning_says_why_the_draws_ended_and_what_to_do(rare, rounds, cost, level, words):
    """The sd of a chance of 1 in 100 needs some 40,000 draws."""
    rng, size = np.random.default_rng(0), 16384 if level > 0.99 else 4096

    def values(*_):
        rare_ones = rng.random((1, size)) < (0.0 if level > 0.99 else 0.01)
        return summaries.Values(rare_ones + 0.01 * rng.normal(size=(1, size)))

    found = summaries.summarise_rounds(
        [(None, size)] * rounds, values, 1, level, cost=cost, bounds=(-1, 2)
    )
    with pytest.warns(UserWarning, match=words):
        table = as_table(found, pd.Index(["a"]), ["mean"], rare.parts.sampler, 1)
    assert table.attrs["unreliable"] == ["a"]


@pytest.mark.filterwarnings("ignore:the (default )?prior")
@pytest.mark.parametrize(("ones", "zeros"), [(3, 17), (2, 60)])
def test_resampled_quasi_random_draws_keep_their_tails(ones, zeros):
    """Under a flat prior the chance has a beta distribution."""
    post = fisher.fit_formula("y ~ 1", {"y": [1] * ones + [0] * zeros}, "auto", 1e8)
    row, sd = post.derive(a="Intercept").iloc[0], special.polygamma(1, [ones, zeros]).sum() ** 0.5
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    ends = special.logit(stats.beta(ones, zeros).interval(0.95))
    assert list(row[["lower", "upper"]]) == pytest.approx(ends, abs=0.2 * sd)


@pytest.mark.slow
def test_which_expressions_are_bounded():
    """The terms are those of a model with correlated group effects."""
    fit = fisher.load(Path(__file__).parents[2] / "fixtures" / "format2" / "fit-groups.h5").parts
    cor, sd = "`cor(Intercept,dose|clinic)`", "`sd(Intercept|clinic)`"
    ranges = {cor: (-1, 1), f"1 - {cor}^2": (0, 1), f"{sd}^2 / ({sd}^2 + 1)": (0, 1)}
    ranges |= dict.fromkeys(
        [sd, "1 / dose", "dose / Intercept", "1 / (Intercept - 3)"], summaries.UNBOUNDED
    )
    extremes = derived._extremes(fit)
    for text, expected in ranges.items():
        found = derived._bounds(derived.read_expression("a", text, fit.terms), extremes)
        assert found == pytest.approx(expected, abs=0.01), text


@pytest.mark.parametrize(("is_heavy", "lost"), [(False, 0), (True, 40)])
def test_short_rounds_pool_their_tails(is_heavy, lost):
    """A log-normal has an sd, and Student's t with 1.5 degrees of freedom has none."""
    rng = np.random.default_rng(0)

    def values(size, chosen):
        shape = len(chosen), size
        draws = rng.standard_t(1.5, shape) if is_heavy else rng.lognormal(0, 0.55, shape)
        return summaries.Values(draws)

    found = summaries.summarise_rounds([(832, 832)] * 20, values, 40, 0.95)
    assert found.heavy.sum() == lost
    assert is_heavy or found.figures[1] == pytest.approx(stats.lognorm(0.55).std(), rel=0.06)


def test_a_warning_names_the_setting_of_its_rows():
    post = fisher.fit_formula("y ~ x", {"y": [0, 1, 0, 2], "x": [0, 1, 2, 3]}, family="poisson")
    with pytest.warns(UserWarning, match="^at x = 40, "):
        post.predict({"x": [0]}, by=[], at={"x": [40]})

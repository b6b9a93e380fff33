"""Each shortcut of the tables against the plain computation, and their use of threads."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import fisher
from fisher.algorithms.mcmc import sampling
from fisher.results.draws.stratified import StratifiedNoise
from fisher.results.quantities import averaging, group_quadrature, interpolation, prediction
from fisher.support import progress

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the end of follow-up")
FIGURES = ["mean", "sd", "lower", "upper"]


def gaps(table, right):
    return (table[FIGURES] - right[FIGURES]).div(right["sd"], axis=0).abs().max()


def calls(monkeypatch, owner, name):
    made, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: made.append(a) or function(*a, **k))
    return made


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(0), 200
    frame = pd.DataFrame({"x": rng.normal(size=n), "arm": np.arange(n) % 2, "s": np.arange(n) < 90})
    t = rng.weibull(1.5, n) * np.exp(-0.5 * frame.x + 0.3 * frame.arm)
    grade = np.digitize(frame.x + 0.5 * frame.arm + rng.logistic(size=n), [-1, 0, 1.5])
    return frame.assign(t=np.minimum(t, 2.5), died=t < 2.5, grade=grade)


def three_tables(post, rows):
    return [
        post.predict(rows, by="arm", times=[0.2, 1.0]),
        post.effects(of="x", quantity="rmst", times=[0.5, 1.5], ratio=True),
        post.predict(rows, quantity="rmst", times=1.0),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the Monte Carlo")
def test_interpolated_survival_is_that_of_every_row(trial, monkeypatch):
    post = fisher.fit_formula(
        "Surv(t, died) ~ x + arm + strata(s)", trial[:140], "fisher", family="cox"
    )
    rounds = [next(post.parts.sampler.rounds())]
    monkeypatch.setattr(post.parts.sampler, "rounds", lambda *_: iter(rounds))
    sums = calls(monkeypatch, interpolation.InterpolatedSums, "values")
    rows = calls(monkeypatch, interpolation.InterpolatedRows, "values")
    quick = three_tables(post, trial[:140])
    assert len(sums) == 2
    assert rows
    monkeypatch.setattr(interpolation, "has_one_predictor", lambda _: False)
    monkeypatch.setattr(averaging, "_FEWEST_ROWS", 200)
    for table, right in zip(quick, three_tables(post, trial[:140]), strict=True):
        assert gaps(table, right).max() < 0.005


def test_the_last_few_rows_of_a_table_are_not_interpolated(trial, monkeypatch):
    post = fisher.fit_formula("Surv(t, died) ~ x", trial, "fisher", family="weibull")
    summarise, made = prediction.summarise_rounds, calls(monkeypatch, interpolation, "_nodes")

    def in_two_tables(rounds, evaluate, count, *others, **keywords):
        rounds = [next(rounds)]
        few = summarise(rounds, evaluate, 5, *others, **keywords)
        assert not made
        every = summarise(rounds, evaluate, count, *others, **keywords)
        assert made
        assert_allclose(few.figures, every.figures[:, :5], rtol=1e-4)
        return every

    monkeypatch.setattr(prediction, "summarise_rounds", in_two_tables)
    with warnings.catch_warnings(action="ignore"):
        post.predict(trial, quantity="median")


@pytest.mark.parametrize("degrees", [interpolation.DEGREES, (2, 4)])
def test_ordinal_effects_are_those_of_their_draws_even_if_the_degree_is_too_low(
    trial, degrees, monkeypatch
):
    post = fisher.fit_formula("grade ~ x + arm", trial, "fisher", family="cumulative")
    rounds = [next(post.parts.sampler.rounds())._replace(normals=None)]
    monkeypatch.setattr(post.parts.sampler, "rounds", lambda *_: iter(rounds))
    monkeypatch.setattr(interpolation, "DEGREES", degrees)
    used = calls(monkeypatch, interpolation.InterpolatedSums, "values")
    found = post.effects(of="x")
    slope, arm, *cuts = rounds[0].draws.points.T
    a = np.outer(trial.x, slope) + np.outer(trial.arm, arm)
    falls = [(p * (1 - p)).mean(axis=0) * slope for p in (special.expit(c - a) for c in cuts)]
    exact = -np.diff([0 * slope, *falls, 0 * slope], axis=0)
    assert used
    assert_allclose((found["mean"] - exact.mean(axis=1)) / exact.std(axis=1), 0, atol=0.002)
    assert_allclose(found["sd"], exact.std(axis=1), rtol=0.002)


def test_rows_that_repeat_are_computed_once(trial, monkeypatch):
    post = fisher.fit_formula("grade ~ x + arm", trial, "fisher", family="cumulative")
    order = np.random.default_rng(0).integers(10, size=100)
    alone = post.predict(trial[:10])
    asked = calls(monkeypatch, prediction, "summarise_rounds")
    found = post.predict(trial.iloc[order])
    assert asked[0][2] == 4 * len(set(order))
    assert (gaps(found, alone.loc[found.index]) < 0.02).all()


def grouped(family):
    """Small groups, so that each one's effect is far from normal."""
    rng, g = np.random.default_rng(1), np.arange(1200) % 240
    x = rng.normal(size=len(g))
    a = 0.5 * x + rng.normal(0, 0.8, 240)[g]
    y = rng.poisson(np.exp(a - 0.5))
    y = y if family == "poisson" else np.digitize(a + rng.logistic(size=len(g)), [-1, 1])
    return pd.DataFrame({"x": x, "g": g, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "cumulative"])
def test_rows_with_their_groups_integrated_out_are_those_of_many_draws(family, monkeypatch):
    frame = grouped(family)
    post = fisher.fit_formula("y ~ x + (1 | g)", frame, family=family)
    monkeypatch.setattr(group_quadrature, "FEWEST_QUANTITIES", 1)
    used = calls(monkeypatch, group_quadrature.GroupQuadrature, "_integrated")
    rows = frame[:40]
    found, draws = post.predict(rows), post.draws(rows, 40_000).to_numpy()
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    right = pd.DataFrame(np.c_[draws.mean(0), draws.std(0), ends.T], found.index, FIGURES)
    assert used
    # Both may err by the limits.
    assert (gaps(found, right) < np.sqrt(2) * np.array([0.1, 0.05, 0.2, 0.2])).all()
    assert np.mean(found["sd"] / right["sd"]) == pytest.approx(1, abs=0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*new group")
def test_no_table_depends_on_the_number_of_threads():
    frame, tables = grouped("cumulative"), []
    rows = frame[:400].assign(g=lambda own: own.g.where(own.index > 3))
    for threads in (1, 3):
        post = fisher.fit_formula(
            "y ~ x + (1 | g)", frame[:480], "auto", family="cumulative", threads=threads
        )
        assert post.parts.answer.threads == threads
        tables.append([post.predict(rows), post.effects(), post.loo().pointwise.to_frame()])
    for one, other in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.slow
def test_a_table_uses_all_of_the_fits_chains_before_it_runs_others(monkeypatch):
    rng = np.random.default_rng(0)
    frame = {"t": np.arange(30), "y": rng.poisson(np.exp(2 + np.sin(np.arange(30) / 3)))}
    post = fisher.fit_formula("y ~ ar1(t)", frame, "hmc", family="poisson", tolerance=0.015)
    runs, own = calls(monkeypatch, sampling, "sample"), len(post.parts.answer.draws.points)
    rounds = post.parts.sampler.rounds()
    sizes = [len(next(rounds).draws.points) for _ in range(2)]
    assert own > 8192
    assert sum(sizes) >= 0.7 * own
    post.predict({"t": [3, 4]})
    assert not runs


def test_a_table_of_few_rows_and_much_work_reports_its_progress(trial):
    post, told = fisher.fit_formula("grade ~ x", trial, "fisher", family="cumulative"), []
    with progress.listening(lambda task, done, total: told.append(done / total)):
        post.predict(pd.concat([trial] * 10), by=[])
    assert len({share for share in told if 0 < share < 1}) >= 3


def test_stratified_noise_is_right_in_each_draw_and_steadier_in_their_mean():
    noise = np.array(
        [StratifiedNoise(np.random.PCG64(k)).standard_exponential((2, 1024))[0] for k in range(400)]
    )
    assert noise[:, 0].mean() == pytest.approx(1, abs=0.2)
    assert noise.mean() == pytest.approx(1, abs=0.002)
    assert noise.mean(axis=1).std() < 0.25 / np.sqrt(1024)

"""The audit's grid is exact, it can fail, it reaches every model, and a slice of it passes."""

import os
import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from audit import grid, running, shortcuts, tied_times
from audit.exact import exact_moments
from audit.trials import Problem, errors_of
from oracles.mixed_grids import random_intercepts
from scipy import special, stats

import fisher
from fisher.api.formula_model import build_formula_model
from fisher.model.family_names import EVERY_FAMILY
from fisher.model.likelihoods.likelihood import Wrapper
from fisher.model.terms.registry import KINDS


def by_the_grid(formula, table, **keywords):
    built = build_formula_model(formula, pd.DataFrame(table), **keywords)
    return exact_moments(built.record.model, built.design.observed())


def assert_exact(found, right):
    assert errors_of(found, right).abs().to_numpy().max() < 0.05


def test_the_grid_gives_a_funnel_its_closed_form():
    """Under flat priors and 1/σ, few rows give a t with heavy tails, and an inverse χ."""
    y, priors = np.array([1.0, 2.5, 2.0, 4.5, 3.0, 0.5, 2.2]), {"sigma": "lognormal(0, 1000)"}
    found = by_the_grid("y ~ 1", {"y": y}, family="gaussian", priors=priors, prior_variance=1e6)
    free, squares = len(y) - 1, len(y) * y.var()
    sigma = np.sqrt(squares / 2) * special.gamma((free - 1) / 2) / special.gamma(free / 2)
    sds = stats.t.std(free, scale=stats.sem(y)), np.sqrt(squares / (free - 2) - sigma**2)
    assert_exact(found, pd.DataFrame({"mean": [y.mean(), sigma], "sd": sds}))


def test_the_grid_leaves_out_a_moment_that_does_not_exist():
    priors = {"Intercept": "cauchy(0, 1)"}
    assert (
        by_the_grid("y ~ 1", {"y": [0, 0, 0]}, family="poisson", priors=priors)
        .isna()
        .all(axis=None)
    )


@pytest.mark.slow
def test_the_grid_integrates_groups_out():
    table = pd.DataFrame({"g": np.arange(24) // 4, "y": [0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 0] * 2})
    right, _ = random_intercepts("logit", table, np.linspace(-9, 9, 181), None, 16)
    assert_exact(by_the_grid("y ~ 1 + (1 | g)", table), right)


def test_the_grid_integrates_a_series_out():
    rng, t = np.random.default_rng(0), np.arange(10)
    y, priors = np.sin(t / 2) + 0.3 * rng.normal(size=10), {"cor(ar1(t))": "constant(0.6)"}
    settings = {"family": "gaussian", "priors": priors, "standardize": False}
    found = by_the_grid("y | se(s) ~ ar1(t)", {"y": y, "t": t, "s": 0.3}, **settings)
    sds, series = np.linspace(0.005, 8, 800), 0.6 ** abs(t - t[:, None])
    covariances = [5 + sd**2 * series + 0.09 * np.eye(10) for sd in sds]
    mass = special.softmax([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances] - sds)
    right = pd.DataFrame({"mean": [mass @ sds], "sd": np.sqrt(mass @ (sds - mass @ sds) ** 2)})
    assert_exact(found.loc[["sd(ar1(t))"]], right)


@pytest.mark.parametrize("is_grouped", [False, True])
def test_tied_times_have_their_closed_forms(is_grouped):
    """Each stratum has two events at one time, and two rows that outlive it."""
    x, b = np.random.default_rng(0).normal(size=(8, 4)), np.linspace(-4, 4, 801)
    rows = {"start": 0, "stop": 1, "event": [1, 1, 0, 0] * 8, "g": np.arange(32) // 4}
    risks = np.exp(x[..., None] * b)
    one, two = risks[:, :2].swapaxes(0, 1) / risks[:, 2:].sum(axis=1)
    chances = 1 - 1 / (1 + one) - 1 / (1 + two) + 1 / (1 + one + two)
    chances = np.log1p(one * two / (1 + one + two)) if is_grouped else chances
    mass = chances.prod(axis=0) / chances.prod(axis=0).sum()
    near, errors = np.zeros(1), np.full(1, 0.5)
    found = tied_times.exact_moments(pd.DataFrame(rows), x.reshape(-1, 1), near, errors, is_grouped)
    right = mass @ b, np.sqrt(mass @ (b - mass @ b) ** 2)
    np.testing.assert_allclose(np.ravel(found), right, atol=0.002)


def test_equal_infinities_agree():
    table = pd.DataFrame({"sd": [1.0], "lower": -np.inf, "upper": np.inf})
    assert errors_of(table, table.assign(lower=0.0)).abs().iloc[0].tolist() == [0, np.inf, 0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wrong_answer_that_passes_is_counted(monkeypatch):
    separated = Problem("y ~ x", pd.DataFrame({"x": np.arange(8.0), "y": [0] * 4 + [1] * 4}))
    check = running.CHECKS["grid"]._replace(draw=lambda *_: separated)
    monkeypatch.setitem(running.CHECKS, "grid", check)
    assert running.run_case(("grid", 0)).ending == "right"
    monkeypatch.setattr(Problem, "fit", lambda p: fisher.fit_formula(p.formula, p.table, "laplace"))
    assert running.run_case(("grid", 0)).ending == "flagged"
    verdict = fisher.Posterior.diagnose
    monkeypatch.setattr(fisher.Posterior, "diagnose", lambda p: replace(verdict(p), reliable=True))
    outcome = running.run_case(("grid", 0))
    assert outcome.ending == "wrong"
    assert str(outcome).startswith("grid-0: wrong")
    assert running.faults([outcome]) == ["1 passed at over 2 times a limit"]


@pytest.mark.parametrize(
    ("judge", "ending"),
    [
        (lambda *_: fisher.fit_formula("y ~ x", {"y": [1]}), "refused"),
        (lambda *_: np.ones(2) @ np.ones(3), "raw error"),
        (lambda *_: running.Finding(True, np.log(np.zeros(1))[0]), "raw error"),
        (lambda *_: any(each < 0 for each in range(10**10)), "time-out"),
    ],
)
def test_errors_are_told_apart(monkeypatch, judge, ending):
    monkeypatch.setitem(running.CHECKS, "grid", running.CHECKS["grid"]._replace(judge=judge))
    monkeypatch.setattr(running, "MOST_SECONDS", 0.05 if ending == "time-out" else 60)
    assert running.run_case(("grid", 0)).ending == ending


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_reaches_every_family_term_and_wrapper():
    problems = [running.drawn(("combined", seed))[1] for seed in range(400)]
    assert {each.keywords["family"] for each in problems} == set(EVERY_FAMILY)
    assert all(any(f" {kind}(" in each.formula for each in problems) for kind in KINDS)
    forms = {(each.formula[:9], "strata" in each.formula): each for each in problems}
    forms |= {each.keywords["family"]: each for each in problems}
    joint = [running.drawn(("joint", seed))[1] for seed in range(12)]
    models = [grid.built(each).record.model for each in [*forms.values(), *joint]]
    kinds = {type(each.likelihood) for model in models for each in model.responses}
    wrappers = Wrapper.__subclasses__()
    for kind in wrappers:
        wrappers += kind.__subclasses__()
    ours = [kind for kind in wrappers if kind.__module__.startswith("fisher")]
    assert all(any(issubclass(each, kind) for each in kinds) for kind in ours)


@pytest.mark.slow
def test_a_seeded_slice():
    has_r = shutil.which("Rscript") or os.environ.get("CI")
    names = [name for name in running.CHECKS if has_r or name not in running.NEED_R]
    outcomes = list(map(running.run_case, islice(running.cases(names), 100)))
    report = "\n".join(str(each) for each in outcomes if each.ending != "right")
    assert not running.faults(outcomes), report
    # Flagging and refusing are no way out.
    assert sum(each.ending == "right" for each in outcomes) >= 75, report


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [108, 406, 589], ids=["subjects in two modes", "mirrored arms", "arms of the midpoint"]
)
def test_hard_modes_do_not_pass_wrongly(seed):
    outcome = running.run_case(("modes", seed))
    assert outcome.ending in ("right", "flagged"), outcome


@pytest.mark.slow
@pytest.mark.parametrize("case", [("joint", 131), ("funnels", 29), ("funnels", 31)])
def test_effects_that_could_explain_all_the_noise_pass_no_wrong_answer(case):
    outcome = running.run_case(case)
    assert outcome.ending in ("right", "false alarm", "flagged"), outcome


@pytest.mark.slow
def test_an_arm_beyond_a_corner_of_the_ridge_is_reached():
    """The sd can vanish only where the Weibull's shape is near 1, and a sixth of its variance is
    there.
    """
    outcome = running.run_case(("funnels", 70035))
    assert outcome.ending == "right", outcome


@pytest.mark.slow
def test_nested_integrals_look_where_their_surface_is_unsure():
    """Long chains, and weighted draws of the hyperparameters, both give the sd 0.236."""
    post = running.drawn(("nested", 70030))[1].fit()
    assert post.summary().loc["cor(ar1(t))", "sd"] == pytest.approx(0.236, rel=0.04)


@pytest.mark.slow
def test_the_filter_resolves_a_large_count():
    outcome = running.run_case(("filter", 60042))
    assert outcome.excess < 0.6, outcome


def test_draws_do_not_judge_an_end_beside_a_gap():
    """Of these draws 2.45% lie beyond a gap, so the true end may be on either side of it."""
    draws = pd.DataFrame(np.r_[np.linspace(0, 1, 19_510), np.linspace(2, 3, 490)])
    table = pd.DataFrame({"lower": [0.025], "upper": [2.0]})
    assert shortcuts._against_draws(table, draws)[0] < 0.1
    assert shortcuts._against_draws(table.assign(lower=0.2), draws)[0] > 1.2


@pytest.mark.slow
def test_a_refit_gives_an_outlier_the_ratio_of_evidences():
    post = running.drawn(("left_out", 50031))[1].fit()
    data = post.parts.rows.observed()
    without = post.parts.refitted(data.weights * (np.arange(len(data)) != data.y.argmax()))
    ratio = post.diagnose().log_evidence - without.answer.verdict().log_evidence
    assert shortcuts._by_refit(post, data.y.argmax())[0] == pytest.approx(ratio, abs=0.08)

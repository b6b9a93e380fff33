"""``fit_model`` on posteriors with exact moments, and on faulty models."""

import re
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.own_models import by_differences
from scipy import special, stats

import fisher
from fisher.adapters.definition import gather
from fisher.api import model_fitting
from fisher.methods.registry import METHODS, suits
from fisher.support import progress
from fisher.targets.own_model import OwnModel


def gammas(shapes):
    """Independent gammas, whose logs are the parameters."""
    both = (lambda x: x @ shapes - np.exp(x).sum(axis=1)), (lambda x: shapes - np.exp(x))
    model = fisher.Model(*both, len(shapes))
    return fisher.Model._of(replace(model._definition, natural=np.exp)), shapes, np.sqrt(shapes)


def funnel(spread):
    """Its log variance is 3 times a parameter, so that no change of coordinates undoes it."""

    def log_density(x):
        v = 3 * x[:, 0]
        return -0.5 * (v / spread) ** 2 - 2 * v - 0.5 * np.exp(-v) * (x[:, 1:] ** 2).sum(axis=1)

    return by_differences(log_density, 5), np.zeros(5), [spread / 3, *[np.exp(spread**2 / 4)] * 4]


def banana():
    model = by_differences(lambda x: -0.5 * x[:, 0] ** 2 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2, 2)
    return model, [0.0, 1.0], [1.0, 1.5]


def student(freedom):
    model = by_differences(lambda x: -(freedom + 1) / 2 * np.log(1 + x**2 / freedom).sum(axis=1), 2)
    return model, np.zeros(2), np.full(2, stats.t(freedom).std())


def two_modes(share, gap):
    def parts(x):
        return np.log([1 - share, share]) - 0.5 * (x - [0.0, gap]) ** 2

    model = fisher.Model(
        lambda x: special.logsumexp(parts(x), axis=1),
        lambda x: special.softmax(parts(x), axis=1) @ [[0.0], [gap]] - x,
        1,
    )
    return model, [share * gap], [np.sqrt(1 + share * (1 - share) * gap**2)]


def badly_scaled():
    sds, mean = np.array([1e-4, 1.0, 1e5]), np.array([5.0, -300.0, 1e6])
    cov = np.outer(sds, sds) * (0.999 + 0.001 * np.eye(3))
    precision = np.linalg.inv(cov)
    model = fisher.Model(
        lambda x: -0.5 * (((x - mean) @ precision) * (x - mean)).sum(axis=1),
        lambda x: (mean - x) @ precision,
        3,
    )
    return model, mean, sds


def one_among_normals(log_density, score, sd):
    """One parameter of this density, and 20 standard normals among which no draw goes far."""
    model = fisher.Model(
        lambda x: log_density(x[:, 0]) - 0.5 * (x[:, 1:] ** 2).sum(axis=1),
        lambda x: np.column_stack([score(x[:, 0]), -x[:, 1:]]),
        21,
    )
    return model, np.zeros(21), np.r_[sd, np.ones(20)]


def hidden_t():
    both = (lambda x: -3 * np.log1p(x**2 / 5)), (lambda x: -6 * x / (5 + x**2))
    return one_among_normals(*both, np.sqrt(5 / 3))


def hidden_slab():
    def parts(x):
        return np.log([[0.99], [0.001]]) - 0.5 * np.outer([1, 0.01], x**2)

    return one_among_normals(
        lambda x: np.logaddexp(*parts(x)),
        lambda x: -x * ([1, 0.01] @ special.softmax(parts(x), axis=0)),
        np.sqrt(1.99),
    )


def excess(post, mean, sd):
    """The worst error, as a multiple of its limit."""
    return max(np.abs((post.mean - mean) / sd).max() / 0.1, np.abs(post.sd / sd - 1).max() / 0.05)


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (badly_scaled(), 3000),
        (gammas(np.array([20.0, 50.0, 200.0])), 3000),
        (gammas(np.array([1.0, 2.0, 3.0, 5.0])), 30_000),
        (gammas(np.full(60, 3.0)), 500_000),
        (student(8), 50_000),
        (funnel(0.7), 300_000),
        (two_modes(0.4, 3.5), 100_000),
    ],
)
def test_it_is_right_says_so_and_spends_little(problem, most):
    model, *exact = problem
    post = fisher.fit_model(model)
    assert post.diagnose().reliable
    assert excess(post, *exact) < 1
    assert post.info["evaluations"] < most


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "fisher", "fisher_refined"])
@pytest.mark.parametrize(
    "problem",
    [
        funnel(3.0),
        funnel(1.5),
        banana(),
        student(2.5),
        student(4),
        two_modes(0.02, 9.0),
        hidden_t(),
        hidden_slab(),
    ],
)
def test_a_wrong_answer_is_never_called_reliable(problem, method):
    model, *exact = problem
    options = {"auto": {"max_evaluations": 80_000}, "fisher_refined": {"max_draws": 2**14}}
    for seed in range(2):
        with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
            post = fisher.fit_model(model, method, seed, **options.get(method, {}))
        assert not post.diagnose().reliable or excess(post, *exact) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_or_names_those_that_do(method):
    model, *exact = gammas(np.array([400.0, 900.0]))
    if suits(method, OwnModel(model._definition)):
        post, again = (fisher.fit_model(model, method, seed=3) for _ in range(2))
        assert excess(post, *exact) < 1
        assert_array_equal(post.cov, again.cov)
    else:
        with pytest.raises(ValueError, match=r"does not suit.*auto"):
            fisher.fit_model(model, method)


def test_the_verdict_judges_derived_quantities():
    def fit(natural):
        return fisher.fit_model(
            by_differences(lambda x: 30 * x[:, 0] - np.exp(x[:, 0]), 1, natural), "fisher"
        )

    assert fit(None).diagnose().reliable
    assert not fit(lambda x: np.exp(4 * x)).diagnose().reliable


def test_a_derived_quantity_without_a_variance_is_never_reliable():
    ratio = by_differences(lambda x: -0.5 * (x[:, 0] - 2) ** 2, 1, lambda x: 1 / x)
    with pytest.warns(fisher.ConvergenceWarning, match=r"theta\[0\].*tail"):
        post = fisher.fit_model(ratio)
    assert not post.diagnose().reliable


def test_the_heavier_mode_is_kept_though_the_lighter_is_higher_and_nearer():
    def log_density(x):
        narrow, wide = np.exp(-50 * x[:, 0] ** 2), np.exp(-0.5 * (x[:, 0] - 8) ** 2)
        return np.log(0.2 * 10 * narrow + 0.8 * wide)

    with pytest.warns(fisher.ConvergenceWarning, match=r"2 separate modes.*theta\[0\].*20%"):
        post = fisher.fit_model(by_differences(log_density, 1))
    assert_allclose([post.mean, post.sd], [[8], [1]], 0.02)
    assert_allclose(post.info["modes"], [0.8, 0.2], 0.01)
    verdict = post.diagnose()
    assert not verdict.reliable
    assert verdict.mean_error == pytest.approx(1.6 / np.sqrt(0.802 + 0.16 * 64), 0.05)


@pytest.mark.parametrize("gap", [9.0, -60.0])
def test_a_light_mode_beyond_the_starts_is_found(gap):
    for seed in range(8):
        with pytest.warns(fisher.ConvergenceWarning, match="2 separate modes"):
            post = fisher.fit_model(two_modes(0.02, gap)[0], "fisher", seed)
        assert_allclose(post.info["modes"], [0.98, 0.02], 0.01)


def test_intervals_are_skewed_at_any_level_and_samples_are_many():
    shapes = np.array([8.0, 30.0, 100.0])
    post = fisher.fit_model(gammas(shapes)[0])
    for level in 0.5, 0.95:
        exact = np.transpose(stats.gamma(shapes).interval(level))
        errors = (post.summary(level)[["lower", "upper"]] - exact) / np.sqrt(shapes)[:, None]
        assert np.abs(errors).max(axis=None) < 0.12
    assert post.info["evaluations"] < 4000
    assert len(np.unique(post.sample(20_000)[:, 0])) > 4000


def test_a_negligible_mode_is_mentioned_and_does_no_harm():
    verdict = fisher.fit_model(two_modes(1e-9, 9.0)[0]).diagnose()
    assert verdict.reliable
    assert "2 modes" in verdict.advice


def test_it_steps_back_from_nan():
    model = fisher.Model(
        lambda x: 29 * np.log(x[:, 0] - 1) - x[:, 0], lambda x: 29 / (x - 1) - 1, 1
    )
    post = fisher.fit_model(model)
    assert post.diagnose().reliable
    assert excess(post, 31, np.sqrt(30)) < 1


@pytest.mark.parametrize("budget", [20, 5000])
def test_past_its_budget_it_is_unreliable_and_its_advice_finishes_it(budget):
    model, *exact = funnel(0.7)
    with pytest.warns(fisher.ConvergenceWarning, match="ran out"):
        post = fisher.fit_model(model, max_evaluations=budget)
    assert post.info["evaluations"] < budget + 3000
    verdict = post.diagnose()
    assert not verdict.reliable
    enough = int(re.search(r"max_evaluations=(\d+)", verdict.advice)[1])
    post = fisher.fit_model(model, max_evaluations=enough)
    assert post.diagnose().reliable
    assert excess(post, *exact) < 1


@pytest.mark.parametrize("budget", [1, 40, 300, 800])
def test_no_stage_overruns_the_budget(budget):
    calls = []

    def log_density(x):
        calls.append(len(x))
        return (3 * x - np.exp(x)).sum(axis=1)

    model = fisher.Model(log_density, lambda x: 3 - np.exp(x), 12)
    with pytest.warns(fisher.ConvergenceWarning, match="max_evaluations="):
        post = fisher.fit_model(model, max_evaluations=budget)
    assert list(post.diagnose().unreliable) == post.terms
    assert len(post.summary()) == 12
    assert sum(calls) <= budget + 200


def test_evaluations_are_counted_and_progress_is_reported():
    counts, tasks = [], set()

    def log_density(x):
        counts.append(len(x))
        return -0.5 * (x**2).sum(axis=1)

    with progress.listening(lambda task, *_: tasks.add(task)):
        post = fisher.fit_model(fisher.Model(log_density, np.negative, 3, ["a[0]", "a[1]", "b"]))
    assert post.info["evaluations"] == sum(counts)
    assert {"starts", "importance draws"} <= tasks
    assert post.diagnose().log_evidence == pytest.approx(1.5 * np.log(2 * np.pi), abs=1e-6)
    assert list(post.summary().index) == ["a[0]", "a[1]", "b"]
    with pytest.raises(ValueError, match="log likelihood"):
        post.loo()


def squares(x):
    return -0.5 * (x**2).sum(axis=1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (fisher.Model(squares, lambda x: x, 2), "not the gradient"),
        (fisher.Model(squares, lambda x: -x * [1, 1.3], 2), r"not the gradient.*theta\[1\]"),
        (fisher.Model(squares, lambda x: 0.5 - x, 2), "not the gradient"),
        (fisher.Model(squares, lambda x: -x.T, 2), "a gradient for each row"),
        (fisher.Model(lambda x: squares(x).sum(), np.negative, 2), "a number for each row"),
        (fisher.Model(lambda x: np.nan * squares(x), np.negative, 2), "log density is nan"),
        (fisher.Model(squares, lambda x: np.nan * x, 2), "score is not finite"),
        (by_differences(lambda x: -(x[:, 0] ** 2), 2), r"improper.*of theta\[1\]\."),
        (by_differences(lambda x: -((x[:, 0] + 3 * x[:, 1]) ** 2), 2), "improper"),
        (by_differences(lambda x: x[:, 0] - x[:, 1] ** 2, 2), r"improper.*theta\[0\]"),
        (by_differences(lambda x: -np.log(1 + np.exp(-x[:, 0])), 1), "improper"),
        (by_differences(lambda x: -0.4 * np.log(1 + x[:, 0] ** 2), 1), "improper"),
        (by_differences(squares, 1, lambda x: np.log(x - 9)), r"theta\[0\] is not a finite"),
        (squares, "Wrap a function"),
        ("model.stan", "stanli.Model"),
    ],
)
def test_a_faulty_model_is_named(model, cause):
    with pytest.raises(ValueError, match=cause):
        fisher.fit_model(model)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fisher.Model(squares, None, 2), "score must be a function"),
        (lambda: fisher.Model(squares, np.negative, 0), "d must be"),
        (lambda: fisher.Model(squares, np.negative, 2, "ab"), "2 different strings"),
        (lambda: fisher.Model(squares, np.negative, 2).score([1.0, 2.0]), r"shape \(k, 2\)"),
        (lambda: fisher.fit_model(banana()[0], starts=0), "starts must be"),
        (lambda: fisher.fit_model(banana()[0], "hcm"), "Did you mean 'hmc'"),
        (lambda: fisher.fit_model(banana()[0], colour=1), "colour is unknown"),
    ],
)
def test_a_bad_argument_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def with_a_lognormal(d):
    """Its variance lies six sds out."""
    return by_differences(
        lambda x: -0.5 * (x**2).sum(axis=1), d, lambda x: np.c_[x[:, 0], np.exp(3 * x[:, 1])]
    )


def test_in_few_dimensions_draws_are_sent_to_far_mass():
    post, lognormal = fisher.fit_model(with_a_lognormal(2)), stats.lognorm(3)
    assert post.diagnose().reliable
    assert excess(post, [0, lognormal.mean()], [1, lognormal.std()]) < 1.2


def test_it_stops_early_where_the_budget_cannot_suffice_and_names_the_term():
    with pytest.warns(fisher.ConvergenceWarning):
        post = fisher.fit_model(with_a_lognormal(8))
    assert post.info["evaluations"] < 200_000
    assert post.diagnose().unreliable == ("theta[1]",)
    assert_allclose([post.mean[0], post.sd[0]], [0, 1], atol=0.05)


@pytest.mark.slow
def test_divergent_chains_vouch_for_the_terms_that_have_nothing_to_do_with_the_funnel():
    def log_density(x):
        own = squares(x[:, :1]) - 6 * x[:, 0] + np.exp(-3 * x[:, 0]) * squares(x[:, 1:5])
        return own + squares(x[:, 5:] - 1)

    def score(x):
        pulls = -np.exp(-3 * x[:, :1]) * x[:, 1:5]
        first = -x[:, 0] - 6 - 1.5 * np.vecdot(pulls, x[:, 1:5])
        return np.c_[first, pulls, 1 - x[:, 5:]]

    # Now and then the divergences are too few to show where they are, and all terms are blamed.
    for seed in range(6):
        with pytest.warns(fisher.ConvergenceWarning, match="diverged"):
            post = fisher.fit_model(fisher.Model(log_density, score, 11), seed=seed)
        usable = ~np.isin(post.terms, post.diagnose().unreliable)
        assert not usable[:5].any()
        if usable.any():
            break
    assert "can be used" in post.diagnose().advice
    assert_allclose(post.mean[usable], 1, atol=0.1)
    assert_allclose(post.sd[usable], 1, atol=0.05)


def test_a_seed_fixes_the_draws_however_long_the_model_takes():
    quick, counts = gammas(np.full(3, 30.0))[0], []

    def slow_density(x):
        counts.append(len(x))
        until = time.process_time() + 3e-4 * len(x) * (sum(counts) < 1000)
        while time.process_time() < until:
            pass
        return quick.log_density(x)

    models = (fisher.Model(each, quick.score, 3) for each in (quick.log_density, slow_density))
    assert_array_equal(*(fisher.fit_model(model, "hmc").sample(100) for model in models))


def students(freedom, d):
    return fisher.Model(
        lambda x: -(freedom + 1) / 2 * np.log1p(x**2 / freedom).sum(axis=1),
        lambda x: -(freedom + 1) * x / (freedom + x**2),
        d,
    )


def of_a_library(model):
    return fisher.Model._of(replace(model._definition, library="Stan"))


@pytest.mark.slow
def test_a_model_of_two_functions_goes_on_until_it_is_reliable():
    """Four bananas, which can take ten times NUTS's gradients."""

    def gaps(x):
        return x[:, 4:] - x[:, :4] ** 2

    model = fisher.Model(
        lambda x: -0.5 * (x[:, :4] ** 2 + gaps(x) ** 2).sum(axis=1),
        lambda x: np.c_[x[:, :4] * (2 * gaps(x) - 1), -gaps(x)],
        8,
    )
    for seed in range(3):
        post = fisher.fit_model(model, seed=seed)
        assert post.diagnose().reliable
        assert_allclose(post.sd, np.repeat([1, 3**0.5], 4), rtol=0.06)


def test_with_no_budget_chains_that_are_far_from_done_stop_near_what_nuts_would_spend():
    """NUTS takes some 70,000 gradients here. With so heavy a tail, millions are too few."""
    with pytest.warns(fisher.ConvergenceWarning):
        post = fisher.fit_model(of_a_library(students(3.0, 10)))
    assert post.info["evaluations"] < 250_000


@pytest.mark.slow
def test_a_tolerance_takes_chains_further_than_nuts_would_go():
    model, *exact = gammas(np.full(8, 3.0))
    post = fisher.fit_model(of_a_library(model), "hmc", tolerance=0.002)
    assert post.converged
    assert post.info["evaluations"] > 800_000
    assert excess(post, *exact) < 0.2


def test_a_mixture_soon_gives_up_on_a_variance_that_does_not_exist():
    ratio = by_differences(squares, 2, lambda x: np.c_[x[:, 0], np.exp(x[:, 1] ** 2 / 3)])
    with pytest.warns(fisher.ConvergenceWarning):
        post = fisher.fit_model(of_a_library(ratio))
    assert post.diagnose().unreliable == ("theta[1]",)
    assert post.info["evaluations"] < 120_000


@pytest.mark.slow
def test_a_climb_that_ends_in_rounding_is_not_taken_for_the_mode():
    """Rates from one beta, whose terms fail to cancel as its concentration grows."""
    rng = np.random.default_rng(0)
    y = rng.binomial(n := rng.integers(10, 50, 20), rng.beta(3, 12, 20))

    def parts(x):
        shapes = (1 + np.exp(x[:, 1:2])) * special.expit(x[:, :1] * [1, -1])
        return *np.hsplit(shapes, 2), special.log_expit(x[:, 2:]), special.log_expit(-x[:, 2:])

    def log_density(x):
        a, b, log_p, log_q = parts(x)
        norm = special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
        prior = np.log(a * b) - 4.5 * np.log(a + b) + x[:, 1:2]
        return ((a + y) * log_p + (b + n - y) * log_q + norm).sum(axis=1) + prior[:, 0]

    def score(x):
        a, b, log_p, log_q = parts(x)
        of_a, of_b = (
            (logs + special.psi(a + b) - special.psi(own)).sum(axis=1, keepdims=True) + 1 / own
            for own, logs in ((a, log_p), (b, log_q))
        )
        of_size = (a * of_a + b * of_b - 4.5) * special.expit(x[:, 1:2]) + 1
        rates = a + y - (a + b + n) * np.exp(log_p)
        return np.c_[(of_a - of_b) * a * b / (a + b), of_size, rates]

    grid = np.reshape(np.meshgrid(np.linspace(-3, 0, 100), np.linspace(-2, 12, 200)), (2, -1)).T
    a, b = parts(grid)[:2]
    logs = (special.betaln(a + y, b + n - y) - special.betaln(a, b)).sum(axis=1)
    weights = special.softmax(logs + (np.log(a * b) - 4.5 * np.log(a + b))[:, 0] + grid[:, 1])
    for seed in range(3):
        with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
            post = fisher.fit_model(fisher.Model(log_density, score, 22), seed=seed)
        assert_allclose((post.mean[:2] - weights @ grid) / post.sd[:2], 0, atol=0.15)


@pytest.mark.parametrize("d", [2, 40])
def test_many_generated_quantities_are_worked_out_on_few_draws_and_judged(d, monkeypatch):
    monkeypatch.setattr(model_fitting, "_MOST_GENERATED", 1)
    inner, calls = gammas(np.full(d, 3.0))[0]._definition, []

    def natural(x):
        calls.append(len(x))
        return np.c_[np.exp(x), np.exp(x[:, 0]) > 3, np.exp(-x[:, 1]) ** 4]

    terms = [*inner.terms, "above", "ratio"]
    definition = replace(
        inner,
        terms=terms,
        variables=gather(terms),
        natural=natural,
        generated=frozenset(terms[-2:]),
        not_generating=lambda x: np.pad(np.exp(x), ((0, 0), (0, 2)), constant_values=np.nan),
    )
    with pytest.warns(fisher.ConvergenceWarning, match="too few for ratio"):
        post = fisher.fit_model(fisher.Model._of(definition))
    table, gamma = post.summary(), stats.gamma(3)
    assert post.diagnose().unreliable == ("ratio",)
    assert table.loc["above", "mean"] == pytest.approx(gamma.sf(3), abs=0.04)
    assert_allclose(table.iloc[:d, :2], [[3, 3**0.5]] * d, rtol=0.06)
    assert_allclose(table.iloc[:d, 2:], [gamma.interval(0.95)] * d, atol=0.35)
    assert len(post.info["mean_se"]) == post.sample(5).shape[1] == d + 2
    assert sum(calls) < 20_000

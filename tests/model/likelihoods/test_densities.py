"""Every family's density, distribution function, mean and draws, against SciPy."""

import numpy as np
import pytest
from model.likelihoods.vector_code import in_vector_code
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special, stats

from fisher.kernels.tracing.graph import derivative, symbol
from fisher.kernels.tracing.program import Program
from fisher.model.family_names import EVERY_FAMILY
from fisher.model.likelihoods.censoring import CODES
from fisher.model.likelihoods.likelihood import Row
from fisher.model.likelihoods.registry import find_likelihood, with_form

exp, expit = np.exp, special.expit
TRIALS = 12.0
# From the main predictor and the other parameters, each on the scale of its link.
IN_SCIPY = {
    "binomial": lambda a: stats.binom(TRIALS, expit(a)),
    "beta_binomial": lambda a, r: stats.betabinom(TRIALS, expit(a) / exp(r), expit(-a) / exp(r)),
    "poisson": lambda a: stats.poisson(exp(a)),
    "negative_binomial": lambda a, d: stats.nbinom(exp(-d), expit(-a - d)),
    "nbinom1": lambda a, d: stats.nbinom(exp(a - d), expit(-d)),
    "gaussian": lambda a, s: stats.norm(a, exp(s)),
    "student_t": lambda a, s, nu: stats.t(exp(nu), a, exp(s)),
    "lognormal": lambda a, s: stats.lognorm(exp(s), 0, exp(a)),
    "gamma": lambda a, k: stats.gamma(exp(k), 0, exp(a - k)),
    "inverse_gaussian": lambda a, k: stats.invgauss(exp(a - k), 0, exp(k)),
    "weibull": lambda a, k: stats.weibull_min(exp(k), 0, exp(a)),
    "exponential": lambda a: stats.expon(0, exp(a)),
    "loglogistic": lambda a, k: stats.fisk(exp(k), 0, exp(a)),
    "beta": lambda a, phi: stats.beta(expit(a) * exp(phi), expit(-a) * exp(phi)),
    "skew_normal": lambda a, s, alpha: skew_normal(a, exp(s), alpha),
    "exgaussian": lambda a, s, b: stats.exponnorm(exp(b - s), a - exp(b), exp(s)),
    "shifted_lognormal": lambda a, s, ndt: stats.lognorm(exp(s), exp(ndt), exp(a)),
}
BEYOND_SCIPY = [
    "tweedie",
    "ordered_beta",
    "zero_one_inflated_beta",
    "von_mises",
    "generalized_poisson",
]
WITH_TAILS = [name for name in IN_SCIPY if "binomial" not in name or "negative" in name]
WITH_ZEROS = [name for name in EVERY_FAMILY if name.startswith(("zero_inflated", "hurdle"))]
LABELS = {"categories": list("abcd"), "counts": [5, 5, 5, 5]}
BASELINE = {"knots": [0.0, 0.3, 1.0, 2.5], "rate": 0.7}
SETTINGS = [(0.8, -0.4, 1.7), (-1.5, 0.6, 0.9), (2.5, -1.5, 4.0)]


def skew_normal(mean, sd, alpha):
    scale = sd / stats.skewnorm(alpha).std()
    return stats.skewnorm(alpha, mean - scale * stats.skewnorm(alpha).mean(), scale)


def test_no_family_goes_untested():
    others = "cumulative", "sratio", "categorical", "cox"
    assert {*IN_SCIPY, *BEYOND_SCIPY, *WITH_ZEROS, *others} == {*EVERY_FAMILY}


@pytest.mark.parametrize("alpha", [-30.0, -2.0, 0.0, 0.01, 30.0])
def test_both_tails_of_a_skew_normal_with_any_slant(alpha):
    exact = skew_normal(0.0, 1.0, alpha)
    y = far_and_near(exact)
    tails = find_likelihood("skew_normal").tails(Row(y=y), 0.0, 0.0, alpha)
    assert_allclose(tails, [exact.logcdf(y), exact.logsf(y)], 1e-5, 1e-5)


def values_for(likelihood, setting):
    return [np.array(x) for x in setting[: 1 + len(likelihood.parameters)]]


def log_density(exact, y):
    return exact.logpmf(y) if hasattr(exact.dist, "pmf") else exact.logpdf(y)


def far_and_near(exact):
    shares = np.array([1e-9, 1e-4, 0.02, 0.3, 0.5])
    y = np.r_[exact.ppf(shares), exact.isf(shares[:-1])]
    low, high = exact.support()
    # Nearer to a bound that is not 0, the distance from it has few digits.
    return y if hasattr(exact.dist, "pmf") else y[(y > 1.01 * low + 1e-25) & (y < high - 1e-6)]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", IN_SCIPY)
def test_densities_means_and_draws(name, setting):
    likelihood = find_likelihood(name)
    values = values_for(likelihood, setting)
    exact = IN_SCIPY[name](*values)
    y, row = far_and_near(exact), Row(trials=TRIALS)
    assert_allclose(likelihood.log_density(row.at(y), *values), log_density(exact, y), 1e-9, 1e-9)
    # SciPy has NaN for an infinite mean.
    mean = np.fmin(exact.mean(), np.inf) / (TRIALS if likelihood.has_trials else 1)
    assert likelihood.expected(row, *values) == pytest.approx(mean, rel=1e-9)
    draws = likelihood.draw(
        np.random.default_rng(0), row, values[0] + np.zeros(40_000), *values[1:]
    )
    assert_allclose((draws <= y[:, None]).mean(axis=1), exact.cdf(y), atol=0.009)


@pytest.mark.parametrize("name", IN_SCIPY)
@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-8), (True, 2e-4)])
def test_vector_code_in_both_precisions(name, single, tolerance):
    likelihood = find_likelihood(name)
    for setting in SETTINGS:
        values = values_for(likelihood, setting)
        exact = IN_SCIPY[name](*values)
        y = far_and_near(exact)
        found = in_vector_code(likelihood, {"y": y, "trials": TRIALS + 0 * y}, values, single)
        assert_allclose(found, log_density(exact, y), tolerance, tolerance)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", WITH_TAILS)
def test_censoring(name, setting):
    likelihood = with_form(find_likelihood(name), {"censoring": ["left", "right", "interval"]})
    values = values_for(likelihood, setting)
    exact = IN_SCIPY[name](*values)
    y = np.unique(far_and_near(exact))
    y, upper = y[:-1], y[1:]
    between = np.where(
        y < exact.median(),
        exact.cdf(upper) - exact.cdf(y),
        -np.diff(exact.sf([y, upper]), axis=0)[0],
    )
    expected = exact.logcdf(y), log_density(exact, y), exact.logsf(y), np.log(between)
    symbols = [symbol(f"x{k}") for k in range(len(values))]
    traced = likelihood.log_density(
        Row(**{k: symbol(k) for k in ("y", "censoring", "upper")}), *symbols
    )
    slopes = Program.of([derivative(traced, each) for each in symbols])
    for code, logs in zip(CODES.values(), expected, strict=True):
        row = Row(y=y, censoring=code + 0 * y, upper=upper)
        with np.errstate(all="ignore"):
            assert_allclose(likelihood.log_density(row, *values), logs, 1e-5, 1e-5)
            steps = 1e-5 * np.eye(len(values))
            up, down = (
                [likelihood.log_density(row, *(values + h)) for h in s] for s in (steps, -steps)
            )
        found = slopes(vars(row) | {f"x{k}": value for k, value in enumerate(values)})
        assert_allclose(found, np.subtract(up, down) / 2e-5, 1e-3, 1e-3)


@pytest.mark.parametrize("shares", [(0.3, 0.9), (0.99, None), (None, 0.4)])
@pytest.mark.parametrize("name", WITH_TAILS)
def test_truncation(name, shares):
    likelihood = with_form(find_likelihood(name), {"truncated": True})
    values = values_for(likelihood, (0.8, 1.5) if name == "beta" else SETTINGS[0])
    if name == "loglogistic" and not shares[1]:
        values[1] += 1.0  # for a finite mean
    exact, is_whole = IN_SCIPY[name](*values), likelihood.response.discrete
    lb, ub = (None if share is None else exact.ppf(share) for share in shares)
    low, high = (
        0.0 if lb is None else exact.cdf(lb - is_whole),
        1.0 if ub is None else exact.cdf(ub),
    )
    row = Row(**{name: x for name, x in {"lb": lb, "ub": ub}.items() if x is not None})
    y = exact.ppf(low + (high - low) * np.array([0.1, 0.5, 0.9]))
    logs = log_density(exact, y) - np.log(high - low)
    with np.errstate(all="ignore"):
        assert_allclose(likelihood.log_density(row.at(y), *values), logs, 1e-5, 1e-5)
        mean = likelihood.expected(row, *values)
        many = values[0] + np.zeros(3000), *values[1:]
        draws = likelihood.draw(np.random.default_rng(0), row, *many)
    if is_whole:
        counts = np.arange(lb or 0, (300 if ub is None else ub) + 1)
        assert mean == pytest.approx(counts @ exact.pmf(counts) / (high - low), rel=1e-5)
    else:
        assert mean == pytest.approx(exact.expect(lb=lb, ub=ub, conditional=True), rel=1e-5)
    assert_allclose(
        (draws <= y[:, None]).mean(axis=1), (exact.cdf(y) - low) / (high - low), atol=0.03
    )


@pytest.mark.parametrize("name", WITH_ZEROS)
def test_zeros(name):
    likelihood = find_likelihood(name)
    values, chance = values_for(likelihood.base, SETTINGS[0]), expit(-0.7)
    exact, is_whole = IN_SCIPY[likelihood.base.family](*values), likelihood.response.discrete
    own = exact.pmf(0) if is_whole else 0.0
    zero = chance if name.startswith("hurdle") else chance + (1 - chance) * own
    y, row, share = far_and_near(exact), Row(trials=TRIALS), (1 - zero) / (1 - own)
    y = np.r_[0.0, y[y > 0]]
    logs = np.r_[np.log(zero), np.log(share) + log_density(exact, y[1:])]
    assert_allclose(likelihood.log_density(row.at(y), *values, -0.7), logs, 1e-9, 1e-9)
    for single, tolerance in (False, 1e-8), (True, 2e-4):
        found = in_vector_code(
            likelihood, {"y": y, "trials": TRIALS + 0 * y}, [*values, -0.7], single
        )
        assert_allclose(found, logs, tolerance, tolerance)
    mean = share * exact.mean() / (TRIALS if likelihood.has_trials else 1)
    assert likelihood.expected(row, *values, -0.7) == pytest.approx(mean)
    draws = likelihood.draw(np.random.default_rng(0), row, *values, np.full(40_000, -0.7))
    assert_allclose((draws > y[:, None]).mean(axis=1), share * exact.sf(y), atol=0.009)


@pytest.mark.parametrize("a", [-25.0, -1.0, 0.4, 6.0])
@pytest.mark.parametrize(
    ("name", "link"),
    [
        *((n, k) for n in ("cumulative", "sratio") for k in ("logit", "probit", "cloglog")),
        ("categorical", None),
    ],
)
def test_labels(name, link, a):
    likelihood, cuts = with_form(find_likelihood(name, link), LABELS), np.array([-1.0, 0.2, 0.5])
    latent = {"probit": stats.norm, "cloglog": stats.gumbel_l}.get(link, stats.logistic)
    a = max(a, -5.0) if link == "cloglog" else a
    values, below, above = [a, *cuts], latent.logcdf(cuts - a), latent.logsf(cuts - a)
    if name == "categorical":
        values = [a, *cuts[:2]]
        logs = special.log_softmax([0, *values])
    elif name == "sratio":
        logs = np.r_[below, 0] + np.r_[0, np.cumsum(above)]
    else:
        ends = np.r_[0, above, -np.inf] if a < 0 else np.r_[-np.inf, below, 0]
        logs = np.maximum(ends[1:], ends[:-1]) + np.log(-np.expm1(-np.abs(np.diff(ends))))
    y = np.arange(4.0)
    assert_allclose(likelihood.log_density(Row(y=y), *values), logs, 1e-8, 1e-8)
    for single, tolerance in (False, 1e-7), (True, 2e-4):
        assert_allclose(
            in_vector_code(likelihood, {"y": y}, values, single), logs, tolerance, tolerance
        )
    draws = likelihood.draw(np.random.default_rng(0), Row(), np.full(40_000, a), *values[1:])
    assert_allclose((draws == y[:, None]).mean(axis=1), exp(logs), atol=0.009)


@pytest.mark.parametrize("a", [-2.0, 0.3, 3.0])
def test_cox(a):
    likelihood, logs = with_form(find_likelihood("cox"), BASELINE), np.array([1, -0.5, 0.4, 0, -1])
    spline = interpolate.BSpline(np.pad(BASELINE["knots"], 2, "edge"), 0.7 * exp(logs + a), 2)

    def survival(t):
        return exp(-spline.integrate(0, min(t, 2.5)) - spline(2.5) * max(t - 2.5, 0))

    y = np.array([1e-6, 0.1, 0.3, 0.9, 2.4, 2.5, 7.0])
    above = np.array(list(map(survival, y)))
    exact = np.log(spline(y.clip(max=2.5)) * above)
    assert_allclose(likelihood.log_density(Row(y=y), a, *logs), exact, 1e-9)
    assert_allclose(likelihood.tails(Row(y=y), a, *logs).above, np.log(above), 1e-9)
    for single, tolerance in (False, 1e-8), (True, 2e-4):
        assert_allclose(
            in_vector_code(likelihood, {"y": y}, [a, *logs], single), exact, tolerance, tolerance
        )
    mean = integrate.quad(survival, 0, 2.5)[0] + integrate.quad(survival, 2.5, np.inf)[0]
    assert likelihood.expected(Row(), np.array([a]), *logs[:, None]) == pytest.approx(mean, 1e-3)
    draws = likelihood.draw(np.random.default_rng(0), Row(), np.full(40_000, a), *logs)
    assert_allclose((draws > y[:, None]).mean(axis=1), above, atol=0.009)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", ["poisson", "gamma", "exponential", "weibull"])
def test_a_truncated_density_has_no_false_peak_far_beyond_its_bound(name, single):
    """There the logs of the density and of the chance of being seen are vast, and cancel."""
    likelihood = with_form(find_likelihood(name), {"truncated": True})
    y, is_count = np.arange(60.0, 76.0), name == "poisson"
    data = {"y": y, "ub": 203.0 + 0 * y} if is_count else {"y": y, "lb": 50.0 + 0 * y}
    for far in np.geomspace(8.0, 600.0, 12):
        values = values_for(likelihood, (far if is_count else -far, 0.3))
        assert not (in_vector_code(likelihood, data, values, single) > -100.0).any(), far


def test_late_entry_and_known_errors():
    late = with_form(find_likelihood("weibull"), {"censoring": ["right"]})
    exact, row = IN_SCIPY["weibull"](0.5, 0.3), Row(y=2.0, censoring=np.array([0, 1]), entry=1.5)
    logs = np.array([exact.logpdf(2), exact.logsf(2)]) - exact.logsf(1.5)
    assert_allclose(late.log_density(row, 0.5, 0.3), logs)
    for kind, others, sd in ("alone", [], 0.3), ("with sigma", [np.log(0.4)], 0.5):
        known = with_form(find_likelihood("gaussian"), {"se": kind})
        found = known.log_density(Row(y=1.0, se=0.3), 0.2, *others)
        assert found == pytest.approx(stats.norm.logpdf(1.0, 0.2, sd))

"""Far mass and other modes, in every engine, against grids and closed forms."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles.mixed_grids import midpoints
from oracles.own_models import by_differences
from scipy import special

import fisher
from fisher.support.optimise.ridges import follow
from fisher.targets.protocols import Target
from fisher.verdict.guards.far_mass import FarMass

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIELD = Path(__file__).parents[2] / "fixtures" / "field"


def moments(logs, *values):
    weights = special.softmax(logs)
    means = np.array([(weights * each).sum() for each in values])
    squares = [
        (weights * (each - mean) ** 2).sum() for each, mean in zip(values, means, strict=True)
    ]
    return means, np.sqrt(squares)


def excess(post, mean, sd):
    """The worst error, as a multiple of its limit."""
    return max(np.abs((post.mean - mean) / sd).max() / 0.1, np.abs(post.sd / sd - 1).max() / 0.05)


class BentFunnel(Target):
    """a ~ N(0, 1), and b | a ~ N(a², exp(−a)²). It reports exp(a / 2)."""

    d, linear = 2, False

    def flaw(self, mean, root):
        return None

    def density_and_score(self, points):
        a, b = points.T
        z = (b - a * a) * np.exp(a)
        by_a = 1 - a - z * (z - 2 * a * np.exp(a))
        return a - 0.5 * (a * a + z * z), np.column_stack([by_a, -z * np.exp(a)])

    def reported(self, points):
        return np.exp(0.5 * points[:, :1])


@pytest.mark.parametrize("edge", [1.732, 3.0, np.inf])
def test_the_guard_measures_the_variance_that_draws_lack(edge):
    a, z = np.random.default_rng(0).standard_normal((2, 400_000))
    points, mean = np.column_stack([a, a * a + z * np.exp(-a)])[a < edge], np.exp([0.125])
    beyond = midpoints(min(edge, 9), 9, 2000)
    lacking = np.trapezoid((np.exp(beyond / 2) - mean) ** 2 * np.exp(-(beyond**2) / 2), beyond)
    guard = FarMass(BentFunnel(), np.zeros(2), np.eye(2))
    missed = guard.variance_missed(points, None, mean)
    assert missed[0] == pytest.approx(lacking / np.sqrt(2 * np.pi), rel=0.25, abs=0.001)


def test_a_walk_without_slopes_follows_one_coordinate_that_widens_as_another_narrows():
    class Fan:
        has_slopes = False

        def heights(self, z, slopes=False):
            wide, narrow, along = np.moveaxis(z, -1, 0)
            squares = (wide * np.exp(-0.3 * along)) ** 2 + (narrow * np.exp(0.3 * along)) ** 2
            return -0.5 * (squares + along**2), 0.0 * z

    # The line also moves the narrow coordinate, whose slices still have the same mass.
    for far, _, slices, going in follow(Fan(), np.array([[0.0, 1e-3, 1.0]])):
        assert slices.heights.item() == pytest.approx(-0.5 * far**2, abs=0.3)
        going &= far < 7


def three_events():
    """A Weibull's log density in the log scale and the log shape, and its exact moments."""
    table = pd.read_csv(FIELD / "few_events.csv")
    logs, centre = np.log(table.t[table.ev == 1].to_numpy()), np.log(table.t.sum() / 3)

    def log_density(a, log_shape):
        z = np.exp(log_shape)[..., None] * (np.append(logs, 0.0) - a[..., None])
        likelihood = 3 * log_shape + z[..., :3].sum(axis=-1) - np.exp(z) @ [1, 1, 1, 197]
        return likelihood - (a - centre) ** 2 / 10 - log_shape**2 / 50

    log_shape = midpoints(-3, 3.5, 300)[:, None]
    a = midpoints(0, 12, 300) * np.exp(-log_shape)
    return table, log_density, moments(log_density(a, log_shape) - log_shape, a, np.exp(log_shape))


@pytest.mark.slow
def test_the_funnel_of_a_weibull_with_three_events():
    table, _, exact = three_events()
    for seed in range(3):
        post = fisher.fit_formula("Surv(t, ev) ~ 1", table, family="weibull", seed=seed)
        assert post.diagnose().reliable
        assert excess(post, *exact) < 1.2
        # Later draws go there too.
        assert post.derive(k="shape")["sd"].item() == pytest.approx(exact[1][1], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "fisher_refined", "hmc"])
def test_the_same_funnel_as_an_own_model(method):
    _, log_density, exact = three_events()

    model = by_differences(
        lambda x: log_density(*x.T), 2, lambda x: np.c_[x[:, 0], np.exp(x[:, 1])]
    )
    with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
        post = fisher.fit_model(
            model, method, **{"max_evaluations": 300_000} if method == "hmc" else {}
        )
    assert excess(post, *exact) < 1.2 or not post.diagnose().reliable
    assert post.diagnose().reliable or method != "auto"


@pytest.mark.slow
def test_the_correlation_of_a_drifting_series_of_counts():
    """The exact figures are by a forward filter, on a grid of the three parameters."""
    post = fisher.fit_formula("y ~ ar1(t)", FIELD / "drifting.csv", family="poisson")
    assert post.diagnose().reliable
    assert post.mean == pytest.approx([2.026, 0.294, 0.9514], abs=0.02)
    assert (post.mean[2], post.sd[2]) == pytest.approx((0.9514, 0.0794), abs=0.005)


@pytest.mark.slow
def test_a_bounded_value_is_never_said_to_lack_an_sd():
    def advice(natural):
        model = by_differences(lambda x: -0.5 * (x**2).sum(axis=1), 8, natural)
        with pytest.warns(fisher.ConvergenceWarning):
            return fisher.fit_model(model, max_evaluations=1_000_000).diagnose().advice

    assert "may not exist" in advice(lambda x: np.exp(3 * x[:, :1] - 14))
    assert "may not exist" not in advice(lambda x: 1 / (1 + np.exp(14 - 3 * x[:, :1])))


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, {"sigma": "exponential(1)"}])
@pytest.mark.parametrize("level", [35.3, 36.0, 37.5])
def test_either_the_intercept_or_sigma_takes_up_a_conflict_with_the_prior(level, priors):
    noise = special.ndtri(midpoints(0, 1, 20))
    y, sigma = level + 0.1 * noise, np.exp(midpoints(-4, 6, 4000))
    total = 5 + sigma**2 / 20
    logs = -18 * np.log(sigma) - 10 * y.var() / sigma**2 - sigma
    logs -= 0.5 * (np.log(total) + level**2 / total)
    mean, sd = moments(logs, 5 * level / total, sigma)
    sd[0] = np.sqrt(sd[0] ** 2 + special.softmax(logs) @ (sigma**2 / 4 / total))
    assert 1e-4 < special.softmax(logs) @ (sigma > 3) < 1 - 1e-4
    post = fisher.fit_formula(
        "y ~ 1", {"y": y}, family="gaussian", standardize=False, priors=priors
    )
    assert post.diagnose().reliable
    assert excess(post, mean, sd) < 1.2
    assert "average over 2 separate modes" in post.diagnose().advice


@pytest.mark.slow
def test_a_mirror_mode_beside_group_effects_is_not_passed_over():
    """The mean may follow either arm, while the other's sigma takes up the gap."""
    rng, g = np.random.default_rng(0), np.arange(60) % 12
    y = 2 + 0.3 * rng.normal(size=12)[g] + 0.3 * rng.normal(size=60)
    table = {"y": np.r_[y, -y], "arm": np.repeat([1, -1], 60), "g": np.r_[g, g]}
    with pytest.warns(fisher.ConvergenceWarning, match=r"2 separate modes"):
        post = fisher.fit_formula("y ~ 1 + (1 | g); sigma ~ arm", table, family="gaussian")
    assert not post.diagnose().reliable


@pytest.mark.parametrize(
    ("bars", "words"), [("(1 | row)", "has one row"), ("(1 | g) + (1 | h)", "group the rows alike")]
)
def test_a_prior_by_name_does_not_lift_the_refusal_of_twin_sds(bars, words):
    row = np.arange(30)
    table = {"y": np.sin(row), "x": np.cos(row), "row": row, "g": row % 5, "h": 9 - row % 5}
    with pytest.raises(ValueError, match=words):
        fisher.fit_formula(
            f"y ~ x + {bars}", table, family="gaussian", priors={"x": "normal(0, 1)"}
        )


@pytest.mark.slow
def test_one_row_a_group_is_fitted_once_sigma_is_fixed():
    y, sd = 2 * special.ndtri(midpoints(0, 1, 30)), midpoints(0, 6, 2000)
    prior = {"standardize": False, "priors": {"sigma": "constant(1)", "Intercept": "constant(0)"}}
    post = fisher.fit_formula("y ~ (1 | g)", {"y": y, "g": range(30)}, family="gaussian", **prior)
    (mean,), (spread,) = moments(-15 * np.log1p(sd**2) - 0.5 * y @ y / (1 + sd**2) - sd, sd)
    assert (post.mean[-1], post.sd[-1]) == pytest.approx((mean, spread), abs=0.1 * spread)


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, {"x": "normal(0, 5)"}])
def test_where_only_chains_serve_a_rare_correlation_is_flagged_with_its_cure(priors):
    rng, (g, x) = np.random.default_rng(0), np.indices((20, 8)).reshape(2, -1)
    level, slope = rng.normal(size=(2, 20))[:, g]
    y = rng.logistic(size=160) < level + 0.8 * slope * (x - 3.5)
    table = {"y": y, "x": x + 2000, "g": g, "h": rng.integers(6, size=160)}
    with pytest.warns(fisher.ConvergenceWarning, match="centre x"):
        post = fisher.fit_formula("y ~ x + (x | g) + (1 | h)", table, priors=priors)
    assert post.diagnose().unreliable == ("cor(Intercept,x|g)",)


@pytest.mark.slow
def test_two_lines_through_grouped_rows_with_heavy_tails():
    rng, g = np.random.default_rng(0), np.tile(np.arange(60) % 12, 2)
    x, signs = np.tile(rng.normal(size=60), 2), np.repeat([1, -1], 60)
    y = 3 * signs * x + 0.3 * rng.normal(size=12)[g] + 0.1 * rng.normal(size=120)
    model = {"family": "student_t", "priors": {"nu": "constant(1)"}}
    post = fisher.fit_formula("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "fisher", **model)
    assert "2 separate modes or more, which differ most in x" in post.diagnose().advice

"""Groups of effects in a user's model: finding them, and the posterior in new coordinates."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.own_models import by_differences
from scipy import special

import fisher
from fisher.algorithms.importance import joint
from fisher.targets.hierarchy import find_groups
from fisher.targets.standard_effects import StandardEffects
from fisher.verdict.guards.far_mass import FarMass

RNG, GROUP = np.random.default_rng(0), np.arange(72) % 6
Y = 3 + 1.2 * RNG.normal(size=6)[GROUP] + 0.6 * RNG.normal(size=72)
FORMS = ["non-centred", "centred at 0", "centred at the mean"]


def one_way(form, power=1.0, y=Y):
    """Its coordinates are the mean, log τ / power, log σ and six effects. It reports α, τ and σ."""

    def parts(x):
        mu, tau, own = x[:, :1], np.exp(power * x[:, 1:2]), x[:, 3:]
        z = {FORMS[0]: own, FORMS[1]: own / tau, FORMS[2]: (own - mu) / tau}[form]
        return mu, tau, np.exp(x[:, 2:3]), z

    def log_density(x):
        mu, tau, sigma, z = parts(x)
        rows = -0.5 * ((y - (mu + tau * z)[:, GROUP]) / sigma) ** 2 - np.log(sigma)
        priors = np.log(tau * sigma) - tau - sigma - mu**2 / 200
        priors -= 6 * np.log(tau) * (form != FORMS[0])
        return rows.sum(axis=1) - 0.5 * (z**2).sum(axis=1) + priors[:, 0]

    def natural(x):
        mu, tau, sigma, z = parts(x)
        return np.hstack([mu, tau, sigma, mu + tau * z])

    return by_differences(log_density, 9, natural)


def by_quadrature(y):
    """The means and sds of what is reported, and the log evidence but for the normal constants."""
    tau, sigma = np.reshape(
        np.meshgrid(np.arange(0.01, 12, 0.02), np.arange(0.3, 1.2, 0.01)), (2, -1, 1)
    )
    means = np.bincount(GROUP, y) / 12
    spread = tau**2 + sigma**2 / 12
    precision = 0.01 + 6 / spread
    mu = means.sum() / spread / precision
    logs = -66 * np.log(sigma) - 0.5 * ((y - means[GROUP]) ** 2).sum() / sigma**2 - tau - sigma
    logs += 0.5 * (precision * mu**2 - means @ means / spread - np.log(precision * spread**6))
    weights, kept = special.softmax(logs[:, 0]), tau**2 / spread
    given = np.hstack([mu, tau, sigma, mu + kept * (means - mu)])
    of_effects = np.tile(kept * sigma**2 / 12 + (1 - kept) ** 2 / precision, 6)
    within = np.hstack([1 / precision, 0 * tau, 0 * tau, of_effects])
    mean = weights @ given
    constant = np.log(0.02 * 0.01) + 3.5 * np.log(2 * np.pi) - 3 * np.log(12)
    sds = np.sqrt(weights @ (within + (given - mean) ** 2))
    return mean, sds, special.logsumexp(logs) + constant


@pytest.mark.parametrize("power", [1.0, 0.5, -0.5])
@pytest.mark.parametrize("form", FORMS)
def test_a_group_is_found_and_the_map_is_one_to_one_with_the_right_jacobian(form, power):
    model, rng = one_way(form, power), np.random.default_rng(1)
    point, other, new = 0.5 * rng.normal(size=(3, 9))
    (group,) = find_groups(model.score, point, other)
    assert group.members.tolist() == [3, 4, 5, 6, 7, 8]
    assert (group.scale, group.is_centred) == ((1, power, False), form != FORMS[0])
    assert group.means.tolist() == [0] * (form == FORMS[2])
    assert_is_exact_map(model, [group], point, new)


def assert_is_exact_map(model, groups, point, new):
    """Returns the posterior in the new coordinates."""
    d = model.d
    effects = StandardEffects(model.score, groups, point, np.ones(d))
    plain = effects.applied_to(fisher.Model(model.log_density, model.score, d)._definition)
    points = new + 1e-5 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
    (densities, scores), own = plain.density_and_score(points), plain.natural(points)
    assert_allclose(effects.standardised(own), points, atol=1e-9)
    slopes, jacobian = (np.subtract(*np.split(x[1:], 2)) / 2e-5 for x in (densities, own))
    assert_allclose(scores[0], slopes, rtol=1e-5, atol=1e-5)
    log_jacobian = np.linalg.slogdet(jacobian)[1]
    assert densities[0] == pytest.approx(model.log_density(own)[0] + log_jacobian, abs=1e-6)
    return plain


class Linear:
    """Rows y ~ N(x's last elements, σ), where each of the ``contrasts`` times x is N(0, its own
    sd). x's first element has a wide prior, as has its second if ``two_free``.

    The coordinates are x and then the sds, with σ last. Each sd is half-normal, or uniform below a
    ``bound``.
    """

    def __init__(self, contrasts, y, two_free=False, bound=None):
        self.size, self.y, self.bound = contrasts[0].shape[1], y, bound
        axes = np.eye(self.size)
        self.wide, self.maps = axes[: 1 + two_free] / 10, [*contrasts, axes[-len(y) :]]
        self.counts = np.array([len(each) for each in self.maps])

    def natural(self, points):
        x, free = np.hsplit(points, [self.size])
        return np.c_[x, self.bound * special.expit(free) if self.bound else np.exp(free)]

    def both(self, points):
        x, sds = np.hsplit(self.natural(points), [self.size])
        gaps = [x @ each.T for each in self.maps]
        gaps[-1] = gaps[-1] - self.y
        squares = np.column_stack([np.vecdot(gap, gap) for gap in gaps]) / sds**2
        rates = 1 - sds / self.bound if self.bound else np.ones_like(sds)
        priors, pulls = (np.log(rates), rates - 1) if self.bound else (-(sds**2) / 2, -(sds**2))
        logs = (priors + (1 - self.counts) * np.log(sds) - squares / 2).sum(axis=1)
        parts = zip(gaps, self.maps, sds.T, strict=True)
        of_x = -sum(gap @ each / sd[:, None] ** 2 for gap, each, sd in parts)
        wide = x @ self.wide.T
        scores = np.c_[of_x - wide @ self.wide, pulls + rates * (1 - self.counts + squares)]
        return logs - np.vecdot(wide, wide) / 2, scores

    @property
    def model(self):
        d = self.size + len(self.maps)
        plain = fisher.Model(lambda x: self.both(x)[0], lambda x: self.both(x)[1], d)
        return fisher.Model._of(replace(plain._definition, natural=self.natural))

    def exact(self):
        """The means and sds, on a grid of two sds given which x is normal."""
        axis = (np.arange(80) + 0.5) / 80 * (self.bound or 3.0)
        sds = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
        squares = np.array([each.T @ each for each in self.maps])
        cov = np.linalg.inv(np.tensordot(sds**-2, squares, 1) + self.wide.T @ self.wide)
        pulls = self.y @ self.maps[-1] / sds[:, 1:] ** 2
        means = np.vecdot(cov, pulls[:, None])
        logs = (
            np.linalg.slogdet(cov)[1] + np.vecdot(means, pulls) - self.y @ self.y / sds[:, 1] ** 2
        )
        logs -= 0 if self.bound else np.vecdot(sds, sds)
        weights, given = special.softmax(logs / 2 - np.log(sds) @ self.counts), np.c_[means, sds]
        mean, within = weights @ given, np.pad(weights @ np.diagonal(cov, 0, 1, 2), (0, 2))
        return mean, np.sqrt(within + weights @ (given - mean) ** 2)


NORMALS = np.random.default_rng(2).normal(size=(3, 24))
SERIES = np.cumsum(0.5 * NORMALS[0]) + NORMALS[1]
STEPS, AXES = np.diff(np.eye(24), axis=0), np.eye(29)
LINEAR = {
    "walk": Linear([STEPS], SERIES),
    "bounded sds": Linear([STEPS], SERIES, bound=2.5),
    "second differences": Linear([np.diff(STEPS, axis=0)], SERIES, two_free=True),
    "covariate": Linear([np.c_[-np.ones(24), NORMALS[2], np.eye(24)]], SERIES, True),
    "nested": Linear([AXES[5:] - AXES[1 + np.arange(24) % 4], AXES[1:5] - AXES[0]], SERIES),
}


@pytest.mark.parametrize("kind", LINEAR)
def test_centred_effects_with_a_linear_mean_are_found_and_mapped_exactly(kind):
    linear, model = LINEAR[kind], LINEAR[kind].model
    point, other, new = 0.5 * np.random.default_rng(1).normal(size=(3, model.d))
    groups = find_groups(model.score, point, other)
    assert [len(group.members) for group in groups] == linear.counts[:-1].tolist()
    assert_is_exact_map(model, groups, point, new)


@pytest.mark.parametrize("kind", ["walk", "bounded sds", "covariate"])
def test_neither_vanishing_effects_nor_vanishing_noise_leave_a_funnel(kind):
    model = LINEAR[kind].model
    point, other, new = 0.5 * np.random.default_rng(1).normal(size=(3, model.d))
    plain = assert_is_exact_map(model, find_groups(model.score, point, other), point, new)

    def curvatures(*log_sds):
        points = np.append(new[:-2], log_sds) + np.eye(model.d + 1, model.d, -1)
        scores = plain.density_and_score(points)[1]
        return np.linalg.eigvalsh((scores[0] - scores[1:])[:-2, :-2])

    assert_allclose(curvatures(-4, 0), curvatures(0, 0), rtol=0.05)
    # A funnel would multiply them by 400. The wide priors, which ignore the noise, do a little.
    assert_allclose(curvatures(0, -3), curvatures(0, 0), rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["walk", "bounded sds"])
def test_a_centred_walk_that_could_explain_all_the_noise_is_right(kind):
    post, (mean, sd) = fisher.fit_model(LINEAR[kind].model), LINEAR[kind].exact()
    assert post.diagnose().reliable
    assert_allclose((post.mean - mean) / sd, 0, atol=0.1)
    assert_allclose(post.sd, sd, rtol=0.06)
    assert post.info["evaluations"] < 150_000


def test_a_regression_with_a_residual_sd_has_no_group():
    X = np.random.default_rng(0).normal(size=(72, 4))

    def log_density(x):
        return -0.5 * ((Y - x[:, 1:] @ X.T) ** 2).sum(axis=1) * np.exp(-2 * x[:, 0]) - 72 * x[:, 0]

    points = np.random.default_rng(1).normal(size=(2, 5))
    assert not find_groups(by_differences(log_density, 5).score, *points)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("y", [Y, 3 + 0.6 * RNG.normal(size=72)], ids=["apart", "alike"])
def test_any_form_gives_the_exact_posterior_in_few_evaluations(form, y):
    post, (mean, sd, evidence) = fisher.fit_model(one_way(form, y=y)), by_quadrature(y)
    verdict = post.diagnose()
    assert verdict.reliable
    assert_allclose((post.mean - mean) / sd, 0, atol=0.1)
    assert_allclose(post.sd, sd, rtol=0.05)
    assert verdict.log_evidence == pytest.approx(evidence, abs=0.07)
    assert post.info["evaluations"] < 80_000


@pytest.mark.slow
def test_weighted_draws_are_not_asked_about_a_funnel_that_is_not_followed(monkeypatch):
    """The last coordinate is a third of the log residual sd, which is no form that is known."""
    linear, units = LINEAR["walk"], np.append(np.ones(25), 3.0)
    both = (lambda x: linear.both(units * x)[0]), (lambda x: units * linear.both(units * x)[1])
    monkeypatch.setattr(joint._WeighedRun, "finish", lambda *_: pytest.fail("they were judged"))
    with pytest.warns(fisher.ConvergenceWarning):
        fisher.fit_model(fisher.Model(*both, 26), max_evaluations=80_000)


@pytest.mark.slow
def test_the_arm_in_which_the_noise_vanishes_is_found_among_many_effects():
    """Draws that miss it put that sd's own sd some 3% too low, and at times past the limit."""
    rng = np.random.default_rng(2)
    y = np.cumsum(rng.normal(size=40)) + 0.6 * rng.normal(size=40)
    with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
        answer = fisher.fit_model(Linear([np.diff(np.eye(40), axis=0)], y).model).parts.answer
    places = FarMass(answer.target, *answer.target.start()).places()
    assert min(answer.target.reported(place[:1])[0, -1] for place in places) < 0.3

"""F itself, and that the direct methods minimise it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

import fisher
from fisher.families import Beta, DiagonalNormal, FixedVarianceNormal, Gamma, Normal

RNG = np.random.default_rng(2)
X = RNG.normal(size=(25, 2)) @ [[1.0, 0.6], [0.0, 1.3]]
Y = RNG.random(25) < special.expit(X @ [1.0, -1.0])
NODES, WEIGHTS = special.roots_hermitenorm(40)
GRID = np.stack(np.meshgrid(NODES, NODES), axis=-1).reshape(-1, 2)
GRID_WEIGHTS = np.outer(WEIGHTS, WEIGHTS).ravel() / (2 * np.pi)


def score(theta):
    return (Y - special.expit(theta @ X.T)) @ X - theta / 5.0


def flatten(q):
    return np.concatenate([q.mean, np.linalg.cholesky(q.cov)[np.tril_indices(2)]])


def divergence(parameters):
    """F by Gauss–Hermite quadrature, from the mean and the Cholesky factor."""
    root = np.array([[parameters[2], 0.0], parameters[3:]])
    errors = score(parameters[:2] + GRID @ root.T) + GRID @ np.linalg.inv(root)
    return GRID_WEIGHTS @ (errors**2).sum(axis=1)


def assert_least(objective, point, nudge, free):
    least = objective(point)
    for change in nudge * np.eye(len(point))[free]:
        assert min(objective(point + change), objective(point - change)) > least


@pytest.mark.parametrize(
    ("family", "free"),
    [
        (Normal(2), [0, 1, 2, 3, 4]),
        (type("Literal", (Normal,), {})(2), [0, 1, 2, 3, 4]),
        (DiagonalNormal(2), [0, 1, 2, 4]),
        (FixedVarianceNormal(2, variance=[0.3, 0.1]), [0, 1]),
    ],
    ids=repr,
)
def test_perturbing_the_direct_fit_raises_f(family, free):
    direct, irls = (flatten(fisher.approximate(score, family, way)) for way in ("direct", "irls"))
    assert_least(divergence, direct, 1e-4, free)
    assert np.abs(direct - irls).max() > 0.01


def test_perturbing_fisher_direct_raises_f():
    point = flatten(fisher.fit(X, Y, "fisher_direct"))
    assert_least(divergence, point, 2e-3, [0, 1, 2, 3, 4])
    np.testing.assert_allclose(point, optimize.minimize(divergence, point).x, atol=1e-3)
    assert divergence(point) < 0.95 * divergence(flatten(fisher.fit(X, Y, "fisher")))


def test_direct_agrees_with_fisher_direct_where_both_use_sobol_points():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(60, 5))
    y = rng.random(60) < special.expit(X.sum(axis=1))
    post = fisher.fit(X, y, "fisher_direct", draws=16384)
    q = fisher.approximate(
        lambda theta: (y - special.expit(theta @ X.T)) @ X - theta / 5, Normal(5), "direct"
    )
    np.testing.assert_allclose(q.mean, post.mean, atol=2e-3)
    np.testing.assert_allclose(q.cov, post.cov, atol=2e-3)


@pytest.mark.parametrize(
    ("family", "target", "law", "own"),
    [
        (
            Gamma(),
            lambda x: -(1 + 9 * np.log(x)) / x,
            lambda psi: stats.gamma(psi[0] + 1, scale=-1 / psi[1]),
            lambda psi, x: psi[0] / x + psi[1],
        ),
        (
            Beta(),
            lambda x: (2 * x + 3 - 4 * special.logit(x)) / (x * (1 - x)),
            lambda psi: stats.beta(*(psi + 1)),
            lambda psi, x: psi[0] / x - psi[1] / (1 - x),
        ),
    ],
    ids=["gamma", "beta"],
)
def test_perturbing_a_bounded_fit_raises_f(family, target, law, own):
    def objective(psi):
        density = law(psi)
        nodes, weights = special.roots_legendre(400)
        end = density.isf(1e-15) / 2
        x = end * (nodes + 1)
        return end * weights @ (density.pdf(x) * (own(psi, x) - target(x)) ** 2)

    q = fisher.approximate(target, family, "direct")
    assert_least(objective, q.parameters, 1e-3, [0, 1])
    assert fisher.divergence(q, target) == pytest.approx(objective(q.parameters), rel=1e-7)


@pytest.mark.parametrize("d", [1, 3, 12])
def test_the_divergence_of_two_normals(d):
    rng = np.random.default_rng(d)
    cov, precision = (A @ A.T + np.eye(d) for A in rng.normal(size=(2, d, d)))
    mean, gap = rng.normal(size=d), precision - np.linalg.inv(cov)
    expected = np.trace(gap @ cov @ gap) + (precision @ mean) @ (precision @ mean)
    q = SimpleNamespace(mean=mean, cov=cov)
    assert fisher.divergence(q, lambda x: -x @ precision) == pytest.approx(expected, rel=1e-12)


def test_the_divergence_of_a_posterior():
    post = fisher.fit(X, Y, "jj")
    assert fisher.divergence(post, score) == pytest.approx(divergence(flatten(post)), rel=1e-7)

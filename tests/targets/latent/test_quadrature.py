"""The quadrature over unknown covariates, far from the first fit."""

import numpy as np
import pandas as pd
import pytest
from audit import joint
from audit.grid import built
from audit.running import drawn
from numpy.testing import assert_allclose
from scipy import special, stats

import fisher


@pytest.mark.slow
def test_a_slope_that_is_free_where_its_covariate_s_sd_vanishes_has_its_exact_sd():
    found = joint.check(*drawn(("joint", 50045)))
    assert found.passed
    assert found.excess < 1, found


@pytest.mark.slow
def test_the_density_is_exact_along_that_arm():
    """Its slopes lie up to 50 sds from the first fit. The outcome is Poisson."""
    problem = drawn(("joint", 50045))[1]
    target, (x, y) = built(problem).target, problem.table[["x", "y"]].to_numpy().T
    mean, root = target.start()
    z = np.random.default_rng(0).uniform([-60, -10, -7], [60, 10, 0], (40000, 3))
    points = mean + z * np.linalg.norm(root, axis=1)
    _, slope, centre, spread = np.abs(target.reported(points).T)
    points = points[(slope < 6) & (slope * spread < 1) & (slope * centre < 0.7)][:300]

    def reported(points):
        return target.reported(points)[:, 1:]

    slope, centre, spread = reported(points).T[:, :, None]
    assert np.abs(slope).max() > 5
    trust, nodes = spread**2 / (spread**2 + 1.5**2), np.linspace(-7, 7, 57)[:, None, None]
    true = centre + trust * (x - centre) + 1.5 * np.sqrt(trust) * nodes
    rows = special.logsumexp(stats.poisson.logpmf(y, np.exp(slope * true)) - nodes**2 / 2, axis=0)
    rows += stats.norm.logpdf(x, centre, np.hypot(spread, 1.5))
    changes = [reported(points + h) - reported(points - h) for h in 1e-5 * np.eye(3)]
    exact = rows.sum(axis=1) - (spread + (slope**2 + centre**2) / 18)[:, 0]
    exact += np.linalg.slogdet(np.stack(changes, axis=2))[1]
    assert np.ptp(target.log_density(points) - exact) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_cut_points_keep_their_tails_beside_three_large_groups():
    """Nodes that stay behind leave their sds 6% too small."""
    rng, g = np.random.default_rng(0), np.arange(600) % 3
    latent = np.array([-0.3, 0.0, 0.3])[g] + rng.logistic(size=600)
    table = pd.DataFrame({"g": g, "y": np.digitize(latent, [-1.5, 0.0])})

    def sds(**options):
        return fisher.fit_formula("y ~ 1 + (1 | g)", table, family="cumulative", **options).sd

    found = np.mean([sds(seed=seed) for seed in range(6)], axis=0)
    assert_allclose(found, sds(method="hmc", tolerance=0.006), rtol=0.04)

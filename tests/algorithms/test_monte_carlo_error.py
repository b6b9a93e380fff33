"""The judge that the summary and the tables share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fisher.algorithms.monte_carlo_error import (
    INDEPENDENT_BLOCKS,
    Control,
    WeightedDraws,
    summarise,
)
from fisher.algorithms.pareto import pareto_ks
from fisher.results.draws.summaries import Values, summarise_rounds


def test_pareto_shapes_are_found_for_many_rows_at_once():
    shapes = np.array([0.1, 0.5, 0.9, 3.0])
    ratios = stats.genpareto(shapes[:, None, None]).rvs((4, 50, 4096), random_state=0)
    found = pareto_ks(np.log(ratios).reshape(-1, 4096)).reshape(4, -1).mean(axis=1)
    assert_allclose(found, (192 * shapes + 5) / 202, atol=0.03, rtol=0.05)
    assert pareto_ks(np.zeros((1, 100))) == -np.inf


def test_equal_weights_and_none_give_the_same_figures_and_tails():
    values = np.random.default_rng(0).lognormal(0, 1, (4096, 3))
    one, other = WeightedDraws(values), WeightedDraws(values, np.ones(4096))
    assert_allclose(one.figures()[:2], other.figures()[:2], rtol=1e-10)
    tails = [each.unseen_tails(values.std(axis=0), lambda _: False)[0] for each in (one, other)]
    assert tails[0].min() > 0
    assert_allclose(*tails, rtol=1e-8)


def test_a_table_allows_for_the_tail_that_the_summary_does():
    values = np.random.default_rng(0).lognormal(0, 0.7, (4096, 3))
    draws = WeightedDraws(values)
    figures = draws.figures()
    unseen = draws.unseen_tails(figures.values[1], lambda _: False)[0]
    table = summarise_rounds([(None, 4096)], lambda *_: Values(values.T), 3, 0.95)
    assert_allclose(table.figures[:4], figures.values)
    assert_allclose(table.errors[:2], 2 * np.hypot(figures.standard_errors[:2], unseen))


def test_a_control_takes_the_noise_out_of_the_ends_of_any_rising_function_of_it():
    z = np.random.default_rng(0).normal(0, 1.3, 512)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z, 0, 1.3)
    control = Control(1 + 0.4 * z[:, None], weights, np.ones(1), np.array([0.4]))
    ends = summarise(np.exp(0.4 * z)[:, None], weights, control).values[2:, 0]
    assert ends == pytest.approx(stats.lognorm(0.4).interval(0.95), rel=0.005)


def test_the_errors_of_independent_draws_are_steady():
    """From the usual 32 blocks, a quarter of these would be further off."""
    values = np.random.default_rng(0).standard_normal((16384, 40))
    errors = WeightedDraws(values, blocks=INDEPENDENT_BLOCKS).figures().standard_errors
    assert_allclose(errors[0], 16384**-0.5, rtol=0.15)
    assert_allclose(errors[1], 32768**-0.5, rtol=0.15)

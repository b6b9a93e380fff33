"""The small tools on arrays."""

import numpy as np
from scipy import stats

from fisher.support.arrays import equal_rows, normals


def test_many_normals_are_normal_and_independent():
    values = normals(np.random.default_rng(0), (3, 200_001))
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    halves = values.ravel()[:300_001], values.ravel()[300_002:]
    assert max(abs(np.corrcoef(np.power(halves, k))[0, 1]) for k in (1, 2)) < 0.006


def test_equal_rows_are_those_that_numpy_finds():
    table = np.random.default_rng(0).integers(3, size=(200, 4)) * [1, 1, 1e-30, 1]
    order, firsts = equal_rows([table[:, 0], table[:, 1:]])
    # A column too small to move the mixture may keep equal rows apart, but merges no others.
    for rows in np.split(table[order], firsts[1:]):
        assert (rows == rows[0]).all()
    order, firsts = equal_rows([table[:, 0], table[:, 1], table[:, 3:]])
    assert len(firsts) == len(np.unique(table[:, [0, 1, 3]], axis=0)) == 27
    assert (np.diff(table[order, 0]) >= 0).all()

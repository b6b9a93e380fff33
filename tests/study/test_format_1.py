"""Files of format version 1, as the first release wrote them, must open whole for good."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fisher
from fisher.study import store
from fisher.study.jobs.metrics import measure_block
from fisher.study.recipes import Recipe

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1"


@pytest.fixture
def recipes(tmp_path, monkeypatch):
    """By stage, with a copy of the files in the working directory."""
    monkeypatch.chdir(tmp_path)
    found = {}
    for name in ("data", "mcmc", "importance", "fits", "metrics"):
        with h5py.File(FIXTURE / f"study-{name}.h5") as file:
            assert file.attrs["format_version"] == 1
            found[name] = Recipe.from_text(file.attrs["recipe"])
        Path(found[name].path).parent.mkdir(parents=True, exist_ok=True)
        Path(found[name].path).write_bytes((FIXTURE / f"study-{name}.h5").read_bytes())
    return found


def test_the_stored_fits_are_those_of_the_stored_data(recipes):
    data, fits = (
        store.read(recipes["data"].link, "X", "y"),
        store.read(recipes["fits"].link, "mean", "cov"),
    )
    assert data["X"].shape == (2, 20, 2)
    for X, y, mean, cov in zip(*data.values(), *fits.values(), strict=True):
        post = fisher.fit(X, y)
        assert_allclose(np.append(post.mean, post.cov), np.append(mean, cov), 1e-5)


def test_the_stored_metrics_follow_from_the_stored_files(recipes):
    names = [
        f"{side}/{error}_error"
        for side in ("mcmc", "importance")
        for error in ("mean", "cov", "coverage")
    ]
    stored = store.read(recipes["metrics"].link, *names)
    measure_block(recipes["metrics"])
    assert_allclose(
        list(store.read(recipes["metrics"].link, *names).values()), list(stored.values()), 1e-9
    )

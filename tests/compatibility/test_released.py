"""A program written against a released main keeps working. Never regenerate the JSON files."""

import json
from pathlib import Path

import numpy as np
import pytest
from compatibility import observing, observing_models

import fisher

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
WITH_MODELS = json.loads(Path(__file__).with_name("released_eac7487.json").read_text())
each_release = pytest.mark.parametrize(
    ("released", "observer"),
    [(RELEASED, observing), (WITH_MODELS, observing_models)],
    ids=["c970910", "eac7487"],
)
# The default became "auto", which gives the released result wherever that was reliable.
CHANGED_DEFAULTS = {("fit_formula", "method")}
# These stop at a tolerance of their own. All else is the same up to rounding.
TOLERANCES = {"fisher_direct": 1e-4, "approximate irls": 1e-5, "approximate direct": 1e-5}


@each_release
def test_every_released_call_still_binds(released, observer):
    signatures = observer.signatures()
    for name, parameters in released["signatures"].items():
        by_name = {each[0]: (place, *each[1:]) for place, each in enumerate(signatures[name])}
        for place, (parameter, kind, default) in enumerate(parameters):
            new_place, new_kind, new_default = by_name.pop(parameter)
            assert new_kind == kind, name
            assert new_place == place or kind != "POSITIONAL_OR_KEYWORD", name
            assert new_default == default or (name, parameter) in CHANGED_DEFAULTS, name
        required = [each for each in by_name.values() if "_empty" in each[2]]
        assert all(kind.startswith("VAR") for _, kind, _ in required), name


@each_release
@pytest.mark.parametrize("kind", ["flags", "attributes"])
def test_no_released_name_is_gone(released, observer, kind):
    now = getattr(observer, kind)()
    for owner, names in released[kind].items():
        assert set(names) <= set(now[owner]), owner


@each_release
@pytest.mark.filterwarnings("ignore:no prediction", "ignore:the counts vary")
def test_new_keys_and_columns_come_after_the_released_ones(released, observer, tmp_path):
    now = observer.names(tmp_path)
    for owner, names in released["names"].items():
        assert now[owner][: len(names)] == names, owner


@pytest.mark.parametrize("kind", observing_models.KINDS)
@pytest.mark.filterwarnings("ignore:the counts vary")
def test_every_released_kind_of_model_gives_its_numbers(kind):
    """A normal's are the same up to rounding. Sampled ones agree within the verdict's limits."""
    then = WITH_MODELS["numbers"][kind]
    now = observing_models.reported(observing_models.fitted(kind))
    assert now["terms"] == then["terms"]
    assert now["reliable"] or not then["reliable"]
    exact = "groups" not in then and then["method"] not in ("hmc", "fisher_refined")
    errors = (
        np.abs(np.subtract(now["summary"], then["summary"])) / np.array(then["summary"])[:, 1:2]
    )
    assert (errors <= (1e-6 if exact else [0.1, 0.05, 0.2, 0.2])).all()


@pytest.mark.parametrize("kind", observing_models.KINDS)
def test_every_released_kind_of_saved_fit_opens_whole(kind):
    path = Path(__file__).parents[1] / "fixtures" / "format2" / f"kind-{kind}.h5"
    then, now = WITH_MODELS["saved"][kind], observing_models.reported(fisher.load(path))
    for name in ("terms", "method", "reliable"):
        assert now[name] == then[name]
    np.testing.assert_allclose(now["summary"], then["summary"], rtol=1e-9)
    # These may be worked out more finely than they were, from the same draws.
    for name in then.keys() & {"predict", "groups"}:
        widths = np.diff(np.array(then[name])[:, -2:])
        assert (np.abs(np.subtract(now[name], then[name])) <= 0.03 * widths).all()


def test_the_released_numbers_have_not_moved():
    now = observing.numbers()
    for name, values in RELEASED["numbers"].items():
        tolerance = TOLERANCES.get(name, 1e-7)
        np.testing.assert_allclose(now[name], values, rtol=tolerance, atol=tolerance, err_msg=name)

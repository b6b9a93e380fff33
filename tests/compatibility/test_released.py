"""A program written against a released main keeps working. Never regenerate ``released.json``."""

import json
from pathlib import Path

import numpy as np
import pytest
from compatibility import observing

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
# The default became "auto", which gives the released result wherever that was reliable.
CHANGED_DEFAULTS = {("fit_formula", "method")}
# These stop at a tolerance of their own. All else is the same up to rounding.
TOLERANCES = {"fisher_direct": 1e-4, "approximate irls": 1e-5, "approximate direct": 1e-5}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds(name):
    now = observing.signatures()[name]
    by_name = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(now)}
    for place, (parameter, kind, default) in enumerate(RELEASED["signatures"][name]):
        new_place, new_kind, new_default = by_name.pop(parameter)
        assert new_kind == kind
        assert new_place == place or kind != "POSITIONAL_OR_KEYWORD"
        assert new_default == default or (name, parameter) in CHANGED_DEFAULTS
    assert not [name for name, (_, _, default) in by_name.items() if "_empty" in default]


@pytest.mark.parametrize("kind", ["flags", "attributes"])
def test_no_released_name_is_gone(kind):
    now = getattr(observing, kind)()
    for owner, names in RELEASED[kind].items():
        assert set(names) <= set(now[owner]), owner


@pytest.mark.filterwarnings("ignore:no prediction")
def test_new_keys_and_columns_come_after_the_released_ones(tmp_path):
    now = observing.names(tmp_path)
    for owner, names in RELEASED["names"].items():
        assert now[owner][: len(names)] == names, owner


def test_the_released_numbers_have_not_moved():
    now = observing.numbers()
    for name, values in RELEASED["numbers"].items():
        tolerance = TOLERANCES.get(name, 1e-7)
        np.testing.assert_allclose(now[name], values, rtol=tolerance, atol=tolerance, err_msg=name)

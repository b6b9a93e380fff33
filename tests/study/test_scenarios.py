"""Scenarios: their measures against exact values, their designs, and their refusals."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from running import ROOT
from scipy import stats

import fisher
from fisher.model.family_names import EVERY_FAMILY
from fisher.model.terms.registry import KINDS
from fisher.study.jobs.scenario_data import Generator, simulate_block
from fisher.study.jobs.scenario_fits import fit_block
from fisher.study.planning.plan import Plan
from fisher.study.planning.preflight import try_scenarios
from fisher.study.summaries import scenario_results, scenario_words

CODE = """
import os
import numpy as np, pandas as pd
from scipy import stats

def two_arms(rng, n=20):
    return pd.DataFrame({"arm": np.arange(n) % 2, "g": np.arange(n) // 4})

def wrong_link(rng, arm):
    table = two_arms(rng, 400)
    return table.assign(y=1 * (rng.normal(size=400) < arm * table.arm))

def broken(rng):
    raise RuntimeError("no table today")

def t_test(table, seed, crash=0):
    if crash and seed % crash == 0:
        os.abort()
    a, b = (table.y[table.arm == k] for k in (1, 0))
    return {"arm": (a.mean() - b.mean(), *stats.ttest_ind(a, b).confidence_interval())}

def misspelt(table):
    return {"Arm": (1, 0, 2)}
"""
TRIAL = {
    "name": "trial",
    "formula": "y ~ arm",
    "family": "gaussian",
    "design": "mine.py:two_arms",
    "truth": {"Intercept": 3, "arm": 1, "sigma": 1},
}
CALIBRATION = yaml.safe_load((ROOT / "config/calibration.yaml").read_text())["scenarios"]


@pytest.fixture
def planned(study_with, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(CODE)
    return lambda entry, **more: Plan(study_with(replicates=0, scenarios=[entry], **more))


def run(plan):
    (scenario,) = plan.study.scenarios
    for recipe in plan.block_recipes.values():
        (simulate_block if recipe.kind == "data" else fit_block)(recipe)
    replicates = scenario_results.read_replicates(plan, scenario)
    table = scenario_results.performance(replicates, scenario)
    return replicates, table.set_index([*scenario.grid, "method", "term"]).sort_index()


def test_power_and_coverage_are_the_t_tests(planned):
    methods = ["auto", {"label": "t", "function": "mine.py:t_test"}]
    entry = TRIAL | {"grid": {"n": [30]}, "replicates": 1000, "methods": methods}
    _, table = run(planned(entry | {"contrasts": {"treated": "Intercept + arm"}}, block_size=1000))
    limit, shift = stats.t.isf(0.025, 28), (30 / 4) ** 0.5
    power, error = stats.nct.sf(limit, 28, shift), (4 / 30) ** 0.5
    for method in ("t", "auto"):
        row = table.loc[30, method, "arm"]
        assert row["power"] == pytest.approx(power, abs=3 * row["power_se"])
        assert row["coverage"] == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 1000) ** 0.5)
        assert row["bias"] == pytest.approx(0, abs=3 * row["bias_se"])
        assert row["rmse"] == pytest.approx(error, abs=3 * row["rmse_se"])
        assert (row["bias_se"], row["rmse_se"]) == pytest.approx(
            [error / 1000**0.5, error / 2000**0.5], rel=0.12
        )
        assert row["width"] == pytest.approx(2 * limit * error, rel=0.03)
    assert table.loc[(30, "auto", "treated"), ["truth", "rmse"]].tolist() == pytest.approx(
        [4, 15**-0.5], rel=0.07
    )


def test_a_fit_is_that_of_fit_formula_whatever_the_blocks(planned):
    entry = TRIAL | {"replicates": 5, "methods": ["fisher"]}
    one, other = (run(plan := planned(entry, block_size=size))[0] for size in (2, 5))
    pd.testing.assert_frame_equal(*(each.drop(columns="seconds") for each in (one, other)))
    generate = Generator(plan.study.scenarios[0], {}, plan.study.seed)
    post = fisher.fit_formula("y ~ arm", generate.table(generate(4)), "fisher", family="gaussian")
    np.testing.assert_allclose(one[one.replicate == 4].estimate, post.mean)


def test_a_crash_costs_one_data_set_and_is_counted(planned):
    method = {"label": "t", "function": "mine.py:t_test", "options": {"crash": 3}}
    replicates, table = run(planned(TRIAL | {"replicates": 12, "methods": [method]}))
    assert 0 < table["failed"].item() == replicates.message.str.contains("signal 6").sum() < 12
    assert table["replicates"].item() == 12


def words_about(plan):
    (scenario,), (replicates, table) = plan.study.scenarios, run(plan)
    results = scenario_results.ScenarioResults(scenario, table.reset_index())
    warned = scenario_words.warnings_about(results, replicates)
    return " ".join(scenario_words.findings(results, None)), " ".join(warned), table


def test_no_size_is_chosen_by_a_contrast_that_cannot_be_zero(planned):
    entry = TRIAL | {"grid": {"n": [8, 400]}, "replicates": 10}
    found, warned, _ = words_about(planned(entry | {"contrasts": {"ratio": "exp(arm / 4)"}}))
    assert "For ratio" not in found
    assert "ratio is never 0" in found
    assert re.search(r"For arm .* is 400, which has 100.0% \(of 10 data sets\)", found)
    assert not warned
    found, *_ = words_about(planned(entry | {"contrasts": {"gain": "exp(arm) - 1"}}))
    assert "For gain" in found


def test_a_faulty_contrast_or_name_is_reported_and_costs_no_fit(planned):
    methods = ["auto", {"label": "mine", "function": "mine.py:misspelt"}]
    entry = TRIAL | {"grid": {"n": [8]}, "replicates": 10, "methods": methods}
    contrasts = {"logged": "log(arm)", "inverse": "1 / arm"}
    _, warned, table = words_about(planned(entry | {"contrasts": contrasts}))
    failed = table.loc[8, "auto"]["failed"]
    assert failed["arm"] == 0 < failed["logged"]
    assert f"In {failed['logged']} of the 10 fits by auto, logged is not a number" in warned
    assert "inverse has so heavy a tail" in warned
    assert "mine returns Arm, which has no true value" in warned


def test_a_function_may_make_the_response_under_another_model(planned):
    entry = {"name": "link", "formula": "y ~ arm", "design": "mine.py:wrong_link", "truth": {}}
    _, table = run(planned(entry | {"grid": {"arm": [0.5]}, "replicates": 40}))
    bias = stats.logistic.ppf(stats.norm.cdf(0.5)) - 0.5
    assert table.loc[(0.5, "auto", "arm"), "bias"] == pytest.approx(bias, abs=0.1)
    assert np.isnan(table.loc[(0.5, "auto", "Intercept"), "bias"])


def test_pilot_data_are_resampled_under_a_saved_truth(planned):
    pilot = pd.DataFrame(
        {"school": np.arange(48) // 12, "room": np.arange(48) // 4, "x": range(48)}
    )
    pilot.assign(y=np.random.default_rng(0).normal(size=48)).to_csv("pilot.csv", index=False)
    formula = "y ~ x + (1 | school) + (1 | room)"
    (post := fisher.fit_formula(formula, "pilot.csv", family="gaussian")).save("pilot.h5")
    entry = TRIAL | {"formula": formula, "design": "pilot.csv", "truth": "pilot.h5"}
    (scenario,) = planned(entry).study.scenarios
    found = Generator(scenario, {"school": 10, "x": 2}, 0)(1)
    assert found.design.nunique()[["school", "room"]].tolist() == [10, 30]
    assert found.truth == pytest.approx(dict(zip(post.terms, post.mean, strict=True)) | {"x": 2})
    assert len(Generator(scenario, {"rows": 100}, 0)(1).design) == 100


@pytest.mark.parametrize("file", ["format1/fit", "format2/kind-gaussian", "format2/kind-cloglog"])
def test_a_saved_truth_must_be_of_the_scenarios_family_and_link(planned, file):
    post = fisher.load(path := str(ROOT / f"tests/fixtures/{file}.h5"))
    record = post.parts.record
    entry = TRIAL | {"truth": path, "family": record.family, "link": record.link}
    truth = planned(entry).study.scenarios[0].truth
    assert truth == pytest.approx(dict(zip(post.terms, post.mean, strict=True)))
    with pytest.raises(ValueError, match=f"truth is a fit with the family {record.family}.*probit"):
        planned(entry | {"family": "binomial", "link": "probit"})


def test_calibration_passes_auto_and_fails_laplace(planned):
    entry = CALIBRATION[0] | {"design": f"{ROOT}/config/designs.py:small_groups", "replicates": 300}
    plan = planned(entry)
    table = scenario_results.calibration(run(plan)[0], plan.study.scenarios[0])
    assert table.groupby("method")["uniform"].all().to_dict() == {"auto": True, "laplace": False}


def test_a_report_of_scenarios_loads_no_plotting_library():
    code = "import sys, fisher.study.summaries.report; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_family_and_kind_of_term_is_calibrated():
    assert {entry.get("family", "binomial") for entry in CALIBRATION} == set(EVERY_FAMILY)
    assert set(KINDS) <= set(
        re.findall(r"(\w+)\(", " ".join(each["formula"] for each in CALIBRATION))
    )
    assert {entry["truth"] for entry in CALIBRATION} == {"prior"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": "mine.py:broken"}, "design cannot be used: .*no table today"),
        ({"design": "mine.py:absent"}, "design cannot be used: cannot load"),
        ({"design": "absent.csv"}, "design names the file"),
        ({"formula": "y ~ arms"}, "formula cannot be used: there is no column 'arms'"),
        ({"truth": {"arm": 1}}, "truth cannot be used: .*no value for 'Intercept'"),
        ({"truth": "priors"}, "truth must be terms and their values"),
        ({"truth": {"arm": "big"}}, "truth.arm must be a number"),
        ({"grid": {"m": [1, 2]}}, "grid.m cannot be used: it is neither a term"),
        ({"grid": {"n": [8, 0]}}, r"formula cannot be used: .*no rows \(at n = 0\)"),
        ({"grid": {"n": []}}, "grid.n must be a list"),
        ({"grid": {"arm": [1]}, "truth": "prior"}, "grid.arm cannot be used"),
        (
            {"design": "mine.py:wrong_link", "grid": {"arm": [1]}, "truth": "prior"},
            "truth cannot be used",
        ),
        ({"contrasts": {"c": "2 * harm"}}, "contrasts.c cannot be used"),
        ({"methods": ["jj"]}, r"methods\[0\] cannot be used: .*does not suit"),
        ({"methods": ["outo"]}, r"methods\[0\] is 'outo'"),
        ({"replicats": 3}, "replicats is unknown"),
    ],
)
def test_a_bad_scenario_is_refused_by_its_key(planned, change, message):
    with pytest.raises(ValueError, match=rf"config key scenarios\[0\]\.{message}"):
        try_scenarios(planned(TRIAL | change), ())

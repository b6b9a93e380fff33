"""Scenarios: their measures against exact values, their designs, and their refusals."""

import re
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from study.scenario_running import results_of
from workflow.running import ROOT

import fisher
from fisher.model.family_names import EVERY_FAMILY
from fisher.model.terms.registry import KINDS
from fisher.study.jobs.scenario_analyses import BuiltIn
from fisher.study.jobs.scenario_data import Generator, read_replicates
from fisher.study.jobs.scenario_designs import designer
from fisher.study.planning.preflight import try_scenarios
from fisher.study.recipes import InputFile, Recipe
from fisher.study.summaries.scenarios import cautions
from fisher.study.summaries.scenarios.cautions import warnings_about
from fisher.study.summaries.scenarios.sentences import findings
from fisher.study.summaries.scenarios.stored_fits import by_term, read_block

CODE = """
import os
import numpy as np, pandas as pd
from scipy import stats

def two_arms(rng, n=20):
    return pd.DataFrame({"arm": np.arange(n) % 2, "g": np.arange(n) // 4})

def wrong_link(rng, arm):
    table = two_arms(rng, 400)
    return table.assign(y=1 * (rng.normal(size=400) < arm * table.arm))

def by_arm(rng):
    return pd.DataFrame({"arm": [0] * 10 + [1] * 10})

def own_noise(rng):
    return two_arms(rng).assign(y=rng.normal(size=20))

def own_truth(rng):
    effect, table = rng.normal(), two_arms(rng, 40)
    return table.assign(y=effect * table.arm + rng.normal(size=40)), {"arm": effect}

def told(rng, truth):
    return two_arms(rng).assign(y=lambda table: truth["arm"] * table.arm)

def clinics(rng, count, dropout):
    return pd.DataFrame({"g": np.arange(4 * count) // 4, "arm": np.arange(4 * count) % 2})

def spread(rng):
    return pd.DataFrame({"x": rng.uniform(size=1000)})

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
def code():
    return CODE


def run(plan):
    results = results_of(plan)
    index = [*results.scenario.grid, "method", "term"]
    return results.replicates, results.performance.set_index(index).sort_index()


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_fit_is_that_of_fit_formula_whatever_the_blocks(planned):
    entry = TRIAL | {"replicates": 5, "methods": ["fisher"]}
    one, other = (run(plan := planned(entry, block_size=size))[0] for size in (2, 5))
    pd.testing.assert_frame_equal(*(each.drop(columns="seconds") for each in (one, other)))
    generate = Generator(plan.study.scenarios[0], {}, plan.study.seed)
    post = fisher.fit_formula("y ~ arm", generate.table(generate(4)), "fisher", family="gaussian")
    np.testing.assert_allclose(one[one.replicate == 4].estimate, post.mean)


@pytest.mark.slow
def test_a_crash_costs_one_data_set_and_is_counted(planned):
    method = {"label": "t", "function": "mine.py:t_test", "options": {"crash": 3}}
    replicates, table = run(planned(TRIAL | {"replicates": 12, "methods": [method]}))
    assert 0 < table["failed"].item() == replicates.message.str.contains("signal 6").sum() < 12
    assert table["replicates"].item() == 12


def words_about(plan):
    results = results_of(plan)
    table = results.performance.set_index([*results.scenario.grid, "method", "term"]).sort_index()
    return " ".join(findings(results)), " ".join(warnings_about(results)), table


@pytest.mark.slow
def test_no_size_is_chosen_by_a_contrast_that_cannot_be_zero(planned):
    entry = TRIAL | {"grid": {"n": [8, 400]}, "replicates": 10}
    found, warned, _ = words_about(planned(entry | {"contrasts": {"ratio": "exp(arm / 4)"}}))
    assert "For ratio" not in found
    assert "ratio is never 0" in found
    assert re.search(r"For arm .* and 100.0% \(of 10 data sets\) at n = 400", found)
    assert not warned
    found, *_ = words_about(planned(entry | {"contrasts": {"gain": "exp(arm) - 1"}}))
    assert "For gain" in found


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_function_may_make_the_response_under_another_model(planned):
    entry = {"name": "link", "formula": "y ~ arm", "design": "mine.py:wrong_link", "truth": {}}
    _, table = run(planned(entry | {"grid": {"arm": [0.5]}, "replicates": 40}))
    bias = stats.logistic.ppf(stats.norm.cdf(0.5)) - 0.5
    assert table.loc[(0.5, "auto", "arm"), "bias"] == pytest.approx(bias, abs=0.1)
    assert np.isnan(table.loc[(0.5, "auto", "Intercept"), "bias"])


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_design_may_state_its_truth_or_be_told_it(planned):
    entry = {key: TRIAL[key] for key in ("name", "formula", "family")}
    replicates, table = run(planned(entry | {"design": "mine.py:own_truth", "replicates": 60}))
    assert replicates.query("term == 'arm'").truth.std() > 0.6
    assert table.loc[("auto", "arm"), "coverage"] > 0.8
    entry |= {"design": "mine.py:told", "truth": {"arm": "uniform(2, 3)"}}
    found = Generator(planned(entry).study.scenarios[0], {}, 0)(1)
    assert 2 < found.truth["arm"] == found.design.y[1] < 3


@pytest.mark.slow
def test_a_drawn_truth_has_its_distribution_within_the_terms_range(planned):
    pilot = pd.DataFrame({"arm": np.arange(30) % 2, "y": np.random.default_rng(0).normal(size=30)})
    (post := fisher.fit_formula("y ~ arm", pilot, family="gaussian")).save("pilot.h5")
    entry = TRIAL | {"truth": {"draws": "pilot.h5", "sigma": "normal(0, 2)"}}
    generate = Generator(planned(entry).study.scenarios[0], {}, 0)
    truths = pd.DataFrame([generate(number).truth for number in range(300)])
    assert stats.kstest(truths.sigma, stats.halfnorm(0, 2).cdf).pvalue > 1e-5
    assert stats.kstest(truths.arm, post.sample(10_000)[:, 1]).pvalue > 1e-5
    assert truths.arm.corr(truths.Intercept) == pytest.approx(-(0.5**0.5), abs=0.15)


@pytest.mark.slow
def test_only_a_count_is_called_a_size(planned):
    entry = TRIAL | {"design": "mine.py:clinics", "replicates": 4, "methods": ["laplace"]}
    entry |= {"formula": "y ~ arm + (1 | g)", "grid": {"dropout": [0.1, 2], "count": [4, 80]}}
    found, *_ = words_about(planned(entry | {"truth": TRIAL["truth"] | {"sd(Intercept|g)": 1}}))
    assert "smallest value of count" in found
    assert "value of dropout" not in found


def stepped_wedge():
    cluster, period = np.divmod(np.arange(24 * 5).repeat(2), 5)
    columns = {"cluster": cluster, "period": period, "treated": 1 * (period > cluster // 6)}
    return pd.DataFrame(columns | {"urban": cluster % 2, "beds": 10 + cluster, "y": period / 2})


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 8, 28])
def test_a_resampled_pilot_keeps_its_sequences_and_what_is_constant_in_a_group(planned, count):
    stepped_wedge().to_csv("pilot.csv", index=False)
    entry = TRIAL | {"formula": "y ~ treated + period + (1 | cluster)", "design": "pilot.csv"}
    make, rng = (
        designer(planned(entry).study.scenarios[0], {"cluster": count}).make,
        np.random.default_rng(0),
    )
    tables = [make(rng, {})[0].groupby("cluster") for _ in range(60)]
    for table in tables:
        assert table.treated.sum().value_counts().tolist() == [count // 4] * 4
        assert table.urban.first().sum() == count // 2
    assert len({beds for table in tables for beds in table.beds.first()}) >= 22


@pytest.mark.slow
def test_resampled_rows_keep_their_arms_or_the_strata_that_are_named(planned):
    stepped_wedge().to_csv("pilot.csv", index=False)
    entry = TRIAL | {"formula": "y ~ urban", "design": "pilot.csv"}
    for change, column, counts in (
        ({}, "urban", [10] * 2),
        ({"strata": "period"}, "period", [4] * 5),
    ):
        make, rng = (
            designer(planned(entry | change).study.scenarios[0], {"rows": 20}).make,
            np.random.default_rng(0),
        )
        assert all(make(rng, {})[0][column].value_counts().tolist() == counts for _ in range(20))
    entry |= {"formula": "y ~ (1 | cluster)", "strata": ["period"], "grid": {"cluster": [4]}}
    with pytest.raises(ValueError, match="strata cannot be used: 'period' varies within a cluster"):
        try_scenarios(planned(entry), ())


def test_the_blocks_of_a_release_open_whole():
    links = {}
    for name in ("data", "fits"):
        with h5py.File(path := str(ROOT / f"tests/fixtures/format3/scenario-{name}.h5")) as file:
            links[name] = InputFile(path, Recipe.from_text(file.attrs["recipe"]).link.digest)
    then = pd.read_csv(ROOT / "tests/fixtures/format3/scenario-replicates.csv")
    then["message"] = ""
    (now,) = by_term([read_block(links["fits"])], {"clinics": 10}, "auto")
    pd.testing.assert_frame_equal(now, then, check_dtype=False, rtol=1e-7)
    for number, (design, y, _, truth) in read_replicates(links["data"]):
        rows = then[then.replicate == number]
        assert truth == dict(zip(rows.term, rows.truth, strict=True))
        post = fisher.fit_formula("y ~ arm + (1 | clinic)", design.assign(y=y))
        assert (np.abs(post.mean - rows.estimate) < 0.2 * post.sd).all()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["format1/fit", "format2/kind-gaussian", "format2/kind-cloglog"])
def test_a_saved_truth_must_be_of_the_scenarios_family_and_link(planned, file):
    post = fisher.load(path := str(ROOT / f"tests/fixtures/{file}.h5"))
    record = post.parts.record
    entry = TRIAL | {"truth": path, "family": record.family, "link": record.link}
    truth = planned(entry).study.scenarios[0].truth
    assert truth == pytest.approx(dict(zip(post.terms, post.mean, strict=True)))
    with pytest.raises(ValueError, match=f"truth is a fit with the family {record.family}.*probit"):
        planned(entry | {"family": "binomial", "link": "probit"})


@pytest.mark.slow
def test_calibration_passes_auto_and_fails_laplace(planned):
    entry = CALIBRATION[0] | {"design": f"{ROOT}/config/designs.py:small_groups", "replicates": 300}
    table = results_of(planned(entry)).calibration
    assert table.groupby("method")["uniform"].all().to_dict() == {"auto": True, "laplace": False}


@pytest.mark.slow
def test_a_report_of_scenarios_loads_no_plotting_library():
    code = "import sys, fisher.study.summaries.report; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_calibration_fits_the_basis_that_drew_the_curve(planned):
    entry = TRIAL | {"formula": "y ~ s(x)", "design": "mine.py:spread", "truth": "prior"}
    study = planned(entry | {"methods": ["fisher"]}).study
    generate = Generator(scenario := study.scenarios[0], {}, study.seed)
    analyse, grown = BuiltIn(scenario.methods[0], generate), 0
    for replicate in map(generate, range(12)):
        grown += bool(analyse.model(replicate).reshaped().record.coding.latent[0].growth)
        assert not analyse(replicate, 0, {}).fit().record.coding.latent[0].growth
    assert grown


def test_every_family_and_kind_of_term_is_calibrated():
    families = {entry.get("family", "binomial") for entry in CALIBRATION}
    assert {each for each in families if "=" not in each} == set(EVERY_FAMILY)
    assert set(KINDS) <= set(
        re.findall(r"(\w+)\(", " ".join(each["formula"] for each in CALIBRATION))
    )
    assert {entry["truth"] for entry in CALIBRATION} == {"prior"}


@pytest.mark.slow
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
        ({"level": 95}, "level must be a number between 0 and 1"),
        ({"decisions": {"w": "arm > 0"}}, "decisions.w cannot be read: .*no probability"),
        ({"decisions": {"w": "P(arm > 0)"}}, "decisions.w cannot be read: .*with a threshold"),
        ({"decisions": {"w": "P(arm) > 0.9"}}, "decisions.w cannot be read: .*must compare"),
        ({"decisions": {"w": "P(arm > 0) > 97.5"}}, "decisions.w cannot be read: .*from 0 to 1"),
        ({"decisions": {"w": "P(arm > 0 > 0.9"}}, "decisions.w cannot be read: the brackets"),
        ({"decisions": {"w": "P(harm > 0) > 0.9"}}, "decisions.w cannot be used: .*`arm`"),
        ({"decisions": {"w": "any(g)"}}, "decisions.w cannot be used: .*no factor of the model"),
        ({"decisions": {"w": "P(arm > 0) > [0.9, 0.8]"}}, "decisions.w lists 2 .* no looks"),
        ({"looks": {"at": [0.5], "stop": ["w"]}}, "looks.stop names 'w'"),
        ({"looks": {"at": [0.6, 0.5]}}, "looks.at must rise"),
        ({"looks": {"at": [50]}}, r"looks.at\[0\] must be a share"),
        ({"looks": {"at": [0.5], "by": "site"}}, "looks.by cannot be used: .*no column 'site'"),
        ({"looks": {"at": [0.5], "by": "events"}}, "looks.by cannot be used: .*Surv"),
        (
            {
                "looks": {"at": [0.5], "stop": "w"},
                "decisions": {"w": "any(arm)"},
                "design": "mine.py:by_arm",
            },
            "looks cannot be used: .*order",
        ),
        ({"adapt": "mine.py:misspelt"}, r"adapt cannot be used: .*\(rng, table, fit\)"),
        ({"size": {"key": "n", "term": "arm"}}, "size.key is 'n', which is no key of the grid"),
        ({"size": {"key": "n"}, "grid": {"n": [8, 80]}}, "size must have either a decision"),
        ({"size": {"key": "n", "term": "x"}, "grid": {"n": [8, 80]}}, "size.term cannot be used"),
        ({"strata": ["arm"]}, "strata is for pilot data"),
        ({"design": "mine.R:make"}, "design is in R"),
        ({"methods": [{"label": "a", "formula": "y ~ z"}]}, r"methods\[0\] cannot be used: .*'z'"),
        ({"priors": {"harm": "normal(0, 1)"}}, "formula cannot be used: a prior is given"),
        (
            {"design": "mine.py:own_noise", "truth": {"arm": "normal(0, 1)"}},
            "truth cannot be used: .*value drawn for 'arm'",
        ),
    ],
)
def test_a_bad_scenario_is_refused_by_its_key(planned, change, message):
    with pytest.raises(ValueError, match=rf"config key scenarios\[0\]\.{message}"):
        try_scenarios(planned(TRIAL | change), ())


@pytest.mark.slow
def test_each_response_of_a_trial_has_its_own_family(planned):
    truth = {"u_Intercept": 0, "u_arm": 3, "u_sigma": 1, "v_Intercept": 0, "v_u": 0.5}
    entry = TRIAL | {"formula": "u ~ arm; v ~ u", "family": {"u": "gaussian", "v": "poisson"}}
    results = results_of(planned(entry | {"truth": truth, "grid": {"n": [200]}, "replicates": 2}))
    found = results.replicates
    assert set(found["term"]) == set(truth)
    assert ((found["estimate"] - found["truth"]).abs() < 5 * found["posterior_sd"]).all()
    assert not [text for text in cautions.warnings_about(results) if "link" in text]

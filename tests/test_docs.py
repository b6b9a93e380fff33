"""The docs' snippets run, their links lead somewhere, and they list exactly the public names."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import yaml
from workflow.running import ACCURACY, ROOT, Workflow

import fisher
from fisher.methods.registry import METHODS, default_options, find_method
from fisher.study.jobs import importance_reference
from fisher.study.summaries.mean_errors import ACCURACY_COLUMNS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def text_of(name):
    return (ROOT / "docs" / name).read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or blocks(page, "sh")],
    ids=lambda page: page.name,
)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    """Blocks marked bash install, submit or take minutes: the workflow's tests cover those."""
    shutil.copytree(ROOT / "config", tmp_path / "config")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for script in blocks(page, "sh"):
        script = re.sub(
            "^snakemake ", "fisher-vi study ", script.replace("uv run ", ""), flags=re.M
        )
        done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    namespace = {"__name__": "docs"}
    monkeypatch.setenv("COLUMNS", "80")
    for snippet in blocks(page, "python"):
        exec(snippet, namespace)
        # Pandas ends a table so if it has hidden a part, such as the interval.
        assert " columns]" not in capsys.readouterr().out, snippet


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", file.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


def test_the_readme_lists_every_page():
    """Those tables are the site's menu."""
    tables = PAGES[0].read_text().partition("\n## Docs\n")[2]
    assert set(re.findall(r"\(docs/(.+?)\)", tables)) == {page.name for page in PAGES[1:]}


def test_the_citation_names_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == fisher.__version__


@pytest.mark.slow
def test_the_example_of_a_researchers_method_enters_the_study(tmp_path):
    page = ROOT / "docs" / "extending.md"
    workflow = Workflow(tmp_path)
    config = yaml.safe_load(blocks(page, "yaml")[0])
    workflow.configure(**config)
    (tmp_path / "newton.py").write_text(blocks(page, "python")[0])
    workflow.run(ACCURACY)
    table = pd.read_csv(tmp_path / ACCURACY).query("reference == 'importance'").set_index("method")
    assert table["not_converged"].sum() == 0
    errors = table["mean_error"]
    assert errors["Newton"] == pytest.approx(errors["laplace"], rel=1e-5)
    assert errors["taylor_half"] < errors["Newton"] / 5


@pytest.mark.slow
def test_the_pilot_leads_to_a_sample_size(tmp_path):
    page = ROOT / "docs" / "sample-size.md"
    (scenario,) = yaml.safe_load(blocks(page, "yaml")[0])["scenarios"]
    shutil.copytree(ROOT / "config", tmp_path / "config")
    fisher.fit_formula(scenario["formula"], tmp_path / scenario["design"]).save(tmp_path / "fit.h5")
    (tmp_path / "pilot").mkdir()
    (tmp_path / "fit.h5").rename(tmp_path / "pilot" / "fit.h5")
    workflow, table = Workflow(tmp_path), "results/scenarios/dose/decisions.csv"
    # With the later step's keys, and without the search's many jobs.
    scenario |= yaml.safe_load(blocks(page, "yaml")[1]) | {"replicates": 30}
    scenario["grid"]["rows"], _ = [400], scenario.pop("size")
    workflow.configure(replicates=0, scenarios=[scenario])
    workflow.run(table)
    null, power, assurance = pd.read_csv(tmp_path / table).query("decision == 'win'").rate
    assert null < 0.2 < 0.5 < min(power, assurance)
    protocol = workflow.read("results/scenarios/dose/protocol.md").decode()
    assert "0.9974 at look 1 and 0.976 at the final analysis" in protocol


def test_the_public_names_are_those_listed():
    listed = set(re.findall(r"^\| `(fisher\.[\w.]+)", text_of("api.md"), re.M))
    modules = "fisher", "fisher.families", "fisher.sklearn", "fisher.tables"
    exported = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert listed == exported
    assert all(getattr(fisher, name) for name in fisher.__all__)


def test_the_options_and_columns_are_those_listed():
    section = text_of("methods.md").partition("## Options")[2].partition("\n## ")[0]
    listed = {}
    for names, options in re.findall(r"^\| (`.+?) \| (.+) \|$", section, re.M):
        defaults = {name: eval(value) for name, value in re.findall(r"`(\w+)=([^`]+)`", options)}
        listed |= dict.fromkeys(re.findall(r"`(\w+)`", names), defaults)
    functions = {name: find_method(name) for name in METHODS} | {
        "importance": importance_reference.fit
    }
    assert listed == {name: default_options(function) for name, function in functions.items()}
    assert set(ACCURACY_COLUMNS) <= set(re.findall(r"`(\w+)`", text_of("file-format.md")))


@pytest.mark.slow
def test_a_fit_loads_no_pandas_plotting_or_snakemake():
    program = "import sys, fisher; fisher.fit([[1.0]], [1]).diagnose(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "numba" in loaded
    assert not loaded & {"pandas", "matplotlib", "seaborn", "snakemake", "h5py"}

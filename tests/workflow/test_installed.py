"""Outside the checkout: from a wheel, from a git URL, and in environments of the pins alone."""

import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pandas as pd
import pytest
import yaml
from running import ACCURACY, ROOT, Workflow, copy_project

ENVIRONMENTS = sorted((ROOT / "envs").glob("*.yaml"))
needs_uv = pytest.mark.skipif(not shutil.which("uv"), reason="uv is not on the PATH")
PINNED = """

def pinned(environment):
    def python(wildcards):
        file = environment(wildcards) if callable(environment) else environment
        return str(Path({!r}, Path(file).name, "bin", "python"))

    return python
"""


def uv(*arguments):
    subprocess.run(["uv", "--quiet", *map(str, arguments)], check=True)


def pins(file):
    return yaml.safe_load(file.read_text())["dependencies"][-1]["pip"]


@pytest.mark.parametrize("file", ENVIRONMENTS, ids=lambda file: file.stem)
def test_the_pins_are_the_locks(file):
    lock = tomllib.loads((ROOT / "uv.lock").read_text())["package"]
    assert set(pins(file)) <= {f"{package['name']}=={package.get('version')}" for package in lock}
    assert file.read_text() == runpy.run_path(ROOT / "envs" / "pin.py")["environment"](file.stem)


@needs_uv
def test_the_declared_lower_bounds_can_be_installed_together(tmp_path):
    project, lowest = ROOT / "pyproject.toml", tmp_path / "lowest.txt"
    declared = tomllib.loads(project.read_text())["project"]["dependencies"]
    lowest.write_text("\n".join(each.replace(">=", "==") for each in declared))
    uv("pip", "compile", "--python-version", "3.11", "--no-config", lowest)


@needs_uv
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_command_runs_the_study(origin, clean_run, tmp_path):
    source = copy_project(tmp_path / "source")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        uv("build", source, "--out-dir", tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            subprocess.run(["git", *identity, *command], cwd=source, check=True)
        requirement = f"git+{source.as_uri()}"
    environment = tmp_path / "an environment"
    uv("venv", "--python", sys.executable, environment)
    uv("pip", "install", "--python", environment, "--no-deps", requirement)
    shutil.rmtree(source)
    # The dependencies are borrowed. The checkout is not, as .pth files there are not followed.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    workflow = Workflow(tmp_path / "empty")
    workflow.launcher = [str(environment / "bin" / "fisher-vi"), "study"]
    workflow.run(*([] if origin == "wheel" else [ACCURACY]))
    assert workflow.read() == clean_run.read()
    assert (workflow.folder / "results" / "report.html").exists() == (origin == "wheel")
    assert str(ROOT / "workflow") not in workflow.output
    shutil.copy(ROOT / "config" / "example.csv", tmp_path / "my.csv")
    fit = [workflow.launcher[0], "fit", "my.csv", "--formula", "recovered ~ age", "--format", "csv"]
    assert "\nage," in subprocess.check_output(fit, cwd=tmp_path, text=True)
    workflow.run("--dry-run", "--profile", "slurm")
    assert str(packages / "fisher" / "_workflow" / "profiles" / "slurm") in workflow.output


@needs_uv
def test_each_rule_runs_on_its_environments_pins_alone(tmp_path):
    pd.read_csv(ROOT / "config" / "example.csv").to_parquet(tmp_path / "my.parquet")
    datasets = [{"path": str(tmp_path / "my.parquet"), "formula": "recovered ~ ."}]
    methods = yaml.safe_load((ROOT / "config" / "config.yaml").read_text())["methods"]
    for file in ENVIRONMENTS:
        uv("venv", "--python", sys.executable, tmp_path / file.name)
        uv("pip", "install", "--python", tmp_path / file.name, "--no-deps", *pins(file))
    # Give each job the interpreter of the file in its conda directive, as conda would.
    project, swapped = copy_project(tmp_path / "project"), 0
    for file in project.glob("workflow/rules/*.smk"):
        text, count = re.subn(
            r"(conda:\s+(\S+).*?params:(\s+))",
            r"\1python=pinned(\2),\3",
            file.read_text(),
            flags=re.S,
        )
        if file.name == "common.smk":
            text = text.replace("$JOB_PYTHON", "{{params.python}}") + PINNED.format(str(tmp_path))
        file.write_text(text)
        swapped += count
    assert swapped == 8
    workflow = Workflow(tmp_path / "run", project, datasets=datasets, methods=methods, replicates=2)
    workflow.environment.pop("PYTHONDONTWRITEBYTECODE", None)
    workflow.run()
    assert b"Success is <code>yes</code>" in workflow.read("results/report.html")

# The checked config, and the functions through which rules read the study's plan.

import os
import runpy
import shlex
import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError

SCRIPTS = Path(workflow.basedir, "workflow", "scripts")
runpy.run_path(str(SCRIPTS / "_job.py"))

from fisher.study.planning import resources as requests
from fisher.study.planning.config import load_study
from fisher.study.planning.plan import REPORT, Plan
from fisher.study.planning.staleness import block_is_stale, summary_is_stale

# Under conda the interpreter is the rule's own. These two are not params, because then moving the
# project or its environment would run everything again.
USES_CONDA = "conda" in map(str, workflow.deployment_settings.deployment_method)
os.environ.update(JOB_PYTHON="python" if USES_CONDA else sys.executable, JOB_SCRIPTS=str(SCRIPTS))
# Snakemake pastes this path into cluster job scripts as it is, so a space in it would end them.
sys.executable = shlex.quote(sys.executable)

try:
    folders = [Path(file).parent for file in workflow.config_settings.configfiles]
    STUDY = load_study(config, [*folders, workflow.basedir])
except ValueError as error:
    raise WorkflowError(str(error)) from None
PLAN = Plan(STUDY)
LIGHT = requests.light_jobs_are_trivial(STUDY)

# Snakemake forgets parameters when .snakemake/ is deleted, and never looks inside a file. So each
# job has this folder as an input: brand new if the job's output is stale, and otherwise ancient.
CLOCK = os.path.join(".snakemake", "fisher-vi-clock")
os.makedirs(CLOCK, exist_ok=True)


wildcard_constraints:
    setting="[^/]+",
    label="[^/]+",
    block=r"\d+-\d+",


def clock(stale):
    if not stale:
        return ancient(CLOCK)
    os.utime(CLOCK)
    return CLOCK


def outputs(summary):
    return [*summary.outputs, summary.recipe.path]


class Stage:
    """The inputs, parameters and resources of a rule, from the pattern of its output."""

    def __init__(self, pattern):
        self.pattern = pattern
        self.log = pattern.replace("results/", "logs/").replace(".h5", ".log")

    def find(self, wildcards):
        path = self.pattern.format(**wildcards)
        if path not in PLAN.block_recipes:
            raise WorkflowError(f"{path} is not part of the configured study")
        return PLAN.block_recipes[path]

    def inputs(self, wildcards):
        recipe = self.find(wildcards)
        try:
            stale = block_is_stale(recipe, logger.warning)
        except ValueError as error:
            raise WorkflowError(str(error)) from None
        return [clock(stale), *(link.path for link in recipe.inputs.values())]

    def recipe(self, wildcards):
        return self.find(wildcards).text

    def request(self, wildcards):
        return requests.block_request(STUDY, self.find(wildcards))

    def megabytes(self, wildcards, attempt):
        return self.request(wildcards).on_attempt(attempt).megabytes

    def minutes(self, wildcards, attempt):
        return self.request(wildcards).on_attempt(attempt).minutes


class SummaryStage(Stage):
    def __init__(self, name):
        self.summary = PLAN.summaries[name]
        self.log = f"logs/{name}.log"

    def find(self, wildcards):
        return self.summary.recipe

    def inputs(self, wildcards):
        return [clock(summary_is_stale(self.summary)), *self.summary.inputs]

    def request(self, wildcards):
        return requests.summary_request(STUDY)

# The study of "Variational approximations using Fisher divergence".

import os

from snakemake.utils import min_version

min_version("9.27")


configfile: os.path.join(workflow.basedir, "config", "config.yaml")


include: "workflow/rules/common.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/references.smk"
include: "workflow/rules/fits.smk"
include: "workflow/rules/metrics.smk"
include: "workflow/rules/summaries.smk"


rule all:
    default_target: True
    input:
        [path for summary in PLAN.summaries.values() for path in outputs(summary)],
        list(PLAN.block_recipes),


onsuccess:
    logger.info(f"The report is {os.path.abspath(REPORT)}")

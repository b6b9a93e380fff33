"""Data sets: simulated in blocks, or read from a user's file."""

SIMULATED = Stage("results/data/{setting}/{block}.h5")
LOADED = Stage("results/data/dataset-{name}/1-1.h5")


ruleorder: load_dataset > simulate


rule simulate:
    input:
        SIMULATED.inputs,
    output:
        SIMULATED.pattern,
    log:
        SIMULATED.log,
    params:
        recipe=SIMULATED.recipe,
    localrule: LIGHT
    resources:
        mem_mb=SIMULATED.megabytes,
        runtime=SIMULATED.minutes,
    conda:
        "../../envs/numerics.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/simulate.py {params.recipe:q} 2>&1 | tee {log:q} >&2"


rule load_dataset:
    input:
        LOADED.inputs,
    output:
        LOADED.pattern,
    log:
        LOADED.log,
    params:
        recipe=LOADED.recipe,
    localrule: LIGHT
    resources:
        mem_mb=LOADED.megabytes,
        runtime=LOADED.minutes,
    conda:
        "../../envs/own-data.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/load_dataset.py {params.recipe:q} 2>&1 | tee {log:q} >&2"

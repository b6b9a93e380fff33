# Data sets: simulated in blocks, or read from a user's file.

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
    localrule: LIGHT
    conda:
        "../../envs/numerics.yaml"
    resources:
        mem_mb=SIMULATED.megabytes,
        runtime=SIMULATED.minutes,
    params:
        recipe=SIMULATED.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/simulate.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'


rule load_dataset:
    input:
        LOADED.inputs,
    output:
        LOADED.pattern,
    log:
        LOADED.log,
    localrule: LIGHT
    conda:
        "../../envs/own-data.yaml"
    resources:
        mem_mb=LOADED.megabytes,
        runtime=LOADED.minutes,
    params:
        recipe=LOADED.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/load_dataset.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'

# Data sets: simulated in blocks, or read from a user's file.

SIMULATED = Stage("data/{setting}/{block}.h5")
LOADED = Stage("data/dataset-{name}/1-1.h5")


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
        SIMULATED.environment
    resources:
        mem_mb=SIMULATED.megabytes,
        runtime=SIMULATED.minutes,
    params:
        order=SIMULATED.order,
    shell:
        command("simulate.py")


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
        order=LOADED.order,
    shell:
        command("load_dataset.py")

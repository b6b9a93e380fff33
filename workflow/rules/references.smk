"""The two references. They take longest, so they start first."""

CHAINS = Stage("results/references/{setting}/mcmc/{block}.h5")
IMPORTANCE = Stage("results/references/{setting}/importance/{block}.h5")


rule chains:
    input:
        CHAINS.inputs,
    output:
        CHAINS.pattern,
    log:
        CHAINS.log,
    params:
        recipe=CHAINS.recipe,
    priority: 1
    resources:
        mem_mb=CHAINS.megabytes,
        runtime=CHAINS.minutes,
    conda:
        "../../envs/numerics.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/fit.py {params.recipe:q} 2>&1 | tee {log:q} >&2"


rule importance:
    input:
        IMPORTANCE.inputs,
    output:
        IMPORTANCE.pattern,
    log:
        IMPORTANCE.log,
    params:
        recipe=IMPORTANCE.recipe,
    priority: 1
    resources:
        mem_mb=IMPORTANCE.megabytes,
        runtime=IMPORTANCE.minutes,
    conda:
        "../../envs/numerics.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/fit.py {params.recipe:q} 2>&1 | tee {log:q} >&2"

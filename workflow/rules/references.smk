# The two references. They take longest, so they start first.

CHAINS = Stage("results/references/{setting}/mcmc/{block}.h5")
IMPORTANCE = Stage("results/references/{setting}/importance/{block}.h5")


rule chains:
    input:
        CHAINS.inputs,
    output:
        CHAINS.pattern,
    log:
        CHAINS.log,
    priority: 1
    conda:
        "../../envs/numerics.yaml"
    resources:
        mem_mb=CHAINS.megabytes,
        runtime=CHAINS.minutes,
    params:
        recipe=CHAINS.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/fit.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'


rule importance:
    input:
        IMPORTANCE.inputs,
    output:
        IMPORTANCE.pattern,
    log:
        IMPORTANCE.log,
    priority: 1
    conda:
        "../../envs/numerics.yaml"
    resources:
        mem_mb=IMPORTANCE.megabytes,
        runtime=IMPORTANCE.minutes,
    params:
        recipe=IMPORTANCE.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/fit.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'

# One method's errors on one block, against both references.

METRICS = Stage("results/metrics/{setting}/{label}/{block}.h5")


rule metrics:
    input:
        METRICS.inputs,
    output:
        METRICS.pattern,
    log:
        METRICS.log,
    localrule: LIGHT
    conda:
        "../../envs/numerics.yaml"
    resources:
        mem_mb=METRICS.megabytes,
        runtime=METRICS.minutes,
    params:
        recipe=METRICS.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/metrics.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'

"""One method's errors on one block, against both references."""

METRICS = Stage("results/metrics/{setting}/{label}/{block}.h5")


rule metrics:
    input:
        METRICS.inputs,
    output:
        METRICS.pattern,
    log:
        METRICS.log,
    params:
        recipe=METRICS.recipe,
    localrule: LIGHT
    resources:
        mem_mb=METRICS.megabytes,
        runtime=METRICS.minutes,
    conda:
        "../../envs/numerics.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/metrics.py {params.recipe:q} 2>&1 | tee {log:q} >&2"

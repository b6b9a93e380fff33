# One method's errors on one block, against each reference.

METRICS = Stage("metrics/{setting}/{label}/{block}.h5")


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
        order=METRICS.order,
    shell:
        command("metrics.py")

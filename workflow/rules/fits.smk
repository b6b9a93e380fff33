# One method on one block.

FITS = Stage("results/fits/{setting}/{label}/{block}.h5")


rule fits:
    input:
        FITS.inputs,
    output:
        FITS.pattern,
    log:
        FITS.log,
    conda:
        "../../envs/numerics.yaml"
    resources:
        mem_mb=FITS.megabytes,
        runtime=FITS.minutes,
    params:
        recipe=FITS.recipe,
    shell:
        '"$JOB_PYTHON" "$JOB_SCRIPTS/fit.py" {params.recipe:q} 2>&1 | tee {log:q} >&2'

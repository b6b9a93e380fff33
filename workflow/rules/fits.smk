"""One method on one block."""

FITS = Stage("results/fits/{setting}/{label}/{block}.h5")


rule fits:
    input:
        FITS.inputs,
    output:
        FITS.pattern,
    log:
        FITS.log,
    params:
        recipe=FITS.recipe,
    resources:
        mem_mb=FITS.megabytes,
        runtime=FITS.minutes,
    conda:
        "../../envs/numerics.yaml"
    shell:
        "{PYTHON:q} {SCRIPTS:q}/fit.py {params.recipe:q} 2>&1 | tee {log:q} >&2"

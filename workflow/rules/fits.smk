# One method on one block.

FITS = Stage("fits/{setting}/{label}/{block}.h5")


rule fits:
    input:
        FITS.inputs,
    output:
        FITS.pattern,
    log:
        FITS.log,
    conda:
        FITS.environment
    resources:
        mem_mb=FITS.megabytes,
        runtime=FITS.minutes,
    params:
        order=FITS.order,
    shell:
        command("fit.py")

# The references. They take longest, so they start first.

CHAINS = Stage("references/{setting}/mcmc/{block}.h5")
IMPORTANCE = Stage("references/{setting}/importance/{block}.h5")
HMC = Stage("references/{setting}/hmc/{block}.h5")


rule chains:
    input:
        CHAINS.inputs,
    output:
        CHAINS.pattern,
    log:
        CHAINS.log,
    priority: 1
    conda:
        CHAINS.environment
    resources:
        mem_mb=CHAINS.megabytes,
        runtime=CHAINS.minutes,
    params:
        order=CHAINS.order,
    shell:
        command("fit.py")


rule importance:
    input:
        IMPORTANCE.inputs,
    output:
        IMPORTANCE.pattern,
    log:
        IMPORTANCE.log,
    priority: 1
    conda:
        IMPORTANCE.environment
    resources:
        mem_mb=IMPORTANCE.megabytes,
        runtime=IMPORTANCE.minutes,
    params:
        order=IMPORTANCE.order,
    shell:
        command("fit.py")


rule hmc:
    input:
        HMC.inputs,
    output:
        HMC.pattern,
    log:
        HMC.log,
    priority: 1
    conda:
        HMC.environment
    resources:
        mem_mb=HMC.megabytes,
        runtime=HMC.minutes,
    params:
        order=HMC.order,
    shell:
        command("fit.py")

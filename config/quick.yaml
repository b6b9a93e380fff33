# A small study with every method: snakemake --cores all --configfile config/quick.yaml
replicates: 8
sample_sizes: [200]
options:
  mcmc: {iterations: 20000}

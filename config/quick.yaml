# A small study with the default methods and auto: snakemake --cores all --configfile config/quick.yaml
replicates: 8
sample_sizes: [200]
methods:
  [fisher_taylor, jj, dsvi, fisher, fisher_direct, laplace, ep, fisher_refined,
   fisher_corrected, score_based, auto]
options:
  mcmc: {iterations: 20000}

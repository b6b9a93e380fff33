# Beyond the paper: when does a Fisher divergence give better moments than KL, and when is more
# than a normal needed? snakemake --cores all --configfile config/beyond.yaml
replicates: 20
models: [logistic, probit, poisson]
dimensions: [5, 20, 50]
sample_sizes: [100, 500]
designs: [isotropic]

methods: [fisher, fisher_direct, score_based, laplace, fisher_corrected, auto]
references: [importance, hmc]

options:
  # Far more precise than hmc where it works. Where it does not, more draws are no help.
  importance: {tolerance: 0.0003, max_draws: 131072}
  # A search that takes longer is running away from the posterior.
  fisher_direct: {max_iterations: 100}

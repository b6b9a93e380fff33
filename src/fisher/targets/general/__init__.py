"""Any model: several predictors, any priors, and latent terms with any sparse precision."""

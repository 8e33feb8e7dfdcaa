"""Whether a model fits: posterior predictive checks, cross-validation and marginal likelihoods."""

"""The mode of the posterior, or of the likelihood, by EM."""

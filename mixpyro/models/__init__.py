"""The statistical models: families, covariance structures, priors and NumPyro programs."""

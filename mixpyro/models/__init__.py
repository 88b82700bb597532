"""What is assumed: families, covariance structures, priors and NumPyro programs."""

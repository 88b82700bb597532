"""EM, variational and Gibbs updates of Gaussian components."""

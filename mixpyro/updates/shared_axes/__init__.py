"""EM, variational and Gibbs updates of components that share their axes."""

"""The EM backend, which finds a mode of the posterior or of the likelihood."""

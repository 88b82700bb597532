"""EM and variational updates of multiple-scale components."""

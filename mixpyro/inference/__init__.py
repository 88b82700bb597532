"""The inference backends, one to a package, and the starting partitions that they share."""

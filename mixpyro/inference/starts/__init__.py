"""First partitions of the rows, from which the backends climb or sample."""

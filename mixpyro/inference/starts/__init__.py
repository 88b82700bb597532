"""Starting partitions of the rows, from which the backends optimise or sample."""

"""JAX routines for the samplers, written so that XLA fuses them. Importing one loads JAX.

A loop that calls no library becomes one kernel. One call of LAPACK, a sort or JAX's ``gammaln``
brings back the dispatch of each kernel in it, which is much of a small table's sweep. Compilation
takes about as long for each distinct kernel, whatever its size, so a second copy of an update costs
more than a branch in the first.
"""

"""JAX routines for the samplers, written so that XLA fuses them. Importing one loads JAX."""

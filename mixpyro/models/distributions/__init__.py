"""Plain NumPyro distributions that the models are written with."""

# ArviZ leaves NumPyro to load lazily. If a submodule were imported first, it would then run twice.
import numpyro  # noqa: F401

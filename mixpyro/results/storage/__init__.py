"""Saved fits: netCDF files with ArviZ's groups beside a group of our own."""

from mixpyro.results.storage.netcdf import read, write

__all__ = ["read", "write"]

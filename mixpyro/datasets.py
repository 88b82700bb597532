"""Small public data sets, with their credits."""

from mixpyro.data.examples import credit, labels, load, names

__all__ = ["credit", "labels", "load", "names"]

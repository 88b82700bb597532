"""All calls to ArviZ, kept here to absorb the differences between its versions 0.23 and 1.x."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# With fewer draws than this, Pareto smoothing would fit its tail to fewer than five of them.
LEAST_SMOOTHED_DRAWS = 25
LARGEST_PARETO_K = 0.7


def pareto_k(log_ratios: np.ndarray) -> float:
    """Return the shape of the tail of importance ratios, of which LOO's are 1 / likelihood."""
    return _loo(-log_ratios[:, None]).pareto_k.item()


def pointwise_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log density given the others, and whether ArviZ finds it unreliable."""
    found = _loo(log_likelihood)
    left_out = found.loo_i if _is_old(_arviz()) else found.elpd_i
    return left_out.values, found.pareto_k.values > found.good_k


def _loo(log_likelihood: np.ndarray) -> Any:
    """Run ArviZ's LOO on values of shape (draw, row). The draws count as independent."""
    import xarray as xr

    # A stuck chain makes the whole tail equal, which ArviZ refuses. This breaks the ties.
    values = log_likelihood - np.linspace(0, 1e-8, len(log_likelihood))[:, None]
    group = xr.Dataset({"obs": (("chain", "draw", "row"), values[None])})
    tree = accepted(xr.DataTree.from_dict({"log_likelihood": group}))
    with _quiet_arviz() as az, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the caller reports unreliable rows
        return az.loo(tree, pointwise=True, reff=1.0)


def accepted(tree: Any) -> Any:
    """Convert an ``xarray.DataTree`` to the form that the installed ArviZ takes."""
    with _quiet_arviz() as az:
        return az.from_datatree(tree) if _is_old(az) else tree


@contextmanager
def _quiet_arviz() -> Iterator[Any]:
    """Yield ArviZ, with NumPy's warnings off, since chains that never move divide by zero."""
    with np.errstate(all="ignore"):
        yield _arviz()


@functools.cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        # Version 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        # ArviZ would leave NumPyro to load lazily, which breaks a later import of its submodules.
        import numpyro  # noqa: F401, I001
        import arviz
    return arviz


def _is_old(az: Any) -> bool:
    return az.__version__.startswith("0.")

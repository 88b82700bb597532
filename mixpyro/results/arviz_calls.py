"""All calls to ArviZ, kept here to absorb the differences between its versions 0.23 and 1.x."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

# With fewer draws than this, Pareto smoothing would fit its tail to fewer than five of them.
LEAST_SMOOTHED_DRAWS = 25
_LEAST_CHAIN_DRAWS = 8


class Mixing(NamedTuple):
    """The rank-normalised diagnostics of Vehtari et al. (2021) for one quantity."""

    r_hat: float
    ess_bulk: float
    ess_tail: float


def mixing(values: np.ndarray) -> Mixing:
    """Return the diagnostics of draws of shape (chain, draw).

    All are NaN if the draws are constant or too few to judge. A single chain is split, and its
    halves are compared.
    """
    values = np.asarray(values, dtype=float)
    if values.shape[1] < _LEAST_CHAIN_DRAWS or np.ptp(values) == 0:
        return Mixing(np.nan, np.nan, np.nan)
    if len(values) == 1:
        values = values[0, values.size % 2 :].reshape(2, -1)
    # The draws are rescaled, since ArviZ treats a range below 1e-15 as constant in any units.
    values = (values - np.median(values)) / np.ptp(values)
    with _quiet_arviz() as az:
        tails = az.ess(values, method="tail", prob=(0.05, 0.95))
        return Mixing(float(az.rhat(values)), float(az.ess(values, method="bulk")), float(tails))


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return normalised Pareto-smoothed log weights along the last axis, and each Pareto k."""
    # A stuck chain makes the whole tail equal, which ArviZ refuses. This breaks the ties.
    log_ratios = log_ratios + np.linspace(0, 1e-8, log_ratios.shape[-1])
    with _quiet_arviz() as az:
        if _is_old(az):
            return az.psislw(log_ratios)
        from arviz_stats.base import array_stats

        # This version takes log-likelihoods, which are minus the log ratios of leaving a row out.
        return array_stats.psislw(-log_ratios)


def accepted(tree: Any) -> Any:
    """Convert an ``xarray.DataTree`` to the form that the installed ArviZ takes."""
    with _quiet_arviz() as az:
        return az.from_datatree(tree) if _is_old(az) else tree


@contextmanager
def _quiet_arviz() -> Iterator[Any]:
    """Yield ArviZ, with NumPy's floating-point warnings turned off.

    Chains that never move cause a division by zero, and callers rely on the NaN that results.
    """
    with np.errstate(all="ignore"):
        yield _arviz()


@functools.cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        # Version 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def _is_old(az: Any) -> bool:
    return az.__version__.startswith("0.")

"""Whether chains agree and have run long enough."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning
from mixpyro.data.wording import printable
from mixpyro.results import arviz_calls

# The thresholds of Vehtari et al. (2021).
LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
# Chains of a usual length are this far apart only if they cannot reach each other.
_SEPARATE_MODES_R_HAT = 1.2
# Axes and their scales are left out: the data do not fix them in a round cluster, and the
# covariances show any disagreement that matters.
_WATCHED = ("lp", "k", "weights", "noise_weight", "means", "covariances", "tail_weights")


def mixing_table(quantities: Mapping[str, np.ndarray], columns: Sequence[str]) -> pd.DataFrame:
    """R-hat and effective sample sizes of each quantity that varies, from relabelled draws."""
    rows = {
        label: arviz_calls.mixing(values)
        for label, values in _scalars(quantities, [printable(name) for name in columns])
        if np.isfinite(values).all() and np.ptp(values) > 0
    }
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=arviz_calls.Mixing._fields)


def mixing_warnings(table: pd.DataFrame, chains: int) -> tuple[ConvergenceWarning, ...]:
    if table.empty or table["r_hat"].isna().all():
        return (
            ConvergenceWarning("The chains are too short to judge, or never moved. Raise draws."),
        )
    found = []
    worst, r_hat = table["r_hat"].idxmax(), table["r_hat"].max()
    who = "The chains" if chains > 1 else "The two halves of the chain"
    if r_hat > _SEPARATE_MODES_R_HAT:
        found.append(
            f"{who} disagree even after relabelling (R-hat {r_hat:.3g} for {worst}), so they "
            "may be in different modes, and averages over them describe neither. Raise draws if "
            "they are few. Otherwise try a smaller k or a simpler structure."
        )
    elif r_hat >= LARGEST_R_HAT:
        found.append(
            f"{who} do not quite agree: R-hat is {r_hat:.3f} for {worst}, and should be under "
            f"{LARGEST_R_HAT}. Raise draws and warmup."
        )
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if r_hat <= _SEPARATE_MODES_R_HAT and sizes.min() < LEAST_ESS_PER_CHAIN * chains:
        found.append(
            f"The draws of {sizes.idxmin()} are worth only {sizes.min():.0f} independent ones, "
            f"and reliable summaries need {LEAST_ESS_PER_CHAIN * chains}. Raise draws."
        )
    return tuple(map(ConvergenceWarning, found))


def _scalars(
    quantities: Mapping[str, np.ndarray], columns: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    for name in filter(quantities.__contains__, _WATCHED):
        for index in np.ndindex(quantities[name].shape[2:]):
            if name == "covariances" and index[1] > index[2]:
                continue
            by_column = name in ("means", "covariances")
            places = [columns[at] if by_column and axis else at for axis, at in enumerate(index)]
            label = f"{name}[{', '.join(map(str, places))}]" if index else name
            yield label, quantities[name][(..., *index)]

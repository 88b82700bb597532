"""Checks of whether chains agree and have run long enough."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning
from mixpyro.data.wording import printable
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameter
from mixpyro.results.layout import layout
from mixpyro.results.mixing import Mixing, mixing

# These are the thresholds of Vehtari et al. (2021).
LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
# Chains of a usual length are this far apart only if they cannot reach each other.
_SEPARATE_MODES_R_HAT = 1.2
# Under a sparse prior the weights of empty components swamp lp, so the likelihood is watched too.
_LABEL_FREE = ("lp", "total_log_likelihood", "k", "k_occupied")
_FOR_TWO_MODES = "Raise draws if they are few. Otherwise try a smaller k or a simpler structure."


def mixing_table(
    quantities: Mapping[str, np.ndarray], family: Family | None = None, table: Any = None
) -> pd.DataFrame:
    """Tabulate R-hat and the effective sample sizes of what varies among the relabelled draws."""
    rows = {
        label: mixing(values)
        for label, values in _scalars(quantities, *(layout(family, table) if family else ({}, {})))
        if np.isfinite(values).all() and np.ptp(values) > 0
    }
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=Mixing._fields)


def mixing_warnings(
    table: pd.DataFrame, chains: int, advice: str | None = None, target_ess: int | None = None
) -> tuple[ConvergenceWarning, ...]:
    """Warn of chains that disagree or are too short. ``advice`` replaces the usual remedies."""
    if table.empty or table["r_hat"].isna().all():
        return (
            ConvergenceWarning(
                "The chains are too short to judge, or never moved. Raise draws.", code="not_mixed"
            ),
        )
    found = []
    worst, r_hat = table["r_hat"].idxmax(), table["r_hat"].max()
    who = "The chains" if chains > 1 else "The two halves of the chain"
    if r_hat > _SEPARATE_MODES_R_HAT:
        found.append(
            f"{who} disagree even after relabelling (R-hat {r_hat:.3g} for {worst}), so they "
            "may be in different modes, and averages over them describe neither. "
            + (advice or _FOR_TWO_MODES)
        )
    elif r_hat >= LARGEST_R_HAT:
        found.append(
            f"{who} do not quite agree: R-hat is {r_hat:.3f} for {worst}, and should be under "
            f"{LARGEST_R_HAT}. {advice or 'Raise draws and warmup.'}"
        )
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    least = least_ess(chains, target_ess)
    if r_hat <= _SEPARATE_MODES_R_HAT and sizes.min() < least:
        need = "target_ess asks for" if least == target_ess else "reliable summaries need"
        found.append(
            f"The draws of {sizes.idxmin()} are worth only {sizes.min():.0f} independent ones, "
            f"and {need} {least}. {advice or 'Raise draws.'}"
        )
    return tuple(ConvergenceWarning(message, code="not_mixed") for message in found)


def could_mix(table: pd.DataFrame) -> bool:
    """Return whether chains of a usual length move, and are near enough to agree in the end."""
    return bool(table["r_hat"].max() <= _SEPARATE_MODES_R_HAT)


def least_ess(chains: int, target_ess: int | None) -> int:
    """Return the effective draws that these chains need. A user's target can only raise it."""
    return max(LEAST_ESS_PER_CHAIN * chains, target_ess or 0)


def _scalars(
    quantities: Mapping[str, np.ndarray], parameters: Mapping, labels: Mapping
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the label and the draws, (chain, draw), of each monitored scalar."""
    watched = dict.fromkeys((*_LABEL_FREE, "weights", "noise_weight"), Parameter())
    watched |= parameters
    for name, declared in watched.items():
        if name not in quantities or not declared.monitored:
            continue
        for index in np.ndindex(quantities[name].shape[2:]):
            if declared.symmetric and index[1] > index[2]:
                continue
            dims = zip(("component", *declared.dims), index, strict=False)
            places = [printable(labels[dim][at]) if dim in labels else str(at) for dim, at in dims]
            yield f"{name}[{', '.join(places)}]" if index else name, quantities[name][(..., *index)]

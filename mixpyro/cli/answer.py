"""A fit as the object that ``mixpyro fit --json`` prints."""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro._names import MODELS
from mixpyro.api.groups import Groups
from mixpyro.api.result import Fit
from mixpyro.cli.source import Source
from mixpyro.results.adequacy import model_cautions


def as_json(
    result: Fit, source: Source, groups: Groups, studies: dict[str, pd.DataFrame]
) -> dict[str, Any]:
    found: dict[str, Any] = {
        "model": next(name for name, kind in MODELS.items() if kind == type(result.model).__name__),
        "method": result.method,
        "seed": result.seed,
        "n_rows": result.n_rows,
        "n_dropped": int(np.count_nonzero(~source.is_used)),
        "columns": result.columns,
        "k": result.k,
        "structure": result.structure,
        "converged": bool(result.converged),
        "log_likelihood": float(result.log_likelihood),
        "noise_weight": result.noise_weight,
        "limits": result.limits,
    }
    found |= {name: values.tolist() for name, values in result.parameters.items()}
    found |= _profile(result)
    if hasattr(result, "k_posterior"):
        found["k_posterior"] = {str(k): float(share) for k, share in result.k_posterior.items()}
        occupied = result.k_occupied_posterior.items()  # type: ignore[attr-defined]
        found["k_occupied_posterior"] = {str(k): float(share) for k, share in occupied}
    if (table := result.record.table).has_design:
        found |= {"n_effective": table.total, "n_subjects": table.n_subjects or None}
    if hasattr(result, "classes"):
        found["classes"] = result.classes.tolist()
    found["groups"] = {"components": groups.components, "plausible": list(groups.plausible)}
    if result.record.is_bootstrap:
        found["intervals"] = result.parameter_summary().reset_index().to_dict("records")
    found |= {name: study.to_dict("records") for name, study in studies.items()}
    found["selection"] = _records(result.selection)
    found["warnings"] = [str(warning) for warning in result.record.warnings]
    return found | {"cautions": model_cautions(result.record)}


def _profile(result: Fit) -> dict[str, Any]:
    table = result.classification_table()
    found = {
        "entropy": table.attrs["entropy"],
        "classification": _records(
            table.set_axis(range(table.shape[1]), axis=1).iloc[:, :-2], "split"
        )["data"],
    }
    if result.record.table.coding is not None:
        found["kinds"] = result.kinds
    if hasattr(result, "item_probabilities"):
        found["categories"] = result.item_probabilities.columns.tolist()
    if hasattr(result, "coefficients"):
        found["coefficients"] = result.coefficients.to_dict("list")
    return found


def _records(table: pd.DataFrame, orient: Any = "records") -> Any:
    """JSON has no NaN, so a figure that does not exist is null."""
    table = table.replace([np.inf, -np.inf], np.nan)
    return table.astype(object).where(table.notna(), None).to_dict(orient)

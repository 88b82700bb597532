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
    # JSON has no NaN, so a score that does not exist is null.
    selection = result.selection.replace([np.inf, -np.inf], np.nan)
    found["selection"] = selection.astype(object).where(selection.notna(), None).to_dict("records")
    found["warnings"] = [str(warning) for warning in result.record.warnings]
    return found | {"cautions": model_cautions(result.record)}

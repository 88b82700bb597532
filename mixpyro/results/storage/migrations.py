"""The migration of earlier files to the current format, one version at a time.

Each step spells out what its format meant, and takes nothing from code that may change.
"""

from dataclasses import replace
from typing import Any

import numpy as np

Contents = dict[str, Any]

_FORMAT_1_MOVES = ("split_combine", "birth_death", "guided", "near")
_FORMAT_1_RATES = {"paper": (1.0, 1.0, 0.0, 0.0), "auto": (1.0, 2.0, 0.5, 1.0)}


def migrated(contents: Contents, version: int) -> Contents:
    for step in _STEPS[version - 1 :]:
        contents = step(contents)
    return contents


def _from_format_1(contents: Contents) -> Contents:
    """Name each move's tally and rate. Format 1 had tallies by position, and a schedule's name."""
    if "chain0_tally" not in contents["details"]:
        return contents
    details = dict(contents["details"])
    tallies = {key: details.pop(key) for key in contents["details"] if key.endswith("_tally")}
    if "split_tried" in contents["sample_stats"]:  # at a fixed K there were no moves
        rates = _FORMAT_1_RATES[contents["settings"]["moves"]]
        for row, (move, rate) in enumerate(zip(_FORMAT_1_MOVES, rates, strict=True)):
            details[f"schedule_{move}"] = np.array(rate)
            details |= {f"{key}_{move}": tally[row] for key, tally in tallies.items()}
    return contents | {"details": details}


def _from_format_2(contents: Contents) -> Contents:
    """Give the fields that a file may lack the values that stand for none, or that it implies."""
    contents.setdefault("membership_draws", {})
    data = contents["data"] = {"classes": (), "known": None, "reading": None} | contents["data"]
    if "chain0_sweeps" in contents["details"]:
        contents["settings"].setdefault("init", None)
    if summaries := data.get("summaries"):
        for one in filter(None, (summaries, summaries.get("labelled"))):
            one.update(counted=one["rows"], is_weighted=one["total"] != one["rows"])
    return _with_codes(_with_size_shape(_with_widths(contents)))


def _with_widths(contents: Contents) -> Contents:
    """Give a chain that holds no widths its column's resolution in every cell."""
    details = contents["details"]
    if "chain0_sweeps" not in details or "rounding_widths" in details:
        return contents
    widths = contents["hyperparameters"]["resolution"][:, None]
    steps = {"rounding_edges": widths[:, :0], "rounding_widths": widths}
    return contents | {"details": details | steps}


def _with_size_shape(contents: Contents) -> Contents:
    """Give a hierarchical prior that lacks it the gamma shape that its size factors had."""
    model, values, structure = (contents[key] for key in ("model", "hyperparameters", "structure"))
    prior, d = type(model.prior).__name__, len(values["resolution"])
    if "size_shape" in values:
        return contents
    if prior == "HierarchicalGamma":
        shape = (3 + d / 4) * d / 2
    elif prior == "Hierarchical" and structure.startswith("V"):
        shape = (3 + (d - 1) * (structure in ("VEE", "VEV"))) * d / 2
        is_default = model.prior.dof is None and model.prior.scale is None
        is_heavy = type(model).__name__ == "StudentMixture" and (model.df or 0) <= 100
        shape += d**3 / 8 * (is_default and is_heavy and structure == "VVV")
    else:
        return contents
    return contents | {"hyperparameters": values | {"size_shape": shape}}


def _with_codes(contents: Contents) -> Contents:
    """Give a bootstrap's warning its code, by which the next bootstrap replaces it."""
    for warning in contents["warnings"]:
        if " refits a component collapsed" in str(warning):
            warning.code = "failed_refits"
    return contents


def _from_format_3(contents: Contents) -> Contents:
    """Say that the table had no errors and no limits, and that every step was spread."""
    data = contents["data"] = contents["data"] | {"errors": None}
    summaries = data.get("summaries", {})
    for totals in filter(None, (data.get("totals"), summaries, summaries.get("labelled"))):
        totals["has_errors"] = False
    d = len(data["columns"])
    limits = np.repeat([[-np.inf], [np.inf]], d, axis=1)
    recording = {"finest": limits[1], "limits": limits, "cuts": limits, "is_given": False}
    recording |= {"ranks": np.arange(d), "resolution": contents["hyperparameters"]["resolution"]}
    recording |= {"edges": np.zeros((d, 0)), "widths": np.zeros((d, 1)), "shifts": np.zeros((d, 1))}
    return contents | {"recording": recording}


def _from_format_4(contents: Contents) -> Contents:
    """Say that the columns were raw unless declared otherwise, and name the priors of the time."""
    model = contents["model"]
    if model.standardize == "auto":
        model = replace(model, standardize=False)
    if type(model.prior).__name__ == "Hierarchical":
        model = replace(model, prior=replace(model.prior, column_factors=False))
    if type(model).__name__ == "StudentMixture":
        model = replace(model, df_prior=(2.0, 0.025))
    # Format 4 merged at an overlap of 0.2, not 0.25. Rescaling keeps the saved groups.
    if merges := contents["data"].get("findings", {}).get("merges"):
        merges[:] = [(*pair, min(1.25 * overlap, 1.0)) for *pair, overlap in merges]
    return contents | {"model": model}


def _from_format_5(contents: Contents) -> Contents:
    """Say that weights were repeats, and that each class was one component, with one weight."""
    design = {"subjects": None, "n_subjects": 0, "is_sampled": False}
    return contents | {"data": contents["data"] | design | {"kin": (), "class_weights": ()}}


def _from_format_6(contents: Contents) -> Contents:
    """Say that every column was normal, and that there were no covariates."""
    absent = dict.fromkeys(("coding", "predictors", "covariates"))
    return contents | {"data": contents["data"] | absent}


_STEPS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
)

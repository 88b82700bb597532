"""The export of a fit as the groups of labelled arrays that ArviZ reads."""

from typing import Any

import numpy as np
import xarray as xr

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro._version import __version__
from mixpyro.data import limits
from mixpyro.data.beside import covariates_of, errors_of
from mixpyro.models.parameters import ARVIZ_DIMS, Parameters
from mixpyro.models.predictive import log_density
from mixpyro.results import arviz_calls, replicates
from mixpyro.results.jump.counts import counted_draws, visits_to
from mixpyro.results.jump.log_prior import log_prior
from mixpyro.results.layout import column_position, layout
from mixpyro.results.record import LOG_PRIOR, Record
from mixpyro.results.relabel import relabelled

# A group that grows with draws x rows is included by default up to this many values (200 MB).
DEFAULT_VALUES = 25_000_000
PRIOR_DRAWS = 500

_DIMENSIONS: dict[str, tuple[str, ...]] = {
    "mixture_mean": ("column",),
    "mixture_sd": ("column",),
    "obs": ("row", "column"),
}
_GROUPS_OF_ROWS = {"observed_data", "posterior_predictive", "prior_predictive"}
_OUTCOMES = ("_tried", "_accepted")
_Arrays = dict[str, np.ndarray]


def to_arviz(record: Record, **options: Any) -> Any:
    return arviz_calls.accepted(tree_of(record, **options))


def tree_of(
    record: Record,
    *,
    k: int | None = None,
    log_likelihood: bool | None = None,
    predictive: bool | None = None,
    prior: bool = False,
    column: int | str | None = None,
    simulates_prior: bool = True,
) -> xr.DataTree:
    """Return the groups. Without ``simulates_prior``, reversible jump has no ``log_prior``."""
    at = None if column is None else column_position(record.table, column)
    draws, stats = _chosen_draws(record, k)
    posterior, counts = _reported(record, draws), stats.pop("k", None)
    sites = [name for name in stats if name.startswith(LOG_PRIOR)]
    priors = {name.removeprefix(LOG_PRIOR): stats.pop(name) for name in sites}
    if counts is not None and simulates_prior and record.table.has_rows:
        priors = log_prior(record, counts, stats["lp"] - stats.get("total_log_likelihood", 0.0))
    if "k" in draws and "k_occupied" in stats:
        posterior["k_occupied"] = stats.pop("k_occupied")
    groups = {"posterior": _labelled(record, posterior)}
    if stats:
        groups["sample_stats"] = _labelled(record, stats | _standard_statistics(record, stats))
    if priors:
        groups["log_prior"] = _labelled(record, priors)
    if record.table.is_distributed:
        if log_likelihood or predictive or prior or at is not None:
            raise InputError("The rows of a Dask collection are not exported. Fit x.compute().")
    elif record.table.has_rows or log_likelihood or predictive or prior or at is not None:
        groups |= _groups_by_row(record, draws, log_likelihood, predictive, prior)
    if at is not None or record.table.d == 1:
        for name in groups.keys() & _GROUPS_OF_ROWS:
            groups[name] = groups[name].isel(feature=at or 0, drop=True)
    return xr.DataTree.from_dict(groups)


def _standard_statistics(record: Record, stats: _Arrays) -> _Arrays:
    """Derive the statistics that ArviZ knows by name from the samplers' own."""
    if "n_steps" in stats:
        most = 2 ** record.settings["max_tree_depth"] - 1
        return {"reached_max_treedepth": stats["n_steps"] == most}
    tried, accepted = ([v for n, v in stats.items() if n.endswith(end)] for end in _OUTCOMES)
    return {"acceptance_rate": sum(accepted) / np.maximum(sum(tried), 1)} if tried else {}


def _chosen_draws(record: Record, k: int | None) -> tuple[Parameters, _Arrays]:
    """Return the draws to export, and their statistics. Those include any varying ``k``."""
    draws, stats = replicates.posterior_draws(record), dict(record.sample_stats)
    k = None if k is None else arguments.integer("k", k)
    if not record.samples_k:
        if k not in (None, record.k):
            raise InputError(f"This fit holds draws at K = {record.k} only. Fit again with k={k}.")
        return draws, stats
    stats["k"] = draws["k"]
    # Relabelling takes the rows.
    if k is None and (len(record.model.k_prior) > 1 or not record.table.has_rows):
        return draws, stats
    k = k or record.k
    draws = counted_draws(record)
    chosen = _visits(draws["k"], k)
    at_k = {
        name: value[chosen][:, :, :k] if value.ndim > 2 else value[chosen]
        for name, value in draws.items()
        if name != "k"
    }
    stats = {name: value[chosen] for name, value in stats.items()}
    return relabelled(record.observed, record.table, at_k, stats["lp"]), stats


def _visits(counts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (chain, draw) indices of the largest rectangular block of draws at this K.

    The block is rectangular because ArviZ needs chains of equal length.
    """
    visits = [np.flatnonzero(chain) for chain in visits_to(k, counts)]
    lengths = np.array([len(found) for found in visits])
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    chains = np.flatnonzero(lengths >= length)
    return chains[:, None], np.stack([visits[chain][-length:] for chain in chains])


def _reported(record: Record, draws: Parameters) -> _Arrays:
    """Return the quantities to export from the draws.

    While K varies the components have no identity, so only label-free quantities are exported.
    """
    if "k" not in draws:
        return {name: value for name, value in draws.items() if name != "noise_log_density"}
    shares = (draws["weights"] / draws["weights"].sum(axis=-1, keepdims=True))[..., None]
    centre = (shares * draws["means"]).sum(axis=-2)
    within = record.family.variances(draws)
    variances = (shares * (within + (draws["means"] - centre[..., None, :]) ** 2)).sum(axis=-2)
    return {
        "k": draws["k"],
        "largest_weight": draws["weights"].max(axis=-1),
        "mixture_mean": centre,
        "mixture_sd": np.sqrt(variances),
    }


def _groups_by_row(
    record: Record,
    draws: Parameters,
    log_likelihood: bool | None,
    predictive: bool | None,
    prior: bool,
) -> dict[str, xr.Dataset]:
    rows, weights = _exported_rows(record)
    x, count = record.table.values[rows], draws["weights"][..., 0].size
    groups = {"observed_data": _labelled(record, {"obs": x}, leading=())}
    labelled = record.table.labelled.values[rows]
    given = {
        "sample_weight": weights,
        "known_component": labelled[:, -1] if record.table.classes else None,
    }
    constants: Any = {name: ("row", values) for name, values in given.items() if values is not None}
    if (errors := errors_of(labelled, record.table.d)) is not None:
        constants["errors"] = groups["observed_data"]["obs"].copy(
            data=errors.reshape(groups["observed_data"]["obs"].shape)
        )
    if (terms := covariates_of(labelled, record.table.d)) is not None:
        names = layout(record.family, record.table)[1]["covariate"][1:]
        constants["covariates"] = xr.DataArray(terms, {"term": names}, ("row", "term"))
    if constants:
        groups["constant_data"] = xr.Dataset(constants)
    if log_likelihood and weights is not None:
        raise InputError(
            "ArviZ counts each row once, and these sample weights cannot be written out as "
            "repeated rows. fit.selection holds a weighted LOO when candidates are compared."
        )
    if log_likelihood and record.is_bootstrap:
        raise InputError('Bootstrap refits are no posterior, so LOO would be wrong. Use "nuts".')

    is_usable = count > 1 and weights is None and not record.is_bootstrap
    if _is_wanted("log_likelihood", log_likelihood, count * len(x), by_default=is_usable):
        pointwise = log_density(record.observed, draws, labelled)
        groups["log_likelihood"] = _labelled(record, {"obs": pointwise})
    rng = np.random.default_rng(record.seed)
    if _is_wanted("predictive", predictive, count * x.size):
        tables = replicates.simulated_tables(record, draws, len(x), rng, errors, terms)
        groups["posterior_predictive"] = _labelled(record, {"obs": tables})
    if _is_wanted("prior", arguments.flag("prior", prior), PRIOR_DRAWS * x.size):
        k = None if record.samples_k else draws["weights"].shape[-1]
        found, tables = replicates.prior_draws(record, k, PRIOR_DRAWS, len(x))
        as_chain = {name: value[None] for name, value in _reported(record, found).items()}
        groups["prior"] = _labelled(record, as_chain)
        groups["prior_predictive"] = _labelled(record, {"obs": tables[None]})
    return groups


def _exported_rows(record: Record) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the indices of the rows to export, and their weights or None.

    Whole-number weights become repeated rows, unless that would give too many values.
    """
    table, weights = record.table, record.table.sample_weight
    if weights is None:
        return np.arange(table.n), None
    if (weights % 1 == 0).all() and weights.sum() * table.d <= DEFAULT_VALUES:
        return np.repeat(np.arange(table.n), weights.astype(int)), None
    return np.arange(table.n), weights


def _is_wanted(name: str, asked: bool | None, values: int, by_default: bool = True) -> bool:
    if asked is None:
        return by_default and values <= DEFAULT_VALUES
    if arguments.flag(name, asked):
        limits.check_memory(40 * values, f"{name}=True", "Keep fewer draws, or fit fewer rows.")
    return asked


def _labelled(
    record: Record, arrays: _Arrays, leading: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    """Return the arrays as a dataset with named dimensions and coordinates.

    They are copied, so that changes to the exported tree cannot alter the fit.
    """
    declared, labels = layout(record.family, record.table)
    dims = _DIMENSIONS | {name: ("component", *one.dims) for name, one in declared.items()}
    dataset = xr.Dataset(
        {
            name: ((*leading, *map(_exported, dims.get(name, ())))[: value.ndim], value.copy())
            for name, value in arrays.items()
        },
        attrs={
            "inference_library": "mixpyro",
            "inference_library_version": __version__,
            "method": record.method,
        },
    )
    names = {_exported(name): own for name, own in labels.items()}
    if record.table.classes:
        names[_exported("component")] = record.names[: record.k]
    return dataset.assign_coords(
        {name: names.get(str(name), np.arange(size)) for name, size in dataset.sizes.items()}
    )


def _exported(dimension: str) -> str:
    return ARVIZ_DIMS.get(dimension, dimension)

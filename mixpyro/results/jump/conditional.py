"""The posterior given one K."""

import dataclasses

from mixpyro import _arguments as arguments
from mixpyro.models import predictive
from mixpyro.results.jump import counts
from mixpyro.results.memberships import kept_draws
from mixpyro.results.record import Record
from mixpyro.results.relabel import METHODS, posterior_mean, relabelled


def conditional_record(record: Record, k: int, method: str = "allocations") -> Record:
    """Return the record of the relabelled draws at one K, joined into a single chain."""
    k, method = arguments.integer("k", k), arguments.choice("relabel", method, METHODS)
    family, table = record.family, record.table
    at_k, log_density = counts.draws_at(counts.counted_draws(record), record.sample_stats["lp"], k)
    draws = relabelled(family, table, at_k, log_density, method)
    parameters = posterior_mean(family, draws)
    return dataclasses.replace(
        record,
        parameters=parameters,
        log_likelihood=float(predictive.log_density(family, parameters, table.values).sum()),
        trace=log_density,
        selection=record.selection[record.selection["k"] == k].reset_index(drop=True),
        draws={name: values[None] for name, values in draws.items()},
        membership_draws=kept_draws(draws),
        sample_stats={"lp": log_density[None]},
        details={},
    )

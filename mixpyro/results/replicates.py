"""Tables simulated from the prior or the posterior, for predictive checks."""

from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.beside import errors_of
from mixpyro.data.ties import ties
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import flattened, labels_given
from mixpyro.numerics.context import float64
from mixpyro.results.record import Record


def posterior_draws(record: Record) -> Parameters:
    """Return the draws with leading axes (chain, draw). A point estimate counts as one draw."""
    point = {name: np.asarray(value)[None, None] for name, value in record.parameters.items()}
    return record.draws or point


def simulated_tables(
    record: Record,
    draws: Parameters,
    n: int,
    rng: np.random.Generator,
    errors: Any = None,
    terms: Any = None,
) -> np.ndarray:
    """Simulate ``n`` rows from each draw's mixture, (..., n, d) for leading axes (...).

    They have the limits, and the given ``errors`` or else some of the table's. With the
    ``terms`` of n rows' covariates, each row's label depends on its own.
    """
    flat = flattened(draws)
    count, slots = flat["weights"].shape
    weights = np.column_stack([flat["weights"], flat.get("noise_weight", np.zeros(count))])
    sizes = rng.multinomial(n, weights / weights.sum(axis=1, keepdims=True))
    # The last category takes any probability that rounding leaves over. Without noise, its rows go
    # to the heaviest component.
    if "noise_weight" not in flat:
        sizes[np.arange(count), weights.argmax(axis=1)] += sizes[:, -1]
        sizes[:, -1] = 0
    labels = np.repeat(np.tile(np.arange(slots + 1), count), sizes.ravel()).reshape(count, n)
    labels = rng.permuted(labels, axis=1)
    if terms is not None:
        each = ({name: value[at] for name, value in flat.items()} for at in range(count))
        labels = np.array([labels_given(one, terms, rng) for one in each])
    is_noise = labels == slots

    components = {
        name: value.reshape(-1, *value.shape[2:]) for name, value in flat.items() if value.ndim > 1
    }
    labels += slots * np.arange(count)[:, None]
    tables = np.empty((count, n, record.table.d))
    tables[~is_noise] = record.family.simulate(components, labels[~is_noise], rng)
    if is_noise.any():
        tables[is_noise] = record.bound().noise_box.sample(int(is_noise.sum()), rng)
    tables = as_recorded(record, tables, rng, errors)
    return tables.reshape(*draws["weights"].shape[:-1], n, record.table.d)


def as_recorded(
    record: Record, values: np.ndarray, rng: np.random.Generator, errors: Any = None
) -> np.ndarray:
    """Add errors to underlying values, (..., d), and then apply the limits."""
    table = record.table
    if table.has_errors:
        if errors is None:
            rows, weights = table.labelled.profile.distinct_rows
            errors = rng.choice(
                errors_of(rows, table.d), values.shape[:-1], p=weights / weights.sum()
            )
        values = values + np.nan_to_num(errors) * rng.standard_normal(values.shape)
    return record.recording.censored(values)


def rounded_like(record: Record, simulated: np.ndarray) -> np.ndarray:
    """Round to each column's grid, but leave the values at a limit there."""
    table = record.table
    steps = np.array([column.step for column in ties(table)])
    units, origin = np.where(steps > 0, steps, 1.0), _commonest_inside(record)
    rounded = origin + units * np.round((simulated - origin) / units)
    is_kept = (steps == 0) | np.logical_or(*record.recording.at_limits(simulated))
    kinds = np.array([*map(table.kind, range(table.d))])
    is_kept |= (
        (kinds == "categorical") | (kinds == "count") | ((kinds == "lognormal") & (rounded <= 0))
    )
    return np.where(is_kept, simulated, record.recording.censored(rounded))


def _commonest_inside(record: Record) -> np.ndarray:
    """Return a value on each column's grid, which a limit or an imputed value need not be."""
    found = []
    for column, (low, high) in zip(ties(record.table), record.recording.cuts.T, strict=True):
        values, counts = (np.delete(array, column.piles) for array in column.column)
        found.append(values[np.argmax(counts * ((low < values) & (values < high)))])
    return np.array(found)


def prior_tables(record: Record, k: int | None, count: int, n: int) -> np.ndarray:
    """Return the tables of ``prior_draws``, and spare its compilation if the family can."""
    bound, rng, tables = record.bound(), np.random.default_rng(record.seed), []
    if not bound.offers("simulate_prior"):
        return prior_draws(record, k, count, n)[1]
    prior = bound.k_prior if k is None else {k: 1.0}
    for size in rng.choice(list(prior), count, p=list(prior.values())).tolist():
        components: Any = bound.family.simulate_prior(bound.hyper(size), size, rng)
        mixture = bound.weights.added_to(components, rng.dirichlet(bound.weights.dirichlet(size)))
        tables.append(simulated_tables(record, mixture, n, rng))
    return np.array(tables)


def prior_draws(record: Record, k: int | None, count: int, n: int) -> tuple[Parameters, np.ndarray]:
    """Return ``count`` mixtures drawn from the prior, and ``n`` rows from each, (count, n, d).

    If ``k`` is None, K is drawn from its prior too.
    """
    import jax
    from numpyro import handlers

    from mixpyro.models.program import Program, missing_prior

    if (reason := missing_prior(record.model)) is not None:
        raise InputError(f"There are no prior draws from this model: {reason}.")
    program = Program(record.bound(), k)

    def simulate(key: jax.Array) -> tuple[Parameters, jax.Array]:
        with handlers.trace() as sites:
            parameters = handlers.seed(program, key)(n=n)
        number = {"k": sites["k"]["value"]} if "k" in sites else {}
        return parameters | number, sites["obs"]["value"]

    with float64():
        seed = np.random.default_rng(record.seed).integers(2**63)
        keys = jax.random.split(jax.random.key(seed), count)
        return jax.device_get(jax.jit(lambda keys: jax.lax.map(simulate, keys))(keys))

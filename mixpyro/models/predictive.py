"""Densities, memberships and simulations of a fitted mixture, in bounded memory.

Rows may be those of ``Table.labelled``, with errors and the component of each known class.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mixpyro.data.beside import covariates_of
from mixpyro.data.box import Box, log_gains
from mixpyro.data.impossible import ImpossibleRowError
from mixpyro.data.table import Table
from mixpyro.models import logit
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import log_sum_exp

_CHUNK_CELLS = 2_000_000
NOISE_LABEL = -1


def component_order(means: np.ndarray, classes: tuple = ()) -> np.ndarray:
    """Return the stated order of components: any classes, and then by each column's mean."""
    return np.append(
        np.arange(len(classes)), len(classes) + np.lexsort(means[len(classes) :].T[::-1])
    )


def reordered(parameters: Parameters, order: np.ndarray) -> Parameters:
    """Return the components in the given order, keeping leading axes such as those of draws."""
    axis = np.ndim(parameters["weights"]) - 1
    return {
        name: np.take(value, order, axis) if np.ndim(value) > axis else value
        for name, value in parameters.items()
    }


def in_stated_order(parameters: Parameters, classes: tuple) -> Parameters:
    return reordered(parameters, component_order(parameters["means"], classes))


def flattened(draws: Parameters) -> Parameters:
    """Merge the leading axes of the draws into one."""
    leading = draws["weights"].ndim - 1
    return {name: value.reshape(-1, *value.shape[leading:]) for name, value in draws.items()}


def evenly_spaced(draws: Parameters, count: int) -> Parameters:
    """Keep at most ``count`` of the draws along the leading axis."""
    step = -(-len(draws["weights"]) // count)
    return {name: values[::step] for name, values in draws.items()}


def log_joint(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Return log(weight x density), (..., n, K), with one more column for any noise."""
    d, weights = parameters["means"].shape[-1], parameters["weights"]
    with np.errstate(divide="ignore"):
        densities = observed.log_densities(parameters, x)
        if "noise_weight" in parameters:
            noise = _noise_log_densities(observed, parameters, x[:, :d])
            densities = np.concatenate([densities, noise[..., None]], axis=-1)
            weights = np.concatenate(
                [weights, np.asarray(parameters["noise_weight"])[..., None]], -1
            )
        log_weights = np.log(weights)[..., None]
        if (terms := covariates_of(x, d)) is not None:
            has_noise = "noise_weight" in parameters
            log_weights = logit.log_weights(parameters[logit.COEFFICIENTS], terms, has_noise)
        if x.shape[1] > d and observed.labelling.kin:
            log_weights = observed.labelling.log_weights(x[:, -1], log_weights)
        return densities + log_weights.mT


def _noise_log_densities(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    noise = np.asarray(parameters["noise_log_density"])[..., None] + np.zeros(len(x))
    if not ((missing := np.isnan(x)).any() or observed.recording.has_limits):
        return noise
    margins = observed.noise_margins
    return np.where(missing.any(axis=1), margins.sum(), noise) + log_gains(
        observed.hidden(x), margins
    )


def chunk_length(cost: int) -> int:
    """Return how many rows or draws to take at once, if each needs ``cost`` cells."""
    return max(1, _CHUNK_CELLS // cost)


def in_chunks(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, cost: int) -> np.ndarray:
    """Apply a row-wise function to ``x`` in chunks, given that each row needs ``cost`` cells."""
    step = chunk_length(cost)
    return np.concatenate([function(x[at : at + step]) for at in range(0, max(len(x), 1), step)])


def log_density(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Return the mixture's log density at each row: (n,), or (..., n) for draws."""

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        return np.moveaxis(log_sum_exp(log_joint(observed, parameters, rows)), -1, 0)

    return np.moveaxis(in_chunks(of_chunk, x, parameters["means"].size), 0, -1)


def log_mean_density(observed: Observed, draws: Parameters, x: np.ndarray) -> np.ndarray:
    """Average the density over draws along one axis. Covariates keep them from being pooled."""

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        return log_sum_exp(log_density(observed, draws, rows).T) - np.log(len(draws["weights"]))

    return in_chunks(of_chunk, x, draws["means"].size)


def log_likelihood(observed: Observed, parameters: Parameters, table: Table) -> float:
    return sum(table.labelled.over_pieces(_of_piece, observed, parameters))


def _of_piece(
    rows: np.ndarray, weights: np.ndarray, observed: Observed, parameters: Parameters
) -> float:
    return float(weights @ log_density(observed, parameters, rows))


def pooled_components(draws: Parameters) -> Parameters:
    """Pool the components of all draws into one mixture, which is the predictive distribution."""
    present = draws["weights"] > 0
    count = present[..., 0].size
    pooled = {name: value[present] for name, value in draws.items() if value.ndim >= present.ndim}
    pooled["weights"] = pooled["weights"] / count
    if "noise_weight" in draws:
        pooled |= {name: draws[name].mean() for name in ("noise_weight", "noise_log_density")}
    return pooled


def probabilities(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Return each row's probability of each component, averaged over any leading axis of draws."""

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        shares = _shares_of(log_joint(observed, parameters, rows), rows)
        return shares if shares.ndim == 2 else shares.mean(axis=0)

    return in_chunks(of_chunk, x, parameters["means"].size)


def memberships(observed: Observed, draws: Parameters, x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the allocation probabilities, (draws, n, K), for a few draws at a time."""
    step = chunk_length(len(x) * draws["means"][0].size)
    for at in range(0, len(draws["weights"]), step):
        chunk = {name: values[at : at + step] for name, values in draws.items()}
        yield _shares_of(log_joint(observed, chunk, x), x)


def _shares_of(joint: np.ndarray, x: np.ndarray) -> np.ndarray:
    highest = joint.max(axis=-1, keepdims=True)
    refuse_impossible(highest[..., 0], x)
    shares = np.exp(joint - highest)
    return shares / shares.sum(axis=-1, keepdims=True)


def refuse_impossible(log_densities: np.ndarray, x: np.ndarray) -> None:
    """Refuse the first row of ``x`` whose log density, (..., n), is -inf."""
    if (is_impossible := log_densities == -np.inf).any():
        raise ImpossibleRowError(x[np.argwhere(is_impossible)[0, -1]])


def refuse_impossible_rows(
    x: np.ndarray, weights: np.ndarray, observed: Observed, mixture: Parameters
) -> None:
    refuse_impossible(log_density(observed, mixture, x[weights > 0]), x[weights > 0])


def most_probable(shares: np.ndarray, k: int) -> np.ndarray:
    """Return the label of each row of probabilities, in which a column after K is the noise."""
    best = shares.argmax(axis=-1)
    return np.where(best == k, NOISE_LABEL, best)


def labels(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    def of_chunk(rows: np.ndarray) -> np.ndarray:
        k = parameters["weights"].shape[-1]
        return most_probable(probabilities(observed, parameters, rows), k)

    return in_chunks(of_chunk, x, parameters["means"].size)


def uncertainty(observed: Observed, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    def of_chunk(rows: np.ndarray) -> np.ndarray:
        return 1 - probabilities(observed, parameters, rows).max(axis=-1)

    return in_chunks(of_chunk, x, parameters["means"].size)


def drawn_labels(parameters: Parameters, n: int, rng: np.random.Generator) -> np.ndarray:
    weights = np.append(parameters["weights"], parameters.get("noise_weight", 0.0))
    drawn = rng.choice(len(weights), size=n, p=weights / weights.sum())
    return np.where(drawn == len(weights) - 1, NOISE_LABEL, drawn)


def labels_given(parameters: Parameters, terms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a label for each row of covariates, (..., n), where K stands for the noise."""
    has_noise = "noise_weight" in parameters
    log_weights = logit.log_weights(parameters[logit.COEFFICIENTS], terms, has_noise)
    return (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=-2)


def simulate(
    observed: Observed,
    noise: Box | None,
    parameters: Parameters,
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a row for each label from one mixture."""
    is_noise, rows = drawn == NOISE_LABEL, np.empty((len(drawn), parameters["means"].shape[-1]))
    rows[~is_noise] = observed.family.simulate(parameters, drawn[~is_noise], rng)
    if noise is not None:
        rows[is_noise] = noise.sample(int(is_noise.sum()), rng)
    return observed.recording.censored(rows)

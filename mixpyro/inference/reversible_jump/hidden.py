"""The update of the hidden values, on which every other step of a sweep is conditioned.

A row's label and hidden values move together, by one Metropolis-Hastings step. Drawn in turn they
would hold each other in place, wherever the hidden cells are what tells two components apart.
"""

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.state import Chain, take
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.models.intervals.form import Form
from mixpyro.models.parameters import in_table_units
from mixpyro.numerics.compiled.stream import Stream

_STAYS = 0.5  # how often a row is proposed new values in its own component


def redraw(stream: Stream, target: Target, chain: Chain) -> Chain:
    """Propose a component by its weight, and values from about its conditional distribution."""
    assert target.hidden is not None
    at, x, rounding, hidden, centre = jax.tree.map(jnp.asarray, target.hidden)
    parameters = target.conditionals.parameters(target.hyper, chain.shared, chain.components)
    units = jnp.ones(len(x)) if target.column_scales is None else target.column_scales
    form = Form.of(
        parameters if target.column_scales is None else in_table_units(parameters, units)
    )

    own, (m, n) = chain.labels[at], hidden.columns.shape
    reached = jnp.cumsum(jnp.exp(take(chain.log_weights, chain.slots_in_use)))
    drawn = (stream.uniform((n, 1)) * reached[chain.k - 1] > reached).sum(axis=1)
    other = jnp.where(stream.uniform((n,)) < _STAYS, own, chain.slots_in_use[drawn])
    labels = jnp.stack([own, other])

    rows, cells = form.completer(x, hidden, labels), (hidden.columns, at)
    present = chain.rows[cells]
    gaps = present * units[hidden.columns] + centre[hidden.columns] - rows.centres[:, 0]
    if form.tails is not None:
        rows = rows.reweighted(lambda along: form.latent_weights(along**2, labels))
    both = rows.at(stream.uniform((m, 1, 1, n)), gaps, jnp.array([[True], [False]]))
    squares = both.along[:, 0] ** 2 + jnp.einsum(
        "cnja,jn->acn", form.whitening[labels] ** 2, rounding
    )
    old, new = form.log_densities_along(squares, labels) + both.log_weights[0]
    beside = target.conditionals.log_densities_beside(chain.components, chain.rows[:, at])
    if beside is not None:
        new += beside[other, jnp.arange(n)] - beside[own, jnp.arange(n)]

    accepted = target.uses_likelihood & (jnp.log(stream.uniform((n,))) < new - old)
    values = (both.gaps[:, 0, 1] + rows.centres[:, 1] - centre[hidden.columns]) / units[
        hidden.columns
    ]
    values = jnp.where(accepted & ~hidden.is_exact, values, present)
    return chain._replace(
        rows=_written(chain.rows, cells, values),
        labels=_written(chain.labels, at, jnp.where(accepted, other, own)),
    )


def _written(array: jax.Array, places: jax.Array | tuple, values: jax.Array) -> jax.Array:
    """Padding lies beyond the rows, and is dropped."""
    return array.at[places].set(values, mode="drop")

"""The log prior of reversible-jump draws, in the form that power-scaling needs.

Raising p(components | K) to a power changes its integral by an amount that depends on K and on
the table's units, which would pass for sensitivity of K. To first order, the density stays
normalised if its logarithm is measured from its own prior mean at each K.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from mixpyro.models.family import Family
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.compiled.xla import Jitted
from mixpyro.numerics.context import float64
from mixpyro.results.record import Record

_DRAWS = 20_000


def log_prior(record: Record, k: np.ndarray, joint: np.ndarray) -> dict[str, np.ndarray]:
    """Split the ``joint`` log prior of draws with these K into that of K and that of the rest."""
    from scipy.stats import dirichlet

    from mixpyro.models.sites import own_handlers

    bound = record.bound()
    visited, at = np.unique(k, return_inverse=True)
    of_k = np.log([bound.k_prior[count] for count in visited])[at]
    if len(visited) == 1:
        return {"components": joint - of_k}
    if record.model.prior.is_collapsed:
        return {}
    with float64(), own_handlers():
        key = jax.random.key(np.random.default_rng(record.seed).integers(2**63))
        shared, each = jax.device_get(_means(bound.family, StaticTree.of(bound.hyper(1)), key))
    entropies = np.array([dirichlet(bound.weights.dirichlet(count)).entropy() for count in visited])
    return {"k": of_k, "components": joint - of_k - (shared + k * each - entropies[at])}


@partial(Jitted, statics=1)
def _means(family: Family, hyper: StaticTree, key: Any) -> list[Any]:
    """Average over prior draws the log prior of the shared sites, and that of one component's."""
    from numpyro import handlers
    from numpyro.infer.util import compute_log_probs

    from mixpyro.models.components import Components

    def of_draw(key: Any) -> list[Any]:
        prior = handlers.seed(family.prior, key)
        parts, sites = compute_log_probs(prior, (hyper.tree, Components(1)), {}, {})
        return [
            sum((parts[n] for n in parts if bool(sites[n]["cond_indep_stack"]) is in_plate), 0.0)
            for in_plate in (False, True)
        ]

    return [terms.mean() for terms in jax.lax.map(of_draw, jax.random.split(key, _DRAWS))]

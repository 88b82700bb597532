"""A class's parameters as those of its normal block and of its items, and the moments of both."""

from typing import Any

import numpy as np

from mixpyro.models.latent_class.items import Items, Values
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameters
from mixpyro.numerics.arrays import namespace

NORMAL = "normal_"  # before the names of the block's means and covariances, and of its sites
# A log-normal's moments can overflow under a prior's far draws.
_LARGEST_LOG = 100.0


def normal_part(parameters: Parameters) -> Parameters:
    """Return the parameters as the block's own family knows them."""
    own = {name: parameters[NORMAL + name] for name in LOCATION_AND_SCALE}
    return {n: v for n, v in parameters.items() if not n.startswith(NORMAL)} | own


def assembled(items: Items, normal: Parameters, of_items: Parameters) -> Parameters:
    """Join the two parts, and give ``means`` and ``covariances`` over all columns."""
    found = of_items | {NORMAL * (n in LOCATION_AND_SCALE) + n: v for n, v in normal.items()}
    (means, variances), m = items.moments(Values.of(found)), len(items.coding.normal)
    xp, order = namespace(means), np.argsort(places(items))
    covariances = variances[..., None] * np.eye(m + variances.shape[-1])[m:]
    if m:
        own, among = _of_block(items.coding.is_log, normal["means"], normal["covariances"])
        among = xp.broadcast_to(among, (*own.shape, m))
        among = xp.concatenate([among, xp.zeros((*own.shape, variances.shape[-1]))], axis=-1)
        means, covariances = (
            xp.concatenate([own, means], -1),
            xp.concatenate([among, covariances], -2),
        )
    return found | {
        "means": means[..., order],
        "covariances": covariances[..., order[:, None], order],
    }


def places(items: Items) -> np.ndarray:
    """Return the table's columns in the order of the block and then of the items."""
    return np.concatenate([items.coding.normal, items.categorical, items.counts, items.angles])


def _of_block(is_log: np.ndarray, means: Any, covariances: Any) -> tuple[Any, Any]:
    if not is_log.any():
        return means, covariances
    xp = namespace(means)
    logs = means + xp.diagonal(covariances, axis1=-2, axis2=-1) / 2
    sizes = xp.exp(xp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG) * is_log)
    of_logs = xp.expm1(xp.minimum(covariances, _LARGEST_LOG))
    covariances = xp.where(is_log & is_log[:, None], of_logs, covariances)
    return xp.where(is_log, sizes, means), covariances * sizes[..., None] * sizes[..., None, :]

"""What a known label says about its row's component."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.arrays import namespace


class Labelling(NamedTuple):
    """A label names one of the first components, and allows its row any with the same ``kin``."""

    kin: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()  # of those among the labelled rows, unless all rows share them

    def log_weights(self, known: Any, shared: Any) -> Any:
        """Return each row's log weights, (..., slots, n), given ``shared`` ones, (..., slots)."""
        xp, spare = namespace(known, shared), shared.shape[-1] - len(self.kin)
        kin, is_free = xp.asarray([*self.kin, *[-1] * spare])[:, None], xp.isnan(known)
        own = xp.log(xp.asarray([*self.weights, *[1.0] * spare])) if self.weights else shared
        is_kin = kin == kin[xp.where(is_free, 0, known).astype(int), 0]
        return xp.where(is_free, shared[..., None], xp.where(is_kin, own[..., None], -np.inf))

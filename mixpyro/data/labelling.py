"""What a known label says about its row's component."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.arrays import namespace


class Labelling(NamedTuple):
    """A label names one of the first components, and allows its row any with the same ``kin``."""

    kin: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()  # of those among the labelled rows, unless all rows share them

    def log_weights(self, known: Any, shared: Any) -> Any:
        """Return each row's log weights from those without a label, (..., slots, n or 1)."""
        xp, spare = namespace(known, shared), shared.shape[-2] - len(self.kin)
        kin, is_free = xp.asarray([*self.kin, *[-1] * spare])[:, None], xp.isnan(known)
        own = (
            xp.log(xp.asarray([*self.weights, *[1.0] * spare]))[:, None] if self.weights else shared
        )
        is_kin = kin == kin[xp.where(is_free, 0, known).astype(int), 0]
        return xp.where(is_free, shared, xp.where(is_kin, own, -np.inf))

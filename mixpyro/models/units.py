"""Coordinates for a program's sites that are the same in any units of the table."""

from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist
from numpyro.primitives import Messenger

from mixpyro.models.bound import BoundModel
from mixpyro.models.distributions.units import UnitFree
from mixpyro.models.distributions.wishart import positive_definite
from mixpyro.models.partition import Partition


class InTypicalUnits(Messenger):
    """Measures each site from its value for one typical component at the centre of the rows.

    That value comes from the family's ``init``, so this serves any family. A site is a location if
    its value moves with the rows.
    """

    def __init__(self, bound: BoundModel) -> None:
        super().__init__()
        table = bound.table
        covariance = bound.data.cluster_covariance
        self.spreads = np.sqrt(np.diag(covariance))

        def start(shift: Any) -> dict[str, Any]:
            centre, rows = table.mean + shift, table.distinct_rows.values + shift
            one = Partition(np.array([table.total]), centre[None], covariance[None], (rows,))
            with jax.ensure_compile_time_eval():
                return bound.family.init(bound.hyper(1), one)

        self.typical, self.shifted = start(0.0), start(self.spreads)

    def process_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or msg["name"] not in self.typical:
            return
        law, value = msg["fn"], np.asarray(self.typical[msg["name"]], dtype=float)
        if value.size != np.prod(law.event_shape) or not np.isfinite(value).all():
            return
        support, value = law.support, value.reshape(law.event_shape)
        while isinstance(support, dist.constraints.independent):
            support = support.base_constraint
        if support is dist.constraints.real and value.shape == self.spreads.shape:
            if np.allclose(np.ravel(self.shifted[msg["name"]]) - value, self.spreads, 1e-3, 0):
                msg["fn"] = UnitFree(law, value, self.spreads)
        elif support is dist.constraints.positive and value.ndim < 2 and (value > 0).all():
            msg["fn"] = UnitFree(law, 0.0, value)
        elif support in (positive_definite, dist.constraints.positive_definite) and value.ndim == 2:
            roots = np.sqrt(np.diag(value))
            msg["fn"] = UnitFree(law, 0.0, np.outer(roots, roots))

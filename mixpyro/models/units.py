"""Coordinates for a program's sites that are the same in any units of the table."""

from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from mixpyro.distributions.units import UnitFree
from mixpyro.distributions.wishart import positive_definite
from mixpyro.models.bound import BoundModel
from mixpyro.models.partition import Partition
from mixpyro.models.priors.pilot import cluster_covariance


class InTypicalUnits(Messenger):
    """Measures each site from its value for one typical component at the centre of the rows.

    A site is known by the value that the family's ``init`` gives it, so this serves any family.
    """

    def __init__(self, bound: BoundModel) -> None:
        super().__init__()
        table = bound.table
        covariance = cluster_covariance(table, bound.data._rounding_variance)
        self.centre, self.spreads = table.mean, np.sqrt(np.diag(covariance))
        rows = (table.distinct_rows.values,)
        one = Partition(np.array([table.total]), self.centre[None], covariance[None], rows)
        with jax.ensure_compile_time_eval():
            self.typical = bound.family.init(bound.hyper(1), one)

    def process_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or msg["name"] not in self.typical:
            return
        law, value = msg["fn"], np.asarray(self.typical[msg["name"]], dtype=float)
        if value.size != np.prod(law.event_shape) or not np.isfinite(value).all():
            return
        support, value = law.support, value.reshape(law.event_shape)
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if support is constraints.real and np.array_equal(value, self.centre):
            msg["fn"] = UnitFree(law, self.centre, self.spreads)
        elif support is constraints.positive and value.ndim < 2 and (value > 0).all():
            msg["fn"] = UnitFree(law, 0.0, value)
        elif support in (positive_definite, constraints.positive_definite) and value.ndim == 2:
            roots = np.sqrt(np.diag(value))
            msg["fn"] = UnitFree(law, 0.0, np.outer(roots, roots))

"""The E-step of latent classes, and their M-step. The normal block keeps its family's own."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block
from mixpyro.models.data import Data
from mixpyro.models.latent_class import parts, von_mises
from mixpyro.models.latent_class.items import Items, Values
from mixpyro.models.latent_class.priors import ItemPrior
from mixpyro.models.parameters import Parameters, in_table_units, rescaled
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, ModeUpdates, Updates
from mixpyro.numerics.batch import Batch

# A hard partition often cuts along one item, and EM is slow to leave a probability near 0. So such
# a start gives each class this share of rows that are like the whole table's.
_BLEND = 0.2


@dataclass(frozen=True)
class _Features:
    """The items' features of a block of rows, and then their bases, along the first axis."""

    items: Items
    steps: tuple[float, ...]

    def __call__(self, block: Block) -> np.ndarray:
        features = self.of(block.values)
        return np.vstack([features.T, self.items.base(features) + block.log_jacobians])

    def of(self, rows: np.ndarray) -> np.ndarray:
        return self.items.features(rows, np.array(self.steps))


class Kernels(NamedTuple):
    normal: Any  # or None, and then `constants` holds the log weights
    natural: np.ndarray  # (components, features + 1), with a 1 for the base
    constants: np.ndarray
    features: _Features

    @property
    def nodes(self) -> int:
        return 1

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        features, work = block.derived(self.features), None
        log_rho = self.natural @ features
        if self.normal is None:
            log_rho += self.constants[:, None]
        else:
            of_normal, work = self.normal.log_densities(block)
            log_rho += of_normal
        return log_rho, (features, work)

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        sums = resp @ work[0][:-1].T
        if self.normal is None:
            return sums
        return np.hstack([sums, self.normal.sums(block, resp, work[1])])


class State(NamedTuple):
    normal: Any
    natural: np.ndarray
    log_priors: np.ndarray  # each component's part from its items
    values: Any  # whatever else the items' parameters follow from


class ClassUpdates(Updates):
    """What EM and variational EM share. ``normal`` is the block's updates, if there is a block."""

    divides_itself = True

    def __init__(
        self, items: Items, data: Data, prior: ItemPrior | None, normal: Any, scales: Any
    ) -> None:
        self.items, self.prior, self.normal, self.scales = items, prior, normal, scales
        self.data, self.features = data, _Features(items, tuple(data.rounding.resolution.tolist()))
        self.width = 1 if normal is None else normal.width

    @abstractmethod
    def of_items(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the fields of a state but the first, given each class's summed features."""

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> State:
        sums, of_rows = [], dict[int, tuple]()
        for start in starts:
            if id(start.values) not in of_rows:
                rows = start.values + self.data.median
                block = self.normal and self.data.normal_coordinates(rows)
                of_rows[id(start.values)] = self.features.of(rows), block
            sums.append(_blended(start, of_rows[id(start.values)][0]))
        normal = None
        if self.normal is not None:
            units = 1.0 if self.scales is None else self.scales
            own = [replace(one, values=of_rows[id(one.values)][1] / units) for one in starts]
            normal = self.normal.start(own, batch, is_exact)
        return State(normal, *self.of_items(np.vstack(sums)))

    def kernels(self, state: State, log_weights: np.ndarray) -> Kernels:
        normal = self.normal and self.normal.kernels(state.normal, log_weights)
        natural = np.column_stack([state.natural, np.ones(len(log_weights))])
        return Kernels(normal, natural, log_weights, self.features)

    def update(self, state: State, batch: Batch, expectation: Expectation) -> State:
        sums, rest = np.split(expectation.sums, [self.items.width], axis=1)
        normal = self.normal and self.normal.update(
            state.normal,
            batch,
            expectation.of_part(expectation.kernels.normal, rest),  # type: ignore[attr-defined]
        )
        return State(normal, *self.of_items(sums))

    def log_prior(self, state: State, batch: Batch) -> np.ndarray:
        found = batch.total(state.log_priors)
        return found if self.normal is None else found + self.normal.log_prior(state.normal, batch)

    def assembled(self, normal: Parameters | None, values: Values) -> Parameters:
        if normal is not None and self.scales is not None:
            normal = in_table_units(normal, self.scales)
        return parts.assembled(self.items, normal or {}, values.named)


def _blended(start: Start, features: np.ndarray) -> np.ndarray:
    own = start.memberships
    own = own if own.ndim == 2 else own == np.arange(start.k)[:, None]
    sums = (own * start.weights) @ features
    if not np.isin(own, (0, 1)).all():
        return sums
    pooled = start.weights @ features / start.weights.sum()
    return (1 - _BLEND) * sums + _BLEND * start.counts[:, None] * pooled


class ClassModes(ClassUpdates, ModeUpdates):
    def of_items(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        return self._at(self.items.mode(sums, self.prior))

    def parameters(self, state: State) -> Parameters:
        normal = self.normal and self.normal.parameters(state.normal)
        return self.assembled(normal, state.values)

    def state(self, parameters: Parameters) -> State:
        normal = None
        if self.normal is not None:
            own = parts.normal_part(parameters)
            normal = self.normal.state(
                own if self.scales is None else rescaled(own, 1 / self.scales)
            )
        return State(normal, *self._at(Values.of(parameters)))

    def is_singular(self, state: State, batch: Batch, counts: np.ndarray) -> Any:
        return self.normal is not None and self.normal.is_singular(state.normal, batch, counts)

    def _at(self, values: Values) -> tuple[np.ndarray, np.ndarray, Any]:
        if self.prior is None:
            has_collapsed = (np.log(values.kappas) > von_mises.MOST_LOG - 1).any(axis=1)
            log_priors = np.where(has_collapsed, np.nan, 0.0)
        else:
            log_priors = self.items.log_prior(self.prior, values)
        return self.items.natural(values), log_priors, values

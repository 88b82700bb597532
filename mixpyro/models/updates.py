"""What a family offers to EM and variational EM, and the E-step that all families share.

Every method works on a batch of mixtures. A state is a named tuple whose arrays have a first axis
over the components of the whole batch. The mixing weights and the noise are no part of it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mixpyro.data.box import Box
from mixpyro.data.observations import Block, LocalRows, Rows, Sums
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.numerics.batch import Batch, stretches, taken

# A membership below exp(-37) is lost in the row's total, and is not worth its exponential.
_NEGLIGIBLE = -37.0
_CHUNK_CELLS = 2**15  # of components x rows, which should stay in the processor's cache
KEPT_CELLS = 2**20  # up to this many, a second sum reuses the memberships of the first


class Kernels(Protocol):
    """The components' weighted log densities, as a named tuple that a pass can evaluate."""

    @property
    def nodes(self) -> int:
        """How many times a row with hidden cells is evaluated."""

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        """Return log rho, (components, rows), and any work that ``sums`` can reuse.

        rho is a row's unnormalised membership. Its hidden cells are integrated out, and its log is
        averaged over its fine steps.
        """

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        """Return the family's own sums over the rows, with a first axis over the components."""


class Scores(NamedTuple):
    """The sums over the rows from which information criteria follow."""

    log_likelihood: Any  # with fine steps taken as exact
    log_certainty: Any  # of the log of the largest membership
    entropy: Any  # of the entropy of the memberships
    excess: Any = 0.0  # what unequal sampling weights add to the number of parameters


class Noise(NamedTuple):
    log_weights: np.ndarray  # (mixtures,)
    box: Box


class Pass:
    """The memberships of a batch of mixtures, for one block of rows at a time.

    ``width`` is how many values a component holds for each row. In a bootstrap, ``weightings``
    says which of the rows' weightings each mixture has. ``apart`` holds the components' log weights
    if labelled rows have others instead, and then those rows do not count towards them. With
    covariates the weights are all 1, and ``slopes`` give each row's log odds from its terms.
    """

    def __init__(
        self,
        kernels: Kernels,
        batch: Batch,
        noise: Noise | None,
        width: int,
        weightings: np.ndarray | None = None,
        apart: np.ndarray | None = None,
        slopes: np.ndarray | None = None,
    ) -> None:
        self.kernels, self.batch, self.noise = kernels, batch, noise
        self.width, self.weightings, self.apart, self.slopes = width, weightings, apart, slopes
        self.kept: dict[Block, list[tuple]] | None = None

    def expect(self, block: Block) -> Sums:
        """Return each mixture's log normaliser and noise count, and the components' sums."""
        found, kept = [], []
        for mixtures, own, kernels, log_rho, work in self._chunks(block):
            resp, of_noise, log_normalisers = self._memberships(log_rho, mixtures, block)
            counts, sums = resp.sum(1), kernels.sums(block, resp, work)
            for_weights = counts if self.apart is None else resp @ ~block.is_labelled
            of_terms = () if self.slopes is None else (resp @ block.covariates.T,)
            found.append((log_normalisers, of_noise, counts, for_weights, sums, *of_terms))
            if self._keeps(block):
                kept.append((own, kernels, resp, work))
        if self.kept is not None and kept:
            self.kept[block] = kept
        return found[0] if len(found) == 1 else tuple(map(np.concatenate, zip(*found, strict=True)))

    def again(self, function: Callable[..., np.ndarray], extra: Any, block: Block) -> Sums:
        """Sum ``function(kernels, extra, block, resp, work)`` under the same memberships."""
        chunks: Any = (
            (own, kernels, self._memberships(log_rho, mixtures, block)[0], work)
            for mixtures, own, kernels, log_rho, work in self._chunks(block)
        )
        found = [
            function(kernels, taken(extra, own), block, resp, work)
            for own, kernels, resp, work in (self.kept or {}).get(block, chunks)
        ]
        return (np.concatenate(found),)

    def scores(self, block: Block) -> Sums:
        found, block = [], block.unrounded()
        for mixtures, _, _, log_rho, _ in self._chunks(block):
            batch, weights = self._part(mixtures), self._weights(mixtures, block)
            top, gaps = self._lowered(log_rho, mixtures, batch, block)
            rho, of_noise = _exponentials(log_rho), _exponentials(gaps)
            totals = batch.total(rho) + of_noise
            rho *= np.maximum(log_rho, _NEGLIGIBLE, out=log_rho)
            shortfalls = (batch.total(rho) + of_noise * np.maximum(gaps, _NEGLIGIBLE)) / totals
            logs = np.log(totals)
            terms = np.stack([top + logs, -logs, logs - shortfalls])
            found.append(terms.sum(axis=-1) if weights is None else np.vecdot(terms, weights))
        return tuple(np.concatenate(found, axis=1))

    def weight_moments(self, block: Block) -> Sums:
        """Return each component's sums of the rows' weights, and of their squares."""
        resp = self.memberships(block)
        return resp.sum(axis=1), resp.sum(axis=1) if block.weight is None else resp @ block.weight

    def memberships(self, block: Block) -> np.ndarray:
        """Return the weighted memberships, (components, rows)."""
        if self.kept and block in self.kept:
            return np.concatenate([one[2] for one in self.kept[block]])
        chunks = self._chunks(block)
        return np.concatenate([self._memberships(one[3], one[0], block)[0] for one in chunks])

    def _keeps(self, block: Block) -> bool:
        return self.kept is not None and block.hidden is None

    def _chunks(self, block: Block) -> Iterator[tuple]:
        most = _CHUNK_CELLS // (len(block) * self.width)
        if block.hidden is not None:  # whose many steps would not repay such small chunks
            most = 2 * _CHUNK_CELLS // (block.x.size * self.kernels.nodes)
        if self.batch.ends[-1] <= most or len(self.batch) == 1:
            whole = slice(0, len(self.batch))
            yield whole, slice(None), self.kernels, *self.kernels.log_densities(block)
            return
        if block.memo is None:  # the chunks at least share what they derive from it
            block = replace(block, memo={})
        for mixtures in stretches(self.batch.sizes.tolist(), most):
            kernels = taken(self.kernels, own := self.batch.components(mixtures))
            yield mixtures, own, kernels, *kernels.log_densities(block)

    def _part(self, mixtures: slice) -> Batch:
        is_whole = mixtures.stop - mixtures.start == len(self.batch)
        return self.batch if is_whole else Batch(self.batch.sizes[mixtures])

    def _weights(self, mixtures: slice, block: Block) -> np.ndarray | None:
        if block.weight is None or block.weight.ndim == 1 or self.weightings is None:
            return block.weight
        return block.weight[self.weightings[mixtures]]

    def _lowered(
        self, log_rho: np.ndarray, mixtures: slice, batch: Batch, block: Block
    ) -> tuple[np.ndarray, np.ndarray]:
        """Subtract each row's largest log rho in place. Return it, and the noise's gap to it."""
        top, of_noise = np.empty((len(batch), len(block))), np.full((1, 1), -np.inf)
        if self.noise is not None:
            of_noise = self.noise.log_weights[mixtures, None] + self.noise.box.log_densities(
                block.hidden
            )
        if self.slopes is not None:
            log_rho += (logits := self.slopes[self.batch.components(mixtures)] @ block.covariates)
        if block.offsets is not None:
            log_rho += block.offsets[np.minimum(batch.places, len(block.offsets) - 1)]
            of_noise = of_noise + block.offsets[-1]
            if self.apart is not None:
                log_rho -= self.apart[self.batch.components(mixtures), None] * block.is_labelled
        for among, own, k in batch.groups:
            stack = log_rho[own].reshape(-1, k, len(block))
            highest = np.maximum.reduce(stack, axis=1, out=top[among])
            if self.noise is not None:
                np.maximum(highest, of_noise[among], out=highest)
            stack -= highest[:, None]
        gaps = of_noise if self.noise is None else of_noise - top
        for among, own, k in batch.groups if self.slopes is not None else ():
            stack = logits[own].reshape(-1, k, len(block))
            top[among] -= softmax(stack, self.noise is not None)[1] * block.covariates[0]
        return top, gaps

    def _memberships(self, log_rho: np.ndarray, mixtures: slice, block: Block) -> Sums:
        """Return the weighted memberships, and each mixture's noise count and log normaliser."""
        batch, weights = self._part(mixtures), self._weights(mixtures, block)
        top, gaps = self._lowered(log_rho, mixtures, batch, block)
        resp, totals = _exponentials(log_rho), np.empty_like(top)
        stacks = [(among, resp[own].reshape(-1, k, len(block))) for among, own, k in batch.groups]
        for among, stack in stacks:
            np.add.reduce(stack, axis=1, out=totals[among])
        if self.noise is not None:
            totals += (of_noise := _exponentials(gaps))
        shares = (1 if weights is None else weights) / totals
        for among, stack in stacks:
            stack *= shares[among, None]
        counts = np.zeros(len(batch)) if self.noise is None else np.vecdot(of_noise, shares)
        if weights is not None:
            return resp, counts, np.vecdot(top + np.log(totals), weights)
        # A total lies between 1 and K + 1, so products of 64 cannot overflow, and need one log.
        products = np.multiply.reduceat(totals, np.arange(0, len(block), 64), axis=1)
        return resp, counts, top.sum(axis=1) + np.log(products).sum(axis=1)


def softmax(logits: np.ndarray, has_noise: bool) -> tuple[np.ndarray, np.ndarray]:
    """Turn logits, (mixtures, K, rows), into weights in place, and return their log normalisers."""
    top = logits.max(axis=1, initial=0.0 if has_noise else -np.inf)
    logits -= top[:, None]
    totals = np.exp(logits, out=logits).sum(axis=1) + (np.exp(-top) if has_noise else 0.0)
    logits /= totals[:, None]
    return logits, top + np.log(totals)


def _exponentials(logs: np.ndarray) -> np.ndarray:
    """Return exp(logs), with 0 where that is negligible."""
    counts = np.flatnonzero(logs > _NEGLIGIBLE)
    if len(counts) == logs.size:
        return np.exp(logs)
    found = np.zeros(logs.shape)
    found.ravel()[counts] = np.exp(logs.take(counts))
    return found


class Expectation:
    """The result of an E-step."""

    def __init__(self, over: Pass, rows: Rows, keeps: bool) -> None:
        if keeps and rows.is_local and over.batch.ends[-1] * rows.n * over.width <= KEPT_CELLS:
            over.kept = {}
        self._pass, self.rows, self.kernels = over, rows, over.kernels
        self.weightings, found = over.weightings, rows.total(over.expect)
        self.log_normalisers, self.noise_counts, self.counts, self.weight_counts = found[:4]
        self.sums, self.term_sums = found[4], found[-1]  # the latter only with covariates

    def of_part(self, kernels: Kernels, sums: np.ndarray) -> "Expectation":
        """Return it as a family of some of the columns would have it, if that sums only once."""
        part = copy.copy(self)
        part.kernels, part.sums = kernels, sums
        return part

    def again(self, function: Callable[..., np.ndarray], extra: Any) -> np.ndarray:
        """Return further sums under the same memberships, as :meth:`Pass.again` makes them."""
        return self.rows.total(partial(self._pass.again, function, extra))[0]

    def memberships(self) -> tuple[Sequence[Block], np.ndarray] | None:
        """Return all blocks and their memberships side by side, unless they are on a cluster."""
        if not isinstance(self.rows, LocalRows):
            return None
        return self.rows.blocks, np.hstack([*map(self._pass.memberships, self.rows.blocks)])


class Updates(ABC):
    """A family's steps towards a posterior mode, or towards a variational posterior.

    The objective is the E-step's log normaliser, plus ``log_prior``, plus the weights' own term.
    """

    width = 1  # how many values a component holds for each row of a pass
    sums_twice = False  # whether `update` calls `Expectation.again`
    divides_itself = False  # whether its starts and parameters are in the table's units regardless

    def slopes(self, state: Any) -> np.ndarray | None:
        return None

    @abstractmethod
    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> Any:
        """Return the state after an M-step from each start.

        Where that takes iterations, a few are enough unless it ``is_exact``.
        """

    @abstractmethod
    def kernels(self, state: Any, log_weights: np.ndarray) -> Kernels: ...

    @abstractmethod
    def update(self, state: Any, batch: Batch, expectation: Expectation) -> Any:
        """Make the M-step, and return a state whose objective is no lower."""

    @abstractmethod
    def log_prior(self, state: Any, batch: Batch) -> np.ndarray:
        """Return each mixture's log prior, as the NumPyro program defines it.

        For a posterior it is minus the Kullback-Leibler divergence from the prior, with all its
        constants. It is NaN where a component has collapsed, or is lost in rounding error.
        """

    @abstractmethod
    def parameters(self, state: Any) -> Parameters:
        """Return one mixture's parameters in the table's units, without the weights."""


class ModeUpdates(Updates):
    """The steps of EM, under a prior or for maximum likelihood."""

    @abstractmethod
    def state(self, parameters: Parameters) -> Any:
        """Undo ``parameters``."""

    def is_singular(self, state: Any, batch: Batch, counts: np.ndarray) -> Any:
        """Return whether each mixture has a component on too few rows to have a mode."""
        return False

    def is_stalled(self, state: Any) -> bool:
        """Return whether one mixture's last M-step was held back where the objective still rose."""
        return False


class PosteriorUpdates(Updates):
    """The steps of variational EM. Any subset of a state's components is a valid posterior."""

    def with_plain_tail_step(self) -> "PosteriorUpdates | None":
        """Return updates that move the tail weights as Arnaud et al. (2019) do, if it has them."""
        return None

    def has_collapsed(self, state: Any) -> bool:
        """Return whether one mixture has no scale along some direction."""
        return False

    @abstractmethod
    def point_values(self, k: int) -> int:
        """Count the point estimates in K components, which add nothing to the divergence."""

    def point_cost(self, state: Any, counts: np.ndarray, rows: float) -> float:
        """Return what one mixture's point estimates cost in log evidence. By default BIC says."""
        return self.point_values(len(counts)) * np.log(rows) / 2

    @abstractmethod
    def draws(self, state: Any, count: int, rng: np.random.Generator) -> Parameters:
        """Return independent draws of one mixture's parameters, along a leading axis."""

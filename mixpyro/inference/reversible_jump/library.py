"""A library of partitions, each kept as the probability that every row joins each of its blocks.

An *entry* is one partition, and a *column* is one of its blocks. Each column has an *anchor*, a row
that always joins it. The anchors say which block of any other partition goes with which column, so
the probability of dealing that partition needs no sum over matchings.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_softmax

from mixpyro.numerics.compiled.stream import Stream

# A whole jump links states with at most so many blocks, and so many components.
MOST_BLOCKS, MOST_COMPONENTS = 8, 16
_CELLS, _FEWEST_COLUMNS, _MOST_COLUMNS = 2**18, 32, 512
_NEVER = -1e30  # finite, so that differences of log probabilities are numbers
_SURE = 0.01


class Entry(NamedTuple):
    log_shares: np.ndarray  # (blocks, n)
    anchors: np.ndarray  # (blocks,)

    @classmethod
    def of(cls, labels: np.ndarray, log_densities: np.ndarray, log_priors: np.ndarray) -> "Entry":
        """Build an entry from each row's log predictive density and prior weight in each block."""
        shares = log_softmax(np.nan_to_num(log_densities + log_priors, nan=_NEVER), axis=0)
        blocks = np.arange(len(shares))[:, None]
        own = np.where(labels == blocks, np.maximum(shares, _NEVER), -np.inf)
        # The most typical of a block's sure rows is the least likely to leave it.
        is_sure = own >= own.max(axis=1, keepdims=True) - _SURE
        anchors = np.where(is_sure, np.fmax(log_densities, _NEVER), -np.inf).argmax(axis=1)
        shares[:, anchors] = np.where(blocks == blocks.T, 0.0, _NEVER)
        return cls(np.maximum(shares, _NEVER), anchors)

    @property
    def blocks(self) -> int:
        return len(self.anchors)

    def log_probability(self, labels: np.ndarray) -> float:
        """Return how often a deal gives this partition, which must have as many blocks."""
        return self.log_shares[labels == labels[self.anchors, None]].sum()

    def pairs(self) -> np.ndarray:
        """Return blocks to split off, each with the one that its rows would most readily join.

        There are as many pairs as blocks. Small blocks recur, as they come and go the most often.
        """
        mine = self.log_shares.argmax(axis=0) == np.arange(self.blocks)[:, None]
        pulls = np.array([self.log_shares[:, own].max(axis=1) for own in mine])
        np.fill_diagonal(pulls, -np.inf)
        passed = np.cumsum(mine.sum(axis=1) ** -0.5)
        chosen = np.searchsorted(passed, passed[-1] * (np.arange(self.blocks) + 0.5) / self.blocks)
        return np.column_stack([chosen, pulls.argmax(axis=1)[chosen]])


class Library(NamedTuple):
    """The columns of all entries, padded to a number that depends on the rows alone."""

    log_shares: Any  # (padded n, columns), and 0 for padding
    anchors: Any  # (columns,)
    firsts: Any  # (columns,) the first column of the same entry
    pairs: Any  # (columns, 2) of columns in one entry, from which splits are proposed
    blocks: Any  # (columns,) of the entry, and 0 for padding
    log_weights: Any  # (columns,) at an entry's first column, how often it is dealt; else -inf

    @classmethod
    def of(cls, entries: Sequence[Entry], weights: Sequence[float], padded_n: int) -> "Library":
        size = capacity(padded_n)
        library = cls(
            np.zeros((padded_n, size)),
            np.zeros(size, dtype=int),
            np.arange(size),
            np.zeros((size, 2), dtype=int),
            np.zeros(size, dtype=int),
            np.full(size, -np.inf),
        )
        at = 0
        for entry, weight in zip(entries, weights, strict=True):
            own = slice(at, at + entry.blocks)
            library.log_shares[: entry.log_shares.shape[1], own] = entry.log_shares.T
            library.anchors[own], library.pairs[own] = entry.anchors, at + entry.pairs()
            library.firsts[own], library.blocks[own] = at, entry.blocks
            if entry.blocks <= MOST_BLOCKS:
                library.log_weights[at] = np.log(weight)
            at = own.stop
        return library

    def deal(self, stream: Stream) -> jax.Array:
        """Choose an entry, and draw each row's block from it independently, (padded n,)."""
        first = stream.choice(jnp.exp(self.log_weights))
        offsets = np.arange(MOST_BLOCKS)
        shares = jnp.exp(self.log_shares[:, jnp.minimum(first + offsets, len(self.firsts) - 1)])
        drawn, passed = stream.uniform((len(shares),)), accumulate(shares.T[:-1])
        labels = jnp.minimum(sum(drawn > total for total in passed), self.blocks[first] - 1)
        # Without the barrier, XLA would deal again for every sum that reads a label.
        return jax.lax.optimization_barrier(labels)

    def log_probability(self, labels: jax.Array, blocks: Any) -> jax.Array:
        """Return how often a deal gives this partition, up to a constant."""
        by_block = jax.ops.segment_sum(self.log_shares, labels, MOST_BLOCKS)
        by_column = by_block[labels[self.anchors], np.arange(len(self.anchors))]
        by_entry = self.log_weights.at[self.firsts].add(by_column)
        # Two anchors in one block count as never, so an entry with as many blocks covers every row.
        total = jax.nn.logsumexp(jnp.where(self.blocks == blocks, by_entry, -jnp.inf))
        return jnp.where(total > _NEVER / 2, total, -jnp.inf)


def capacity(padded_n: int) -> int:
    """Return the number of columns. Every jump reads them all, so a long table has fewer."""
    return int(np.clip(min(_CELLS // padded_n, 4 * padded_n), _FEWEST_COLUMNS, _MOST_COLUMNS))

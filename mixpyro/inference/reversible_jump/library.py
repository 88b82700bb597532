"""A library of partitions, each kept as the probability that every row joins each of its blocks.

An *entry* is one partition, and a *column* is one of its blocks. Each column has an *anchor*, a row
that always joins it. The anchors say which block of any other partition goes with which column, so
the probability of dealing that partition needs no sum over matchings.
"""

from collections.abc import Sequence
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
_AS_MANY_BLOCKS = 0.1  # such deals do not change K, and matter only between its modes
_SETTLED_PAIR = 0.03  # its weight, beside 0.5 for a pair that shares a block half of the time


class Entry(NamedTuple):
    log_shares: np.ndarray  # (blocks, n)
    anchors: np.ndarray  # (blocks,)

    @classmethod
    def of(cls, labels: np.ndarray, log_densities: np.ndarray, log_priors: np.ndarray) -> "Entry":
        """Build an entry from each row's log predictive density and prior weight in each block."""
        shares = log_softmax(
            np.nan_to_num(log_densities + log_priors, nan=_NEVER, neginf=_NEVER), axis=0
        )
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
        chosen = _in_proportion(mine.sum(axis=1) ** -0.5)
        return np.column_stack([chosen, pulls.argmax(axis=1)[chosen]])


class Library(NamedTuple):
    """The columns of all entries, padded to a number that depends on the rows alone."""

    log_shares: Any  # (columns, padded n), and 0 for padding
    anchors: Any  # (columns,)
    firsts: Any  # (columns,) the first column of the same entry
    pairs: Any  # (columns, 2) of columns in one entry, from which splits are proposed
    blocks: Any  # (columns,) of the entry, and 0 for padding
    log_weights: Any  # (columns,) at an entry's first column, how often it is dealt; else -inf

    @classmethod
    def of(cls, entries: Sequence[Entry], weights: Sequence[float], padded_n: int) -> "Library":
        size = capacity(padded_n)
        library = cls(
            np.zeros((size, padded_n)),
            np.zeros(size, dtype=int),
            np.arange(size),
            np.zeros((size, 2), dtype=int),
            np.zeros(size, dtype=int),
            np.full(size, -np.inf),
        )
        at = 0
        for entry, weight in sorted(zip(entries, weights, strict=True), key=lambda e: e[0].blocks):
            own = slice(at, at + entry.blocks)
            library.log_shares[own, : entry.log_shares.shape[1]] = entry.log_shares
            library.anchors[own], library.pairs[own] = entry.anchors, at + entry.pairs()
            library.firsts[own], library.blocks[own] = at, entry.blocks
            if entry.blocks <= MOST_BLOCKS:
                library.log_weights[at] = np.log(weight)
            at = own.stop
        return library

    def partitions(self, n: int) -> list[np.ndarray]:
        """Return each entry's most probable labels."""
        firsts = np.unique(self.firsts[self.blocks > 0])
        return [self.log_shares[at : at + self.blocks[at], :n].argmax(axis=0) for at in firsts]

    def focused(self, partitions: Sequence[np.ndarray]) -> "Library":
        """Repeat the pairs whose anchors share a block in some of the partitions and not in others.

        They take the place of most other pairs, whose splits and merges are seldom accepted.
        """
        used = np.count_nonzero(self.blocks)
        ends = np.array(partitions)[:, self.anchors[self.pairs[:used]]]
        chosen = _in_proportion((ends[..., 0] == ends[..., 1]).std(axis=0) + _SETTLED_PAIR)
        return self._replace(pairs=np.concatenate([self.pairs[chosen], self.pairs[used:]]))

    def chances(self, blocks: Any) -> jax.Array:
        """Weigh the entries for a deal from a partition with so many blocks, (columns,)."""
        return jnp.exp(self.log_weights) * jnp.where(self.blocks == blocks, _AS_MANY_BLOCKS, 1.0)

    def deal(self, stream: Stream, blocks: Any) -> jax.Array:
        """Choose an entry, and draw each row's block from it independently, (padded n,)."""
        first = stream.choice(self.chances(blocks))
        drawn = stream.uniform(self.log_shares.shape[1:])

        def offer(column: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            passed = carry[1] + jnp.exp(self.log_shares[column])
            return carry[0] + (drawn > passed), passed

        none = jnp.zeros(drawn.shape, int), jnp.zeros(drawn.shape)
        return jax.lax.fori_loop(first, first + self.blocks[first] - 1, offer, none)[0]

    def log_probability(self, labels: jax.Array, blocks: Any) -> jax.Array:
        """Return how often a deal gives this partition, up to a constant."""
        is_alike, places = self.blocks == blocks, np.arange(len(self.blocks))

        def add(column: jax.Array, by_entry: jax.Array) -> jax.Array:
            is_member = labels == labels[self.anchors[column]]
            return by_entry.at[self.firsts[column]].add((self.log_shares[column] * is_member).sum())

        # Entries with equally many blocks lie together, so the others are not read.
        columns = is_alike.argmax(), jnp.where(is_alike, places + 1, 0).max()
        by_entry = jax.lax.fori_loop(*columns, add, self.log_weights)
        # Two anchors in one block count as never, so an entry with as many blocks covers every row.
        total = jax.nn.logsumexp(jnp.where(is_alike, by_entry, -jnp.inf))
        return jnp.where(total > _NEVER / 2, total, -jnp.inf)


def _in_proportion(weights: np.ndarray) -> np.ndarray:
    """Return as many indices as weights, each repeated in proportion to its own."""
    passed, count = np.cumsum(weights), len(weights)
    return np.searchsorted(passed, passed[-1] * (np.arange(count) + 0.5) / count)


def capacity(padded_n: int) -> int:
    """Return the number of columns. Every jump reads them all, so a long table has fewer."""
    return int(np.clip(min(_CELLS // padded_n, 4 * padded_n), _FEWEST_COLUMNS, _MOST_COLUMNS))

"""The declared number of components, and its prior."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table

MAX_COMPONENTS = 1000
_CUT_TAIL = 1e-3


class FrozenMapping(Mapping[int, float]):
    """A hashable mapping, so that a model which holds one can be hashed too."""

    def __init__(self, items: Iterable[tuple[int, float]]) -> None:
        self._items = dict(sorted(items))

    def __getitem__(self, key: int) -> float:
        return self._items[key]

    def __iter__(self) -> Iterator[int]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def checked_k(k: Any) -> int | range | tuple[int, ...] | FrozenMapping:
    if arguments.is_integer(k):
        return _count(k)
    if hasattr(k, "sf"):
        k = _cut(k)
    if isinstance(k, str | bytes) or not isinstance(k, Iterable):
        raise InputError(
            "k must be a whole number, a range or list of them, a mapping from K to its prior "
            f"probability, or a frozen discrete distribution of SciPy, not {k!r}."
        )
    if isinstance(k, range) and k:
        _count(k[0]), _count(k[-1])
        return k if k.step > 0 else k[::-1]
    if hasattr(k, "items"):
        shares = {
            _count(count): arguments.number(f"The prior probability of K = {count}", p, zero=True)
            for count, p in k.items()
        }
        candidates: Any = FrozenMapping(item for item in shares.items() if item[1] > 0)
    else:
        candidates = tuple(sorted({_count(count) for count in k}))
    if not candidates:
        raise InputError(f"k={k!r} allows no number of components. Try k=range(1, 10).")
    return candidates


def k_probabilities(k: Any) -> FrozenMapping:
    """Return the prior probability of each K that a checked declaration allows."""
    shares = k if isinstance(k, Mapping) else dict.fromkeys([k] if isinstance(k, int) else k, 1.0)
    total = sum(shares.values())
    return FrozenMapping((count, share / total) for count, share in shares.items())


def allowed_counts(model: Any, table: Table) -> Mapping[int, float]:
    """Return the prior on K, given that each known class is a component.

    Any further component needs unlabelled rows. A default ``k`` gives way to more classes.
    """
    prior, classes = model.k_prior, len(table.classes)
    if not classes:
        return prior
    most = classes if table.is_all_labelled else MAX_COMPONENTS
    kept = {k: share for k, share in prior.items() if classes <= k <= most}
    if not kept and classes > MAX_COMPONENTS:
        raise InputError(
            f"The labels name {classes:,} classes, and the limit is {MAX_COMPONENTS:,}. Give each "
            "row's class, not its ID or a measurement."
        )
    if kept or model.k == type(model).k:
        return {k: share / sum(kept.values()) for k, share in kept.items()} or {classes: 1.0}
    reason = "no unlabelled row is left for another" if max(prior) > classes else "each needs a"
    raise InputError(
        f"The labels name {classes:,} classes and {reason} component, but the model has "
        f"k={model.k!r}. Use k={classes}."
    )


def _cut(law: Any) -> dict[int, float]:
    """Return a distribution's probabilities from K = 1 up to where a thousandth of them is left."""
    if not (hasattr(law, "pmf") and hasattr(law, "dist")):
        raise InputError(
            "A distribution for k must be discrete and frozen, such as scipy.stats.poisson(3)."
        )
    counts = np.arange(1, MAX_COMPONENTS + 1)
    if not (total := law.sf(0)) > 0 or not (law.pmf(counts) > 0).any():
        raise InputError(f"This distribution gives K = 1 to {MAX_COMPONENTS} no probability.")
    if not (is_cut := law.sf(counts) <= _CUT_TAIL * total).any():
        raise InputError(
            f"Over {_CUT_TAIL:.1%} of this distribution lies above the limit of {MAX_COMPONENTS} "
            "components. Give one with a lighter tail, or a mapping from K to its probability."
        )
    counts = counts[: is_cut.argmax() + 1]
    return dict(zip(counts.tolist(), law.pmf(counts).tolist(), strict=True))


def _count(k: Any) -> int:
    if arguments.integer("k", k) > MAX_COMPONENTS:
        raise InputError(f"k={k} is above the limit of {MAX_COMPONENTS} components.")
    return int(k)

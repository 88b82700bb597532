"""The declared number of components, and its prior."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError

MAX_COMPONENTS = 1000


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
    if isinstance(k, str | bytes) or not isinstance(k, Iterable):
        raise InputError(
            "k must be a whole number, a range or list of them, or a mapping from K to its "
            f"prior probability, not {k!r}."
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


def _count(k: Any) -> int:
    if arguments.integer("k", k) > MAX_COMPONENTS:
        raise InputError(f"k={k} is above the limit of {MAX_COMPONENTS} components.")
    return int(k)

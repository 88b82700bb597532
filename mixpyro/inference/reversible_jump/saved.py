"""Chains as named arrays in ``Record.details``, from which they can be continued.

These names are part of the file format, with n counting from 0:

- ``schedule_{move}``: attempts per sweep at each move that the chains use.
- ``library_{field}``: the fields of any ``Library``, with the rows first in ``log_shares``.
- ``bank_{i}``: for a user's family, the arrays of its ``Bank``, in order.
- ``k_given_occupied``: P(K | partition), with a row for each count of occupied components from 0.
  Without it, K is counted.
- ``occupied_leads``: present if the fit's K counts only the components that hold rows.
- ``rounding_{edges,widths,shifts}``: the step functions of the recording, with the fine cells too.
- ``chain{n}_tally_{move}``: jumps since the last draw, (adding, removing) by (tried, accepted,
  failed).
- ``chain{n}_{key}``: the chain's state, under the keys of ``ATTRIBUTES``.
"""

from typing import Any

import jax
import numpy as np

from mixpyro.data.rounding import Rounding
from mixpyro.inference.reversible_jump.library import Library
from mixpyro.inference.reversible_jump.moves import Schedule, scheduled
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.models.conditionals import Conditioned
from mixpyro.results.record import ROUNDING

_Arrays = dict[str, np.ndarray]

# This maps each stored key to the attribute of a chain that it holds, in the families that have
# one. The keys are the file format and never change. The attributes follow the code.
ATTRIBUTES = {
    "key": "key",
    "sweeps": "sweeps",
    "active": "active",
    "log_weights": "log_weights",
    "shared": "shared",
    "components": "components",
    "shared_axes": "shared.axes",
    "shared_centre": "shared.centre",
    "shared_rates": "shared.rates",
    "components_means": "components.means",
    "components_variances": "components.variances",
    "components_shrinkages": "components.shrinkages",
    "components_whiteners": "components.whiteners",
    "sized_means": "components.conjugate.means",
    "sized_variances": "components.conjugate.variances",
    "sized_shrinkages": "components.conjugate.shrinkages",
    "sized_whiteners": "components.conjugate.whiteners",
    "sized_sizes": "components.sizes",
    "stretched_roots": "components.roots",
    "student_means": "components.normal.means",
    "student_variances": "components.normal.variances",
    "student_shrinkages": "components.normal.shrinkages",
    "student_whiteners": "components.normal.whiteners",
    "student_sized_means": "components.normal.conjugate.means",
    "student_sized_variances": "components.normal.conjugate.variances",
    "student_sized_shrinkages": "components.normal.conjugate.shrinkages",
    "student_sized_whiteners": "components.normal.conjugate.whiteners",
    "student_sized_sizes": "components.normal.sizes",
    "student_stretched_roots": "components.normal.roots",
    "item_probabilities": "components.items.probabilities",
    "item_rates": "components.items.rates",
    "item_directions": "components.items.directions",
    "item_kappas": "components.items.kappas",
    "components_axes": "components.axes",
    "components_precisions": "components.precisions",
    "components_tails": "components.tails",
    "labels": "labels",
    "rows": "rows",
    "moments_counts": "statistics.counts",
    "moments_means": "statistics.means",
    "moments_scatters": "statistics.scatters",
    "log_likelihood": "log_likelihood",
}
_RATE, _BANK = "schedule_", "bank_"
# These are the keys of a library's fields, in their order.
_LIBRARY = [
    f"library_{name}"
    for name in ("log_shares", "anchors", "firsts", "pairs", "blocks", "log_weights")
]


def packed(chains: list[Chain], schedule: Schedule) -> _Arrays:
    details = {_RATE + name: rate for name, rate in schedule.items()}
    for number, chain in enumerate(chains):
        for path, values in jax.tree.leaves_with_path(chain._replace(tally=None)):
            details[f"chain{number}_{_key_of(path)}"] = values
        details.update(zip(_tally_keys(number, schedule), chain.tally, strict=True))
    return {key: np.asarray(values) for key, values in details.items()}


def packed_bank(conditioned: Conditioned) -> _Arrays:
    arrays = jax.tree.leaves(conditioned.hyper.bank) if conditioned.conditionals.learns else []
    return {f"{_BANK}{at}": np.asarray(values) for at, values in enumerate(arrays)}


def bank_of(details: _Arrays, like: Any) -> Any:
    structure: Any = jax.tree.structure(like)
    return structure.unflatten([details[f"{_BANK}{at}"] for at in range(structure.num_leaves)])


def packed_rounding(rounding: Rounding) -> _Arrays:
    return dict(zip(ROUNDING, rounding[1:], strict=True))


def packed_library(library: Library | None) -> _Arrays:
    return {} if library is None else dict(zip(_LIBRARY, _turned(library), strict=True))


def library_of(details: _Arrays) -> Library | None:
    return _turned(Library(*(details[key] for key in _LIBRARY))) if _LIBRARY[0] in details else None


def _turned(library: Library) -> Library:
    """A file holds the shares with the rows first."""
    return library._replace(log_shares=library.log_shares.T.copy())


def schedule_of(details: _Arrays) -> Schedule:
    """Return the schedule with which the saved chains began."""
    return {
        key.removeprefix(_RATE): float(details[key]) for key in details if key.startswith(_RATE)
    }


def unpacked(details: _Arrays, number: int, like: Chain) -> Chain:
    """Rebuild saved chain ``number``, with the same pytree structure as ``like``."""
    tallies = [details[key] for key in _tally_keys(number, schedule_of(details))]
    chain = jax.tree.map_with_path(
        lambda path, _: details[f"chain{number}_{_key_of(path)}"], like._replace(tally=None)
    )
    return chain._replace(tally=np.array(tallies, np.int64).reshape(like.tally.shape))


def _key_of(path: Any) -> str:
    keys = {attribute: key for key, attribute in ATTRIBUTES.items()}
    return keys[jax.tree_util.keystr(path, simple=True, separator=".")]


def _tally_keys(number: int, schedule: Schedule) -> list[str]:
    return [f"chain{number}_tally_{move.name}" for move in scheduled(schedule)]

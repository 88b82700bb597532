"""The migration of earlier files to the current format, one version at a time.

Each step spells out what its format meant, and takes nothing from code that may change.
"""

from typing import Any

import numpy as np

Contents = dict[str, Any]

_FORMAT_1_MOVES = ("split_combine", "birth_death", "guided", "near")
_FORMAT_1_RATES = {"paper": (1.0, 1.0, 0.0, 0.0), "auto": (1.0, 2.0, 0.5, 1.0)}


def migrated(contents: Contents, version: int) -> Contents:
    for step in _STEPS[version - 1 :]:
        contents = step(contents)
    return contents


def _from_format_1(contents: Contents) -> Contents:
    """Name each move's tally and rate. Format 1 had tallies by position, and a schedule's name."""
    if "chain0_tally" not in contents["details"]:
        return contents
    details = dict(contents["details"])
    tallies = {key: details.pop(key) for key in contents["details"] if key.endswith("_tally")}
    if "split_tried" in contents["sample_stats"]:  # at a fixed K there were no moves
        rates = _FORMAT_1_RATES[contents["settings"]["moves"]]
        for row, (move, rate) in enumerate(zip(_FORMAT_1_MOVES, rates, strict=True)):
            details[f"schedule_{move}"] = np.array(rate)
            details |= {f"{key}_{move}": tally[row] for key, tally in tallies.items()}
    return contents | {"details": details}


_STEPS = (_from_format_1,)

"""The names of the covariance structures: the fourteen of mclust, and the factor structures.

In the fourteen a covariance is v D A D'. The three letters of a name say whether the volume v, the
shape A and the orientation D are Equal among components, Varying, or the Identity.
"""

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.wording import counted

NAMES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
_ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII", "E": "E", "V": "V"}
_FACTOR_NAME = re.compile("(CCU|UUU)([1-9][0-9]{0,3})")
_VOLUME_WORDS = {"E": "equal volume", "V": "varying volume"}
_SHAPE_WORDS = {"E": "equal shape", "V": "varying shape"}
_ORIENTATION_WORDS = {"E": "equal orientation", "V": "varying orientation", "I": "axis-aligned"}


class Structure(NamedTuple):
    """A covariance structure, as its three letters for volume, shape and orientation."""

    volume: str
    shape: str
    orientation: str

    @classmethod
    def named(cls, name: str) -> "Structure":
        """Return the structure of this name. The one-column names E and V are spherical."""
        return cls(*name.ljust(3, "I"))

    @property
    def form(self) -> Literal["spherical", "diagonal", "rotated", "full"]:
        """The form in which the shape and the orientation are stored.

        When shape and orientation are shared alike they form one matrix ("full"). Otherwise the
        structure is a diagonal one in axes of its own ("rotated").
        """
        if self.orientation == "I":
            return "spherical" if self.shape == "I" else "diagonal"
        return "full" if self.shape == self.orientation else "rotated"

    @property
    def separates_volume(self) -> bool:
        """Whether volume and shape are shared differently, and so need a prior each."""
        return self.shape not in ("I", self.volume)

    @property
    def draws_volume_alone(self) -> bool:
        return self.separates_volume or self.form == "spherical"

    @property
    def is_conjugate(self) -> bool:
        return not self.separates_volume and self.form != "rotated"

    def n_parameters(self, k: int, d: int) -> int:
        """Return the number of free values in the K covariances."""
        copies = {"I": 0, "E": 1, "V": k}
        return (
            copies[self.volume]
            + copies[self.shape] * (d - 1)
            + copies[self.orientation] * d * (d - 1) // 2
        )


class Factors(NamedTuple):
    """``q`` factors plus a diagonal, named as by McNicholas and Murphy (2008)."""

    is_shared: bool
    q: int

    @classmethod
    def named(cls, name: str) -> "Factors":
        return cls(name[0] == "C", int(name[3:]))

    @property
    def name(self) -> str:
        return f"{'CCU' if self.is_shared else 'UUU'}{self.q}"

    def n_parameters(self, k: int, d: int) -> int:
        return (1 if self.is_shared else k) * (d * (self.q + 1) - math.comb(self.q, 2))


def is_factor(name: Any) -> bool:
    return isinstance(name, str) and bool(_FACTOR_NAME.fullmatch(name))


def identified_factors(d: int) -> int:
    """Return the most factors that leave fewer free values than a full covariance has."""
    return math.ceil(d + (1 - math.sqrt(8 * d + 1)) / 2) - 1 if d > 1 else 0


def in_words(name: str) -> str:
    if is_factor(name):
        is_shared, count = Factors.named(name)
        whose = "shared by the components" if is_shared else "for each component"
        return f"{counted(count, 'factor')} and unique variances, {whose}"
    if len(name) == 1:
        return "equal variances" if name == "E" else "unequal variances"
    volume, shape, orientation = Structure.named(name)
    if shape == "I":
        return f"spherical, {_VOLUME_WORDS[volume]}"
    return f"{_VOLUME_WORDS[volume]}, {_SHAPE_WORDS[shape]}, {_ORIENTATION_WORDS[orientation]}"


def checked_covariance(covariance: Any) -> str | tuple[str, ...]:
    def checked(name: Any, *more: str) -> str:
        # The two examples show a misspelt name what a factor structure looks like.
        options = (*more, *NAMES, *_ALIASES, "factor", "CCU1", "UUU1")
        return name if is_factor(name) else arguments.choice("covariance", name, options)

    if isinstance(covariance, str) or not isinstance(covariance, Iterable):
        return checked(covariance, "auto")
    if not (names := tuple(map(checked, covariance))):
        raise InputError('The list of covariance structures is empty. Try covariance="auto".')
    return names


def resolved_names(declared: Iterable[str], d: int, most_factors: int) -> tuple[str, ...]:
    """Return the distinct structures that these names mean with d columns."""
    ladders = [
        Factors(is_shared, count).name
        for is_shared in (True, False)
        for count in range(1, max(min(most_factors, identified_factors(d)), 1) + 1)
    ]
    names = [
        own
        for name in declared
        for own in (ladders if name == "factor" else [_ALIASES.get(name, name)])
    ]
    for count in (Factors.named(name).q for name in names if is_factor(name)):
        if count > identified_factors(d):
            least = next(more for more in itertools.count(d) if identified_factors(more) >= count)
            raise InputError(
                f"It takes {least:,} columns to identify {counted(count, 'factor')}, but the data "
                f'have {d:,}. Use {"fewer factors, or " * (d > 3)}covariance="auto".'
            )
    if d > 1 and (short := [name for name in names if len(name) == 1]):
        raise InputError(
            f"covariance={short[0]!r} is for one column, but the data have {d}. "
            f"Use a three-letter name such as {short[0] * 3!r}."
        )
    return tuple(dict.fromkeys(name[0] if d == 1 else name for name in names))

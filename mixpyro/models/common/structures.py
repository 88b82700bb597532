"""The fourteen covariance structures, as choices of volume, shape and orientation.

A covariance is v D A D'. The three letters of a name say whether the volume v, the shape A and
the orientation D are Equal among components, Varying, or the Identity.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError

NAMES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
_ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII", "E": "E", "V": "V"}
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


def in_words(name: str) -> str:
    if len(name) == 1:
        return "equal variances" if name == "E" else "unequal variances"
    volume, shape, orientation = Structure.named(name)
    if shape == "I":
        return f"spherical, {_VOLUME_WORDS[volume]}"
    return f"{_VOLUME_WORDS[volume]}, {_SHAPE_WORDS[shape]}, {_ORIENTATION_WORDS[orientation]}"


def checked_covariance(covariance: Any) -> str | tuple[str, ...]:
    options = (*NAMES, *_ALIASES)
    if isinstance(covariance, str) or not isinstance(covariance, Iterable):
        return arguments.choice("covariance", covariance, ("auto", *options))
    names = tuple(arguments.choice("covariance", name, options) for name in covariance)
    if not names:
        raise InputError('The list of covariance structures is empty. Try covariance="auto".')
    return names


def resolved_names(covariance: str | tuple[str, ...], d: int, *, search: bool) -> tuple[str, ...]:
    """Return the names of the distinct structures that a declaration means with d columns."""
    if covariance == "auto":
        covariance = NAMES if search else "VVV"
    declared = (covariance,) if isinstance(covariance, str) else covariance
    names = [_ALIASES.get(name, name) for name in declared]
    if d > 1 and (short := [name for name in names if len(name) == 1]):
        raise InputError(
            f"covariance={short[0]!r} is for one column, but the data have {d}. "
            f"Use a three-letter name such as {short[0] * 3!r}."
        )
    return tuple(dict.fromkeys(name[0] if d == 1 else name for name in names))

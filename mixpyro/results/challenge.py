"""The outcome of the challenge of a default Gaussian fit by noise and by Student t components."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.wording import counted, percent

# More noise than this swallows real groups, since in many columns its box is tight.
MOST_NOISE = 0.05
_KEY = "challenge_"
_CHALLENGERS = {"noise": "noise", "student": "heavy tails"}


class Entry(NamedTuple):
    k: int
    score: float


class Challenge(NamedTuple):
    tried: list[str]
    entries: dict[str, Entry]  # of the Gaussian fit, and of each challenger that had a whole search

    @classmethod
    def of(cls, details: dict[str, np.ndarray]) -> "Challenge | None":
        held = {key.removeprefix(_KEY): details[key] for key in details if key.startswith(_KEY)}
        entries = {kind: Entry(int(k), score) for kind, (k, score) in held.items() if k}
        return cls([kind for kind in _CHALLENGERS if kind in held], entries) if held else None

    @property
    def winner(self) -> str:
        return max(self.entries, key=lambda kind: self.entries[kind].score)

    def details(self) -> dict[str, np.ndarray]:
        entries = dict.fromkeys(self.tried, Entry(0, 0.0)) | self.entries
        return {_KEY + kind: np.array(entry, dtype=float) for kind, entry in entries.items()}

    def in_words(self, criterion: str, noise_weight: float) -> str:
        kind, gaussian = self.winner, self.entries["gaussian"]
        if kind == "gaussian":
            tried = " or ".join(_CHALLENGERS[one] for one in self.tried)
            return f"Fewer components with {tried} did no better than these Gaussians."
        own = self.entries[kind]
        lead = (
            f"{own.score - gaussian.score:,.1f} higher in {criterion} than the best plain Gaussian "
            f"mixture, which takes {gaussian.k}"
        )
        if kind == "student":
            return f"Heavy tails won: with Student t, {counted(own.k, 'component')} scored {lead}."
        return (
            f"Noise won: with {percent(noise_weight)} of the rows set apart as scattered, "
            f"{counted(own.k, 'component')} scored {lead}."
        )

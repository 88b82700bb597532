"""Differences of log gammas and of digammas, which Student t densities need.

SciPy's functions lose digits in these differences when the tails are light, and importing them
would take longer than a default fit does.
"""

import numpy as np

# Stirling's series is exact to rounding error from this far out.
_SHIFTS = np.arange(10.0)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def log_gamma_gap(t: np.ndarray, h: float) -> np.ndarray:
    """Return log(Gamma(t + h) / (Gamma(t) t^h))."""
    far = t + len(_SHIFTS)
    ends = 1 / np.stack([far + h, far])
    series = ends * np.polyval(_STIRLING[::-1], ends**2)
    steps = np.log1p(h / (t[..., None] + _SHIFTS)).sum(axis=-1)
    leading = (far + h - 0.5) * np.log1p(h / far) - h + h * np.log1p(len(_SHIFTS) / t)
    return leading + series[0] - series[1] - steps


def digamma_gap(t: np.ndarray, h: float) -> np.ndarray:
    """Return digamma(t + h) - digamma(t)."""
    far, near = t + len(_SHIFTS), t[..., None] + _SHIFTS
    ends = np.stack([far + h, far]) ** -2
    series = ends * np.polyval([(2 * j + 1) * term for j, term in enumerate(_STIRLING)][::-1], ends)
    steps = (h / (near * (near + h))).sum(axis=-1)
    return np.log1p(h / far) + h / (2 * far * (far + h)) - series[0] + series[1] + steps

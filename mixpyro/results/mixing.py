"""R-hat and effective sample sizes (Vehtari et al. 2021), with the values that ArviZ gives.

A sampler asks for them at each check, and importing ArviZ would take a fifth of a short fit.
"""

from typing import NamedTuple

import numpy as np

_LEAST_CHAIN_DRAWS = 8


class Mixing(NamedTuple):
    r_hat: float
    ess_bulk: float
    ess_tail: float


def mixing(values: np.ndarray) -> Mixing:
    """Return the rank-normalised diagnostics of draws of shape (chain, draw).

    All are NaN if the draws are constant or too few to judge.
    """
    if (chains := _comparable(values)) is None:
        return Mixing(np.nan, np.nan, np.nan)
    halves = _halves(chains)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tails = (_ess(halves <= end) for end in np.quantile(chains, (0.05, 0.95)))
    return Mixing(float(np.fmax(_r_hat(bulk), _r_hat(folded))), _ess(bulk), min(tails))


def ess_of_mean(values: np.ndarray) -> float:
    chains = _comparable(values)
    return np.nan if chains is None else _ess(_halves(chains) / np.ptp(chains))


def _comparable(values: np.ndarray) -> np.ndarray | None:
    """Return at least two chains, if there is enough to compare."""
    values = np.asarray(values, dtype=float)
    chains = _halves(values) if len(values) == 1 else values
    return None if values.shape[1] < _LEAST_CHAIN_DRAWS or np.ptp(chains) == 0 else chains


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[places].reshape(values.shape)


def _r_hat(chains: np.ndarray) -> float:
    pooled = chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # for chains that never move
        return np.sqrt(pooled / chains.var(axis=1, ddof=1).mean())


def _ess(chains: np.ndarray) -> float:
    """Sum the autocorrelations by the initial monotone sequence of Geyer (1992)."""
    if (chains == chains.flat[0]).all():
        return float(chains.size)
    n, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * n)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:n] / n
    rho = 1 - (covariances[0] * n / (n - 1) - covariances) / (covariances[0] + means.var(ddof=1))
    rho[0] = 1.0
    pairs = rho[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    last = np.append(pairs[:-1] <= 0, True).argmax()
    rest = rho[2 * last] if pairs[last] >= 0 else max(rho[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / np.log10(chains.size)))

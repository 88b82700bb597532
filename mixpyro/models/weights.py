"""The priors on the number of components and on their weights."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._arguments import FrozenMapping
from mixpyro._errors import InputError
from mixpyro.data.box import Box
from mixpyro.data.table import Table
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.batch import Batch

MAX_COMPONENTS = 1000
_CUT_TAIL = 1e-3
_LEAST_COUNT = 1e-290  # keeps the log weight of an empty component finite


def log_dirichlet_constant(concentrations: np.ndarray) -> float:
    return math.lgamma(concentrations.sum()) - sum(map(math.lgamma, concentrations))


class Weights:
    """The Dirichlet prior on the weights, or none. Noise is a last, fixed component.

    Classes whose labelled rows are ``apart`` from these weights gain one row each, so that none
    becomes impossible.
    """

    def __init__(self, concentration: Any, noise: Box | None, apart: int = 0) -> None:
        self.concentration, self.noise, self.apart = concentration, noise, apart
        self._terms: dict[int, tuple[np.ndarray, np.ndarray, float]] = {}

    def dirichlet(self, k: int) -> np.ndarray:
        """Return the concentrations, with their mean for any noise. No prior adds nothing."""
        return self.terms(k)[0]

    @property
    def mode_is_in_log_odds(self) -> bool:
        """Return whether the mode of the weights is taken in log-odds coordinates.

        With a concentration below 1 the Dirichlet density has no mode. In log-odds it gains the
        Jacobian factor prod(weights), and then has one.
        """
        return bool(np.min(self.concentration or 0.0) < 1)

    def powers(self, k: int) -> np.ndarray:
        """Return the powers of the weights in the density whose mode is sought."""
        return self.terms(k)[1]

    def terms(self, k: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the concentrations, the powers and the log of the normalising constant."""
        if k not in self._terms:
            own = np.broadcast_to(self.concentration or 0.0, k).astype(float)
            own = own if self.noise is None else np.append(own, own.mean())
            own[: self.apart] += 1
            constant = 0.0 if self.concentration is None else log_dirichlet_constant(own)
            self._terms[k] = own, own - (not self.mode_is_in_log_odds), constant
        return self._terms[k]

    def of_batch(self, batch: Batch) -> "BatchWeights":
        return BatchWeights(self, batch)

    def added_to(self, components: Parameters, weights: np.ndarray) -> Parameters:
        """Add weights, which may have leading axes, to the components' parameters."""
        if self.noise is None:
            return components | {"weights": weights}
        return components | {
            "weights": weights[..., :-1],
            "noise_weight": np.asarray(weights[..., -1]),
            "noise_log_density": np.full(weights.shape[:-1], self.noise.log_density),
        }


class BatchWeights:
    """The weights of a batch of mixtures. Their ``slots`` hold each one's components and noise."""

    def __init__(self, weights: Weights, batch: Batch) -> None:
        self.batch, self.has_noise = batch, weights.noise is not None
        self.slots = Batch(batch.sizes + 1) if self.has_noise else batch
        self.has_prior = weights.concentration is not None
        dirichlets, powers, constants = zip(*map(weights.terms, batch.sizes.tolist()), strict=True)
        self.dirichlets, self.powers = np.concatenate(dirichlets), np.concatenate(powers)
        self.constants = np.array(constants)

    def mode(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log weights at the posterior mode, and each mixture's log prior there."""
        mass = np.maximum(counts + self.powers, _LEAST_COUNT)
        log_weights = np.log(mass / self.slots.pooled(mass))
        return log_weights, self.constants + self.slots.total(self.powers * log_weights)

    def expectation(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected log weights, and their posterior's divergence (Bishop 2006).

        Without a prior the weights are point estimates, whose divergence is 0.
        """
        from scipy.special import digamma, gammaln

        if not self.has_prior:
            return self.mode(counts)
        totals = self.slots.total(mass := self.dirichlets + counts)
        log_weights = digamma(mass) - self.slots.each(digamma(totals))
        terms = self.slots.total(counts * log_weights - gammaln(mass))
        return log_weights, gammaln(totals) + terms - self.constants

    def parted(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the values of the components, and those of the noise or None."""
        if not self.has_noise:
            return values, None
        return values[self._components], values[self.slots.ends - 1]

    def with_noise(self, of_components: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
        """Undo ``parted``."""
        return (
            np.insert(of_components, self.batch.ends, of_noise) if self.has_noise else of_components
        )

    @cached_property
    def _components(self) -> np.ndarray:
        return np.delete(np.arange(self.slots.ends[-1]), self.slots.ends - 1)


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
        candidates: Any = FrozenMapping(sorted(item for item in shares.items() if item[1] > 0))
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

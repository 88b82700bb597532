"""The columns outside the normal block, called *items*, which are independent within a class.

Together they are one exponential family. A row's *features* are an indicator of each category, each
count, each angle's cosine and sine, and a 1 for each count and angle that was seen. A missing cell
has none. The log density is their product with the *natural* parameters, plus the row's *base*.
All of it runs in NumPy or in JAX.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.coding import TURNS, Coding
from mixpyro.models.latent_class import von_mises
from mixpyro.models.latent_class.priors import ItemPrior
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import gammaln, namespace

# The least probability and rate. At 0, no row could ever bring a class back to that category.
LEAST = 1e-15
_SAME_CODE = 1e-9


class Sums(NamedTuple):
    """The parts of the features, or of their sums or coefficients, along the last axis."""

    levels: Any
    events: Any
    counted: Any
    cosines: Any
    sines: Any
    turned: Any

    def joined(self) -> Any:
        return namespace(self.levels).concatenate(self, axis=-1)

    @property
    def resultants(self) -> Any:
        return namespace(self.sines).hypot(self.cosines, self.sines)


class Values(NamedTuple):
    """The items' parameters. Those of a kind that no column has are empty."""

    probabilities: Any  # (..., levels)
    rates: Any  # (..., counts)
    directions: Any  # (..., angles) in radians
    kappas: Any

    @classmethod
    def of(cls, parameters: Parameters) -> "Values":
        some = next(parameters[n] for n in (*cls._fields, "normal_means") if n in parameters)
        return cls(*(parameters.get(name, some[..., :0]) for name in cls._fields))

    @property
    def named(self) -> Parameters:
        return {name: own for name, own in self._asdict().items() if own.shape[-1]}


@dataclass(frozen=True)
class Items:
    coding: Coding

    @cached_property
    def categorical(self) -> np.ndarray:
        return self.coding.places("categorical")

    @cached_property
    def counts(self) -> np.ndarray:
        return self.coding.places("count")

    @cached_property
    def angles(self) -> np.ndarray:
        return self.coding.places(*TURNS)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of levels of each categorical column."""
        return np.array([len(self.coding.columns[at].levels) for at in self.categorical], int)

    @cached_property
    def codes(self) -> np.ndarray:
        return np.array([code for column in self.coding.columns for code in column.codes])

    @cached_property
    def owners(self) -> np.ndarray:
        """Which categorical column each level belongs to, as indicators, (levels, columns)."""
        return np.eye(len(self.sizes)).repeat(self.sizes, axis=0)

    @cached_property
    def sites(self) -> dict[str, np.ndarray]:
        """The levels, (columns, L), of the site that holds the columns with L levels each."""
        each = self.sizes.repeat(self.sizes)
        return {
            f"probabilities_{size}": np.flatnonzero(each == size).reshape(-1, size)
            for size in np.unique(self.sizes)
        }

    @cached_property
    def radians(self) -> np.ndarray:
        """One unit of each column of angles."""
        return np.array([2 * np.pi / TURNS[self.coding.columns[at].kind] for at in self.angles])

    @cached_property
    def starts(self) -> np.ndarray:
        """Where the turn of each column of angles begins, in radians."""
        return np.array([-np.pi * self.coding.columns[at].is_signed for at in self.angles])

    @cached_property
    def _ends(self) -> list[int]:
        lengths = [len(self.codes), *[len(self.counts)] * 2, *[len(self.angles)] * 3]
        return [0, *np.cumsum(lengths).tolist()]

    @property
    def width(self) -> int:
        return self._ends[-1]

    @property
    def n_parameters(self) -> int:
        return int((self.sizes - 1).sum()) + len(self.counts) + 2 * len(self.angles)

    def parted(self, features: Any) -> Sums:
        return Sums(*(features[..., slice(*self._ends[at : at + 2])] for at in range(6)))

    def features(self, x: Any, steps: Any = None) -> Any:
        """Return those of rows (..., d). A number that is no category's code counts as missing.

        A rounded angle is spread over its column's step, so that ties reward no spike.
        """
        xp = namespace(x)
        gaps = x[..., self.categorical.repeat(self.sizes)] - self.codes
        counts, angles = x[..., self.counts], x[..., self.angles] * self.radians
        is_counted, is_turned = ~xp.isnan(counts), ~xp.isnan(angles)
        angles, lengths = xp.where(is_turned, angles, 0.0), 1.0 * is_turned
        if steps is not None and len(self.angles):
            lengths = lengths * xp.sinc(steps[self.angles] * self.radians / (2 * np.pi))
        return Sums(
            1.0 * (xp.abs(gaps) <= _SAME_CODE * np.maximum(np.abs(self.codes), 1.0)),
            xp.where(counts > 0, counts, 0.0),
            1.0 * is_counted,
            lengths * xp.cos(angles),
            lengths * xp.sin(angles),
            1.0 * is_turned,
        ).joined()

    def base(self, features: Any) -> Any:
        xp, own = namespace(features), self.parted(features)
        found = own.turned @ np.log(self.radians)
        return found - gammaln(own.events + 1, xp).sum(axis=-1) if len(self.counts) else found

    def natural(self, values: Values) -> Any:
        probabilities, rates, directions, kappas = values
        xp = namespace(probabilities)
        return Sums(
            xp.log(xp.maximum(probabilities, 1e-300)),
            xp.log(xp.maximum(rates, 1e-300)),
            -rates,
            kappas * xp.cos(directions),
            kappas * xp.sin(directions),
            -von_mises.log_i0(kappas) - von_mises.LOG_TURN if len(self.angles) else kappas,
        ).joined()

    def by_column(self, levels: Any) -> Any:
        """Sum over the levels of each categorical column."""
        if namespace(levels) is np:
            return levels @ self.owners
        return (levels[..., None] * self.owners).sum(axis=-2)  # which XLA can fuse

    def each_level(self, columns: Any) -> Any:
        return columns[..., np.arange(len(self.sizes)).repeat(self.sizes)]

    def shares(self, levels: Any) -> Any:
        return levels / self.each_level(self.by_column(levels))

    def directions(self, sums: Sums) -> Any:
        return self.wrapped(namespace(sums.sines).arctan2(sums.sines, sums.cosines))

    def wrapped(self, directions: Any) -> Any:
        return self.starts + (directions - self.starts) % (2 * np.pi)

    def mode(self, sums: np.ndarray, prior: ItemPrior | None) -> Values:
        """Return the posterior mode given summed features, or else the maximum likelihood."""
        own, (dirichlet, shape, rates, scale) = self.parted(sums), prior or _FLAT
        probabilities = self.shares(np.maximum(own.levels + (dirichlet - 1), 1e-200))
        means = (own.events + (shape - 1)) / np.maximum(own.counted + rates, 1e-200)
        kappas = own.turned
        if len(self.angles):
            kappas = von_mises.mode(own.turned, own.resultants, scale)
        probabilities, means = np.maximum(probabilities, LEAST), np.maximum(means, LEAST)
        return Values(probabilities, means, self.directions(own), kappas)

    def log_prior(self, prior: ItemPrior, at: Values) -> Any:
        """Return each component's."""
        probabilities, rates, _, kappas = at
        xp = namespace(probabilities)
        found = ((prior.dirichlet - 1) * xp.log(xp.maximum(probabilities, 1e-300))).sum(axis=-1)
        shape, own = prior.rate_shape, prior.rate_rates
        terms = (shape - 1) * xp.log(xp.maximum(rates, 1e-300)) - own * rates
        found += (terms + shape * xp.log(own) - gammaln(shape, xp)).sum(axis=-1)
        found += (von_mises.log_prior(kappas, prior.kappa_scale) - von_mises.LOG_TURN).sum(axis=-1)
        return found - self._log_betas(prior.dirichlet)

    def conjugate_evidence(self, prior: ItemPrior, sums: Sums) -> Any:
        """Return each group's log marginal likelihood of its categories and counts, less bases."""
        xp = namespace(sums.levels)
        found = self._log_betas(prior.dirichlet + sums.levels) - self._log_betas(prior.dirichlet)
        for sign, events, counted in ((1, sums.events, sums.counted), (-1, 0.0, 0.0)):
            shapes, rates = prior.rate_shape + events, prior.rate_rates + counted
            found += sign * (gammaln(shapes, xp) - shapes * xp.log(rates)).sum(axis=-1)
        return found

    def of_kappas(self, prior: ItemPrior, sums: Sums) -> von_mises.Posterior:
        return von_mises.Posterior(sums.turned, sums.resultants, prior.kappa_scale)

    def moments(self, values: Values) -> tuple[Any, Any]:
        """Return the means and variances of the categorical, count and angle columns in turn.

        An angle has its mean direction, and the square of its circular s.d.
        """
        probabilities, rates, directions, kappas = values
        xp, means = namespace(probabilities), self.by_column(probabilities * self.codes)
        gaps = self.codes - self.each_level(means)
        if len(self.angles):
            kappas = -2 * xp.log(xp.maximum(von_mises.mean_cosine(kappas), 1e-300))
        variances = self.by_column(probabilities * gaps**2), rates, kappas / self.radians**2
        return (
            xp.concatenate([means, rates, directions / self.radians], axis=-1),
            xp.maximum(xp.concatenate(variances, axis=-1), LEAST),
        )

    def simulate_prior(self, prior: ItemPrior, k: int, rng: np.random.Generator) -> Values:
        levels = rng.standard_gamma(prior.dirichlet, (k, len(self.codes))) + 1e-300
        rates = rng.standard_gamma(prior.rate_shape, (k, len(self.counts))) / prior.rate_rates
        ratios = rng.beta(von_mises.SHAPE, von_mises.TAIL, shape := (k, len(self.angles)))
        directions = self.starts + 2 * np.pi * rng.random(shape)
        return Values(
            self.shares(levels), rates, directions, prior.kappa_scale * ratios / (1 - ratios)
        )

    def simulate(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw one value from each component, with the columns as ``moments`` has them."""
        probabilities, rates, directions, kappas = values
        found, firsts = [], np.cumsum(self.sizes) - self.sizes
        for first, size in zip(firsts, self.sizes, strict=True):
            reached = probabilities[:, first : first + size - 1].cumsum(axis=1)
            found.append(self.codes[first + (rng.random((len(reached), 1)) > reached).sum(axis=1)])
        angles = self.wrapped(rng.vonmises(directions, kappas)) / self.radians
        return np.column_stack([*found, rng.poisson(rates), angles])

    def _log_betas(self, dirichlets: Any) -> Any:
        xp = namespace(dirichlets)
        if xp is np and dirichlets.ndim == 1:  # which spares EM the import of SciPy
            return sum(map(math.lgamma, dirichlets)) - sum(
                map(math.lgamma, dirichlets @ self.owners)
            )
        whole = gammaln(self.by_column(dirichlets), xp).sum(axis=-1)
        return gammaln(dirichlets, xp).sum(axis=-1) - whole


_FLAT = ItemPrior(1.0, 1.0, 0.0, None)

"""The variational posterior of latent classes.

Given the memberships, that of the items is exact: Dirichlet, gamma, and for an angle a grid over
kappa, given which its direction is von Mises. So its divergence is the expected log likelihood less
the evidence.
"""

from typing import Any

import numpy as np
from scipy.special import digamma

from mixpyro.models.latent_class import von_mises
from mixpyro.models.latent_class.em import ClassUpdates, State
from mixpyro.models.latent_class.items import Sums, Values
from mixpyro.models.latent_class.priors import ItemPrior
from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import PosteriorUpdates


class ClassPosterior(ClassUpdates, PosteriorUpdates):
    prior: ItemPrior

    def of_items(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        items, own = self.items, self.items.parted(sums)
        dirichlets, shapes, rates = self._conjugate(own)
        evidence, pulls, normalisers = (
            items.conjugate_evidence(self.prior, own),
            own.sines,
            own.sines,
        )
        if len(items.angles):
            logs, shares, of_angles = items.of_kappas(self.prior, own).on_grid()
            kappas, evidence = np.exp(logs), evidence + of_angles.sum(axis=1)
            pulls = (shares * kappas * von_mises.mean_cosine(kappas * own.resultants)).sum(axis=0)
            normalisers = (shares * von_mises.log_i0(kappas)).sum(axis=0) + von_mises.LOG_TURN
        natural = Sums(
            digamma(dirichlets) - items.each_level(digamma(items.by_column(dirichlets))),
            digamma(shapes) - np.log(rates),
            -shapes / rates,
            pulls * np.cos(items.directions(own)),
            pulls * np.sin(items.directions(own)),
            -normalisers,
        ).joined()
        return natural, evidence - np.vecdot(natural, sums), sums

    def parameters(self, state: State) -> Parameters:
        items, own = self.items, self.items.parted(state.values)
        (dirichlets, shapes, rates), kappas = self._conjugate(own), own.turned
        if len(items.angles):
            logs, shares, _ = items.of_kappas(self.prior, own).on_grid()
            kappas = (shares * np.exp(logs)).sum(axis=0)
        found = Values(items.shares(dirichlets), shapes / rates, items.directions(own), kappas)
        return self.assembled(self.normal and self.normal.parameters(state.normal), found)

    def draws(self, state: State, count: int, rng: np.random.Generator) -> Parameters:
        items, own = self.items, self.items.parted(state.values)
        dirichlets, shapes, rates = self._conjugate(own)
        levels, events = (rng.standard_gamma(a, (count, *a.shape)) for a in (dirichlets, shapes))
        kappas = rng.random((count, *own.turned.shape))
        if len(items.angles):
            logs, shares, _ = items.of_kappas(self.prior, own).on_grid()
            reached = shares.cumsum(axis=0) - shares / 2
            for at in ((slice(None), *index) for index in np.ndindex(own.turned.shape)):
                kappas[at] = np.exp(np.interp(kappas[at], reached[at], logs[at]))
        directions = items.directions(own) + rng.vonmises(0.0, kappas * own.resultants)
        found = Values(items.shares(levels + 1e-300), events / rates, directions, kappas)
        return self.assembled(self.normal and self.normal.draws(state.normal, count, rng), found)

    def point_values(self, k: int) -> int:
        return 0

    def _conjugate(self, sums: Sums) -> tuple[np.ndarray, ...]:
        prior = self.prior
        shapes, rates = prior.rate_shape + sums.events, prior.rate_rates + sums.counted
        return prior.dirichlet + sums.levels, shapes, rates

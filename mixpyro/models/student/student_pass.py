"""Passes over the rows for elliptical t components, on the arithmetic of the Gaussian pass."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.models.common.quadratic_pass import (
    QuadraticPass,
    Quadratics,
    centred,
    responsibilities,
    scores,
    sums_about_means,
    weighted_sums,
)
from mixpyro.numerics.compiled.special import log1p_of_positive
from mixpyro.numerics.rows import Block, Rows
from mixpyro.numerics.statistics import Expectation, Scores, TailSums


class Kernels(NamedTuple):
    """The components' log densities, in the form that a pass evaluates.

    With h half a row's squared Mahalanobis distance, the log of its unnormalised responsibility is
    log rho = constants - (tails + d / 2) log(1 + h / tails).
    """

    constants: jax.Array  # (slots,), with the log weight; -inf for an unused slot
    tails: jax.Array  # (slots,), half the degrees of freedom
    distances: Any  # -h, as `Quadratics` or as their coefficients on the features


@dataclass(frozen=True)
class StudentPass(QuadraticPass):
    def tail_sums(self, kernels: Kernels, rows: Rows) -> Expectation:
        """Make the E-step, whose ``statistics`` are the :class:`TailSums`."""
        return Expectation(*rows.total(self._tail_sums, self._prepared(kernels)))

    def reweighted(self, kernels: Kernels, tails: jax.Array, rows: Rows) -> Expectation:
        """Make the E-step, with each row's statistics times its latent weight under ``tails``.

        That weight is (df + d) / (df + squared distance), as in Peel and McLachlan (2000).
        """
        log_normaliser, counts, sums = rows.total(self._sums, (self._prepared(kernels), tails))
        return Expectation(log_normaliser, counts, self._statistics(kernels.distances, sums))

    def scores(self, kernels: Kernels, rows: Rows) -> Scores:
        return rows.total(self._scores, self._prepared(kernels))

    def _prepared(self, kernels: Kernels) -> Kernels:
        if self.kind == "centred":
            return kernels
        return kernels._replace(distances=self._coefficients(kernels.distances))

    def _terms(self, kernels: Kernels, block: Block) -> tuple[jax.Array, ...]:
        """Return the gaps or features, and then h, log(1 + h / tails) and log rho."""
        distances: Quadratics | jax.Array = kernels.distances
        if isinstance(distances, Quadratics):
            basis, negated = centred(distances, block)
        else:
            basis = self._features(block)
            negated = distances @ basis
        halves, tails = jnp.maximum(-negated, 0.0), kernels.tails[:, None]
        logs = jax.lax.optimization_barrier(log1p_of_positive(halves * (1 / tails)))
        return basis, halves, logs, kernels.constants[:, None] - (tails + len(block.x) / 2) * logs

    def _tail_sums(self, kernels: Kernels, block: Block) -> tuple[jax.Array, jax.Array, TailSums]:
        _, halves, logs, log_rho = self._terms(kernels, block)
        resp, log_normaliser = responsibilities(log_rho, block)
        f = halves / (halves + kernels.tails[:, None])
        sums = ((resp * terms).sum(axis=1, keepdims=True) for terms in (logs, f, f**2, f**3))
        return log_normaliser, resp.sum(axis=1), TailSums(*sums)

    def _sums(self, arguments: tuple[Kernels, jax.Array], block: Block) -> tuple[Any, ...]:
        kernels, tails = arguments
        basis, halves, _, log_rho = self._terms(kernels, block)
        resp, log_normaliser = responsibilities(log_rho, block)
        mass = resp * (tails[:, None] + len(block.x) / 2) / (tails[:, None] + halves)
        if self.kind == "centred":
            return log_normaliser, resp.sum(axis=1), sums_about_means(basis, mass, block)
        return log_normaliser, resp.sum(axis=1), weighted_sums(basis, mass)

    def _scores(self, kernels: Kernels, block: Block) -> Scores:
        return scores(self._terms(kernels, block.unrounded())[-1], block)

"""The Gaussian pass over rows with missing cells, which it integrates out."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.quadratic_pass import (
    Quadratics,
    responsibilities,
    scores,
    statistics_of,
    sums_about_means,
)
from mixpyro.numerics.compiled.algebra import diagonal
from mixpyro.numerics.rows import Block, Rows
from mixpyro.numerics.statistics import Expectation, Scores


@dataclass(frozen=True)
class IncompletePass:
    """The Gaussian E-step for incomplete rows, by the sweep operator (Little and Rubin 2002).

    Sweeping a precision matrix on a row's missing cells gives all that the E-step needs. The
    observed block becomes the precision of the observed cells, the mixed block holds the slopes of
    the missing cells on them, and the missing block is minus their conditional covariance.
    """

    # These are the log widths of the noise's uniform box. Only a row's observed columns count.
    noise_log_widths: tuple[float, ...] | None

    expands_squares = False

    def expect(self, quadratics: Quadratics, rows: Rows) -> Expectation:
        log_normaliser, *sums = rows.total(self._sums, quadratics)
        statistics = statistics_of(*sums, origin=quadratics.means)
        return Expectation(log_normaliser, statistics.counts, statistics)

    def score(self, quadratics: Quadratics, rows: Rows) -> Scores:
        return rows.total(self._scores, quadratics)

    def _sums(self, quadratics: Quadratics, block: Block) -> tuple[jax.Array, ...]:
        log_rho, gaps, spreads = self._conditioned(quadratics, block.x)
        # A missing cell was never rounded.
        block = block._replace(rounding=jnp.where(jnp.isnan(block.x), 0.0, block.rounding))
        log_rho -= diagonal(quadratics.precisions) @ block.rounding / 2
        resp, log_normaliser = responsibilities(log_rho, block)
        counts, sums, squares = sums_about_means(gaps, resp, block)
        return (
            log_normaliser,
            counts,
            sums,
            squares + (spreads * resp[:, None, None, :]).sum(axis=-1),
        )

    def _scores(self, quadratics: Quadratics, block: Block) -> Scores:
        return scores(self._conditioned(quadratics, block.x)[0], block)

    def _conditioned(self, quadratics: Quadratics, x: jax.Array) -> tuple[jax.Array, ...]:
        """Return log rho, and the conditional mean and covariance of each row's gap from each mean.

        The shapes are (slots, rows), (slots, d, rows) and (slots, d, d, rows).
        """
        missing = jnp.isnan(x)
        is_flat = diagonal(quadratics.precisions)[:, 0] == 0
        precisions = jnp.where(is_flat[:, None, None], jnp.eye(len(x)), quadratics.precisions)
        swept, log_pivots = _swept(precisions, missing)
        gaps = jnp.where(missing, 0.0, x - quadratics.means[:, :, None])
        mapped = (swept * gaps[:, None]).sum(axis=2)
        gaussian = (
            missing.sum(axis=0) * np.log(2 * np.pi) - log_pivots - (gaps * mapped).sum(axis=1)
        ) / 2
        uniform = jnp.asarray(self.noise_log_widths or (0.0,) * len(x)) @ missing
        return (
            quadratics.constants[:, None] + jnp.where(is_flat[:, None], uniform, gaussian),
            jnp.where(missing, -mapped, gaps),
            jnp.where(missing[:, None] & missing, -swept, 0.0),
        )


def _swept(precisions: jax.Array, missing: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each precision swept for each row, (slots, d, d, rows), and the summed log pivots."""
    rank = jnp.cumsum(missing, axis=0)

    def sweep(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        swept, log_pivots = carry
        # Every row sweeps its own next missing cell, if it has one left.
        chosen = missing & (rank == turn + 1)
        line = jnp.where(chosen[:, None], swept, 0.0).sum(axis=1)
        pivot = jnp.where(chosen.any(axis=0), jnp.where(chosen, line, 0.0).sum(axis=1), 1.0)
        line = jnp.where(chosen, -1.0, line)
        rest = jnp.where(chosen[:, None] | chosen, 0.0, swept)
        swept = rest - line[:, :, None] * (line / pivot[:, None])[:, None]
        return swept, log_pivots + jnp.log(pivot)

    start = jnp.broadcast_to(precisions[..., None], (*precisions.shape, missing.shape[1]))
    return jax.lax.fori_loop(0, rank[-1].max(), sweep, (start, jnp.zeros_like(start[:, 0, 0])))

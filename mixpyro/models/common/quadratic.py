"""The E-step of components whose log density is quadratic, with hidden cells integrated out."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies
from mixpyro.data.observations import Block
from mixpyro.models.data import Data
from mixpyro.models.intervals.filter import filtered
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.matrices import diagonal, inverted, times

# Expanding a square loses 1e-16 of the row's squared distance from the table's centre. It is done
# only if every row lies within this many cluster widths of that centre.
_FARTHEST_EXPANDED = 3e2
# With more columns, the products of their pairs outgrow the processor's cache.
_MOST_EXPANDED = 64
# A narrow component can be about as wide as the least interval that holds this share of the rows.
_NARROW_SHARE, _NARROW_ROWS, _WIDTHS_PER_INTERVAL = 0.01, 10, 10.0
_SMALLEST_COUNT = 1e-200


class Conditional(NamedTuple):
    """Each component's normal distribution of a block's hidden cells, given its exact ones."""

    gaps: np.ndarray  # (components, d, rows) from the mean, with the hidden cells at their own
    deviances: np.ndarray  # (components, rows) of the exact cells
    spreads: np.ndarray  # (components, patterns, m, m) the covariances, or only their diagonals
    log_volumes: np.ndarray  # (components, rows) what integrating the hidden cells out adds

    def of_rows(self, block: Block, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the covariance in the form that ``filtered`` takes."""
        columns = block.columns
        means = self.gaps[:, columns, np.arange(len(block))] + centres[:, columns]
        return np.ascontiguousarray(means.swapaxes(0, 1)), self._covariance(block)

    def given(self, block: Block, resp: Any, weights: Any, pulls: Any, bends: Any) -> "Conditional":
        """Take in the intervals, by the filter's ``slopes``, for sums under these memberships.

        ``weights`` are the rows' expected latent weights. The spreads come out summed.
        """
        covariance, gaps, spreads = self._covariance(block), self.gaps.copy(), self.spreads
        means, firsts = pulls / weights, block.firsts
        if spreads.ndim == 3:
            shifts, bends = covariance * means, bends - pulls * means
            added = spreads**2 * np.moveaxis(np.add.reduceat(bends * resp, firsts, axis=-1), 0, -1)
        else:
            shifts = np.einsum("ab...,b...->a...", covariance, means)
            bends -= pulls[:, None] * means
            bends *= resp
            added = (
                spreads @ np.add.reduceat(bends, firsts, axis=-1).transpose(2, 3, 0, 1) @ spreads
            )
        gaps[:, block.columns, np.arange(len(block))] += shifts.swapaxes(0, 1)
        return self._replace(gaps=gaps, spreads=self.summed(block, resp).spreads + added)

    def summed(self, block: Block, resp: np.ndarray) -> "Conditional":
        """Sum the spreads over the rows of each pattern."""
        mass = np.add.reduceat(resp, block.firsts, axis=1)
        return self._replace(spreads=(self.spreads.T * mass.T).T)

    def _covariance(self, block: Block) -> np.ndarray:
        each = np.ascontiguousarray(np.moveaxis(self.spreads, (0, 1), (-2, -1)))
        return each if len(block.patterns) == 1 else each.take(block.pattern_of, axis=-1)


class Quadratics(NamedTuple):
    """log rho = constants - (x - means)' precisions (x - means) / 2.

    With ``coefficients`` a row is expanded into features (1, x, xx'), so that the densities are one
    matrix product and the sums another. Without them each mean is subtracted first, which is slower
    but exact for a tight cluster far away.
    """

    constants: np.ndarray
    means: np.ndarray  # (components, d), less the table's centre
    precisions: np.ndarray  # (components, d, d), or only their diagonals
    coefficients: np.ndarray | None

    @property
    def nodes(self) -> int:
        return 1

    @classmethod
    def of(cls, constants: Any, means: Any, precisions: Any, expands: bool) -> "Quadratics":
        if not expands:
            return cls(constants, means, precisions, None)
        linear, d = times(precisions, means), means.shape[1]
        squares = _packed(precisions)
        coefficients = np.concatenate([constants[:, None], linear, -squares], axis=1)
        coefficients[:, 0] -= np.vecdot(linear, means) / 2
        coefficients[:, d + 1 : 2 * d + 1] /= 2
        return cls(constants, means, precisions, coefficients)

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        if block.hidden is not None:
            found, cells = self.conditional(block), None
            log_rho = self.constants[:, None] - found.deviances / 2 + found.log_volumes
            if not block.only_lacks:
                cells = filtered(*found.of_rows(block, self.means), block.hidden)
                log_rho += cells.log_probability
            return log_rho, (found, cells)
        if self.coefficients is not None:
            features = block.derived(_all_features if self.precisions.ndim == 3 else _own_squares)
            return self.coefficients @ features, features
        gaps = block.x - self.means[:, :, None]
        return self.constants[:, None] - self._deviances(block, gaps)[0] / 2, gaps

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        """Sum the features: of x if the rows are expanded, and otherwise of x - means."""
        if block.hidden is not None:
            found, cells = work
            if cells is None:
                return self.completed_sums(block, resp, found.summed(block, resp))
            return self.completed_sums(block, resp, found.given(block, resp, 1.0, *cells.slopes()))
        return self._gap_sums(block, resp, work) if self.coefficients is None else resp @ work.T

    def completed_sums(self, block: Block, mass: np.ndarray, found: Conditional) -> np.ndarray:
        """Sum the features of rows at their expected values, and add the summed spreads."""
        gaps = found.gaps if self.coefficients is None else found.gaps + self.means[:, :, None]
        sums, d = self._gap_sums(block, mass, gaps), len(block.x)
        sums[:, d + 1 :] += _hidden_squares(block, found.spreads, sums.shape[1] - d - 1)
        return sums

    def statistics(self, sums: np.ndarray) -> SufficientStatistics:
        """Return the statistics, whose scatters have the shape of the precisions."""
        d = self.means.shape[1]
        counts, first, squares = sums[:, 0], sums[:, 1 : d + 1], sums[:, d + 1 :]
        shifts = first / np.maximum(counts, _SMALLEST_COUNT)[:, None]
        if self.precisions.ndim == 2:
            scatters = squares - first * shifts
        else:
            scatters = unpacked(squares, d) - outer(shifts * np.sqrt(counts)[:, None])
        means = shifts if self.coefficients is not None else self.means + shifts
        return SufficientStatistics(counts, means, scatters)

    def conditional(self, block: Block) -> Conditional:
        """Condition the hidden cells M on the exact ones.

        They then have the covariance V = inv(P[M, M]) and the mean -V b, where b = (P gaps)[M]. The
        deviance loses b' V b.
        """
        patterns, gaps = block.patterns, block.x - self.means[:, :, None]
        cells = slice(None), block.columns.T, np.arange(len(block))[:, None]
        count, gaps[cells] = patterns.shape[1], 0.0
        deviances, mapped = self._deviances(block, gaps)
        if self.precisions.ndim == 2:
            among = self.precisions[:, patterns]
            spreads, log_determinants = 1 / among, np.log(among).sum(axis=-1)
        else:
            among = self.precisions[:, patterns[:, :, None], patterns[:, None]]
            flat = inverted(among.reshape(-1, *among.shape[2 + (count == 1) :]))
            spreads, log_determinants = (
                flat[0].reshape(among.shape),
                flat[1].reshape(among.shape[:2]),
            )
            if count < len(block.x):
                pulls = mapped[cells]
                shifts = np.vecdot(spreads[:, block.pattern_of], pulls[:, :, None])
                gaps[cells] = -shifts
                deviances -= np.vecdot(pulls, shifts)
        log_volumes = (count * np.log(2 * np.pi) - log_determinants[:, block.pattern_of]) / 2
        return Conditional(gaps, deviances, spreads, log_volumes + block.log_units)

    def _deviances(self, block: Block, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected squared distances, and the gaps times the precisions."""
        is_diagonal = self.precisions.ndim == 2
        mapped = self.precisions[:, :, None] * gaps if is_diagonal else self.precisions @ gaps
        deviances = np.einsum("cjn,cjn->cn", gaps, mapped)
        if block.rounding is not None:
            own = self.precisions if is_diagonal else diagonal(self.precisions)
            deviances += own @ block.rounding
        return deviances, mapped

    def _gap_sums(self, block: Block, resp: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        weighted = gaps * resp[:, None]
        squares = np.vecdot(weighted, gaps) if self.precisions.ndim == 2 else weighted @ gaps.mT
        squares = _packed(squares)
        if block.rounding is not None:
            squares[:, : len(block.x)] += block.rounding_sums(resp)
        return np.concatenate([resp.sum(1, keepdims=True), weighted.sum(axis=2), squares], axis=1)


def _hidden_squares(block: Block, spreads: np.ndarray, size: int) -> np.ndarray:
    """Add up the patterns' summed spreads, packed as the features are."""
    places = block.patterns
    if spreads.ndim == 4:
        first, second = _pairs(places.shape[1])
        places = _places(len(block.x))[places[:, first], places[:, second]]
        spreads = spreads[:, :, first, second]
    cells = places.ravel() + size * np.arange(len(spreads))[:, None]
    return np.bincount(cells.ravel(), spreads.ravel(), len(spreads) * size).reshape(-1, size)


def features_of(x: np.ndarray) -> np.ndarray:
    """Return 1, x, its squares and the products of its pairs, for rows along the last axis."""
    d = x.shape[-2]
    features = np.empty((*x.shape[:-2], (d + 1) * (d + 2) // 2, x.shape[-1]))
    features[..., 0, :], features[..., 1 : d + 1, :], at = 1.0, x, d + 1
    for lag in range(d):
        np.multiply(x[..., : d - lag, :], x[..., lag:, :], out=features[..., at : at + d - lag, :])
        at += d - lag
    return features


def _all_features(block: Block) -> np.ndarray:
    features, d = features_of(block.x), len(block.x)
    if block.rounding is not None:
        features[d + 1 : 2 * d + 1] += block.rounding
    return features


def _own_squares(block: Block) -> np.ndarray:
    squares = block.x**2 if block.rounding is None else block.x**2 + block.rounding
    return np.concatenate([np.ones((1, len(block))), block.x, squares])


@cache
def _pairs(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two columns of each quadratic feature, one diagonal after another."""
    first = np.concatenate([np.arange(d - lag) for lag in range(d)])
    return first, first + np.repeat(np.arange(d), np.arange(d, 0, -1))


@cache
def _places(d: int) -> np.ndarray:
    (first, second), places = _pairs(d), np.empty((d, d), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _packed(matrices: np.ndarray) -> np.ndarray:
    if matrices.ndim == 2:
        return matrices
    first, second = _pairs(d := matrices.shape[-1])
    return matrices.reshape(len(matrices), -1).take(first * d + second, axis=1)


def unpacked(squares: np.ndarray, d: int) -> np.ndarray:
    """Return symmetric matrices from the sums of quadratic features along the last axis."""
    return squares.take(_places(d), axis=-1)


def can_expand(data: Data, *, is_diagonal: bool = False) -> bool:
    """Return whether expanding the rows into features is both accurate and the faster way."""
    return (is_diagonal or data.d <= _MOST_EXPANDED) and not data.derived(_has_far_rows)


def _has_far_rows(data: Data) -> bool:
    reach = np.maximum(data.high - data.median, data.median - data.low)
    width = np.minimum(np.sqrt(np.diag(data.cluster_covariance)), data.robust_scales)
    intervals = np.array([_least_interval(column) for column in data.frequencies])
    width = np.minimum(width, _WIDTHS_PER_INTERVAL * intervals)
    return bool((reach > _FARTHEST_EXPANDED * width).any())


def _least_interval(column: Frequencies) -> float:
    """Return the least positive length of an interval that holds enough rows for a component."""
    values, reached = column.values, np.cumsum(column.counts)
    rows = max(_NARROW_SHARE * reached[-1], _NARROW_ROWS)
    last = np.maximum(
        np.searchsorted(reached, reached - column.counts + rows), np.arange(len(values)) + 1
    )
    is_inside = last < len(values)
    return (values[last[is_inside]] - values[is_inside]).min(initial=np.inf)

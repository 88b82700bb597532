"""The built-in components as one form, which gives the density of rows with hidden cells."""

import math
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.intervals import Hidden
from mixpyro.models.intervals.completions import COMPLETIONS, Completer
from mixpyro.models.intervals.filter import filtered
from mixpyro.models.intervals.latent_weight import WEIGHT_NODES, over_weight
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import log_sum_exp, namespace

_LOG_TAU = math.log(2 * math.pi)
_READ = ("means", "covariances", "axes", "scales", "column_scales", "df", "tail_weights")


class Expected(NamedTuple):
    """What a row's recorded cells say of the rest, under each component."""

    values: np.ndarray  # (m, components, n) of the hidden cells
    weights: np.ndarray  # (axes or 1, components, n) the latent ones


class Form(NamedTuple):
    """Components along whose axes the rows are normal, jointly Student, or each Student alone.

    Rows come as (d, n), with any number in a hidden cell. ``rounding`` holds the variances of the
    cells that are spread, (d, n). Results are (components, n).
    """

    means: Any  # (components, d)
    whitening: Any  # (components, d, d), whose columns give the coordinates along the axes
    log_volumes: Any  # (components,) minus the log of its determinant's size
    tails: Any = None  # half the degrees of freedom: (components,), or (components, d)

    @classmethod
    def of(cls, parameters: Parameters) -> "Form":
        """Read a built-in family's parameters, and merge their leading axes."""
        xp, leading = namespace(parameters["means"]), parameters["means"].ndim - 1
        own = {
            name: parameters[name].reshape(-1, *parameters[name].shape[leading:])
            for name in _READ
            if name in parameters
        }
        if "axes" in own:
            scales, whitening = own["scales"], own["axes"] / own["scales"][:, None]
            if "column_scales" in own:
                units = own["column_scales"]
                scales, whitening = scales * units, whitening / units[..., None]
        else:
            factor = xp.linalg.cholesky(own["covariances"])
            scales = xp.diagonal(factor, axis1=1, axis2=2)
            whitening = xp.linalg.inv(factor / scales[..., None]).mT / scales[..., None]
        tails = own["df"] / 2 if "df" in own else own.get("tail_weights")
        return cls(own["means"], whitening, xp.log(scales).sum(axis=1), tails)

    @property
    def is_elliptical(self) -> bool:
        return self.tails is None or self.tails.ndim == 1

    def cost(self, m: int) -> int:
        """Count the values that a row with m hidden cells takes."""
        nodes = 1 if self.tails is None else WEIGHT_NODES if self.is_elliptical else COMPLETIONS
        return self.means.size * (m + nodes) + len(self.means) * nodes * m * m * self.is_elliptical

    def in_units(self, scales: Any) -> "Form":
        """Multiply each column by its scale."""
        log_volumes = self.log_volumes + namespace(scales).log(scales).sum()
        return Form(self.means * scales, self.whitening / scales[:, None], log_volumes, self.tails)

    def log_densities(self, x: Any, rounding: Any, hidden: Hidden) -> Any:
        return self._integrated(x, rounding, hidden)[0] - hidden.log_widths()

    def expected(self, x: np.ndarray, hidden: Hidden) -> Expected:
        return self._integrated(x, np.zeros_like(x), hidden)[1]()

    def completer(self, x: Any, hidden: Hidden, labels: Any = None) -> Completer:
        """Pair every row with every component, or with those of its ``labels``, (any, n)."""
        xp = namespace(self.means, x)
        is_hidden = (hidden.columns[:, None] == xp.arange(len(x))[:, None]).any(axis=0)
        x, cells = xp.where(is_hidden, 0.0, x), (self._all(labels), hidden.columns[:, None])
        gaps = xp.where(is_hidden, 0.0, x - xp.swapaxes(self.means[cells[0]], 1, 2))
        if labels is None:
            along = xp.swapaxes(self.whitening.mT @ gaps, 0, 1)
        else:
            along = xp.einsum("cnja,cjn->acn", self.whitening[labels], gaps)
        return Completer(
            along, xp.moveaxis(self.whitening[cells], -1, 1), self.means[cells], hidden
        )

    def log_densities_along(self, squares: Any, labels: Any = None) -> Any:
        """Return the log densities at these squared coordinates, (d, ..., components, n)."""
        xp, labels, d = namespace(squares), self._all(labels), len(squares)
        peaks = -self.log_volumes[labels] - d * _LOG_TAU / 2
        if self.tails is None:
            return peaks - squares.sum(axis=0) / 2
        tails, squares, size = self._sharing_weights(squares, labels)
        falls = (tails + size / 2) * xp.log1p(squares / (2 * tails))
        of_tails = _log_peak(self.tails, size).reshape(len(self.tails), -1).sum(axis=1)
        return peaks + of_tails[labels] - falls.sum(axis=0)

    def latent_weights(self, squares: Any, labels: Any = None) -> Any:
        """Return the expected latent weights at these squared coordinates, (d or 1, ...)."""
        tails, squares, size = self._sharing_weights(squares, self._all(labels))
        return (2 * tails + size) / (2 * tails + squares)

    def _sharing_weights(self, squares: Any, labels: Any) -> tuple[Any, Any, int]:
        """Return each latent weight's tail, and the sum and the number of its squares."""
        if self.is_elliptical:
            return self.tails[labels], squares.sum(axis=0, keepdims=True), len(squares)
        tails = self.tails.T[:, labels]
        return tails.reshape(len(tails), *[1] * (squares.ndim - 3), *labels.shape), squares, 1

    def _all(self, labels: Any) -> Any:
        return np.arange(len(self.means))[:, None] if labels is None else labels

    def _integrated(self, x: Any, rounding: Any, hidden: Hidden) -> tuple[Any, Any]:
        """Return the log probability, and a function that gives the expectations in NumPy."""
        rows = self.completer(x, hidden)
        spread = namespace(self.means).swapaxes(self.whitening.mT**2 @ rounding, 0, 1)
        return (self._filtered if self.is_elliptical else self._completed)(rows, spread)

    def _filtered(self, rows: Completer, spread: Any) -> tuple[Any, Any]:
        xp, (m, d) = namespace(rows.along), rows.loadings.shape[:2]
        precision = xp.einsum("ad...,bd...->ab...", rows.loadings, rows.loadings)
        covariance, log_determinants = _inverted(precision)
        shifts = -(covariance * (rows.loadings * rows.along).sum(axis=1)).sum(axis=1)
        along = rows.along + (rows.loadings * shifts[:, None]).sum(axis=0)
        squares, means = (along**2 + spread).sum(axis=0), rows.centres + shifts
        peaks = -self.log_volumes[:, None] - (log_determinants + (d - m) * _LOG_TAU) / 2
        if self.tails is None:
            cells = filtered(means, covariance, rows.hidden)

            def of_normal() -> Expected:
                moved = (covariance * cells.slopes()[0]).sum(axis=1)
                return Expected(means + moved, np.ones((1, *squares.shape)))

            return peaks - squares / 2 + cells.log_probability, of_normal

        tails = self.tails[:, None]
        shape = tails + (d - m) / 2
        found = over_weight(shape, tails + squares / 2, means, covariance, rows.hidden)

        def of_student() -> Expected:
            pulls = (found.filtered.slopes()[0] * found.shares / found.weights).sum(axis=1)
            weights = (found.shares * found.weights).sum(axis=0, keepdims=True)
            return Expected(means + (covariance * pulls).sum(axis=1), weights)

        of_exact = _log_peak(tails, d - m) - shape * xp.log1p(squares / (2 * tails))
        return peaks + of_exact + found.log_probability, of_student

    def _completed(self, rows: Completer, spread: Any) -> tuple[Any, Any]:
        rows = rows.reweighted(lambda along: self.latent_weights(along**2))
        found = rows.at_nodes(self.tails.T[:, :, None])
        squares = found.along**2 + spread[:, None]
        joint = self.log_densities_along(squares) + found.log_weights
        total = log_sum_exp(joint, axis=0)

        def expected() -> Expected:
            shares = np.exp(joint - total)
            weights = (self.latent_weights(squares) * shares).sum(axis=1)
            return Expected(rows.centres + (found.gaps * shares).sum(axis=1), weights)

        return total, expected


def _log_peak(tails: Any, d: int) -> Any:
    if d == 0:
        return 0.0
    if namespace(tails) is np:
        from mixpyro.models.common.tails import log_peak

        return log_peak(tails, d)
    from mixpyro.numerics.compiled import student

    return student.log_peak(tails, d)


def _inverted(matrices: Any) -> tuple[Any, Any]:
    """Invert positive definite (m, m, ...) matrices by Gauss-Jordan, with log determinants."""
    xp, m, log_determinants = namespace(matrices), len(matrices), 0.0
    for at in range(m):
        pivot, is_own = matrices[at, at], np.arange(m).reshape(m, *[1] * (matrices.ndim - 2)) == at
        line = xp.where(is_own, -1.0, matrices[at])
        others = xp.where(is_own | is_own[:, None], 0.0, matrices)
        matrices = others - line[:, None] * (line / pivot)
        log_determinants = log_determinants + xp.log(pivot)
    return -matrices, log_determinants

"""The contract that a family of components must keep, as one call for a test suite."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from mixpyro import _arguments as arguments
from mixpyro import datasets
from mixpyro._errors import InputError
from mixpyro.data import checks
from mixpyro.data.impossible import numbered_in
from mixpyro.data.intake import as_table
from mixpyro.inference.gradient.modes import nearest_mode, preconditioner_at
from mixpyro.inference.gradient.starts import start_from_init
from mixpyro.inference.gradient.target import Target
from mixpyro.inference.run import Run
from mixpyro.inference.starts.partitions import named_starts
from mixpyro.models import evaluation, predictive
from mixpyro.models.custom import Mixture
from mixpyro.models.custom.coordinates import Expansion, Newton, Packing, prior_at
from mixpyro.models.distributions.mixture import component_log_densities
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.models.sites import point_at, refuse_unknown_sites, site_values
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.context import float64

__all__ = ["check_family"]

_ROWS = 100_000
_NEGLIGIBLE_GAIN = 1e-8
_STANDARD_ERRORS = 5.5  # a false alarm once in 26 million comparisons
# By the inequality of Dvoretzky, Kiefer and Wolfowitz, this gap has a chance below 1e-7.
_LARGEST_CDF_GAP = np.sqrt(np.log(2 / 1e-7) / (2 * _ROWS))


def check_family(family: Family, x: Any = None, *, k: int = 2, seed: int = 0) -> None:
    """Check that the parts of a family agree with each other, near its fit to a table.

    The prior must give the declared parameters, and ``init`` a finite density and gradient. The
    distribution's density must integrate to the frequencies of its own draws, and its moments must
    be theirs. ``n_parameters`` must be the number of directions in which the densities can change.
    Each optional method that the family replaces is compared with the distribution, and ``m_step``
    must reach the maximum that a numerical search finds. A turn of a circular parameter must change
    no density.

    Parameters
    ----------
    family : extend.Family
        An instance of the family.
    x : array or frame, optional
        Rows that the family suits. By default Old Faithful, which has two positive columns.
    k : int
        The number of components.
    seed : int
        The seed of the simulations.

    Raises
    ------
    AssertionError
        With a line for each fault.
    """
    table = as_table(datasets.load("faithful") if x is None else x)
    run, k = Run(arguments.integer("seed", seed, 0)), arguments.integer("k", k)
    if table.is_distributed:
        raise InputError("check_family needs the rows in memory. Pass x.compute().")
    checks.check_fittable(table, k, k)
    with float64():
        try:
            (bound,) = (model := Mixture(family, k)).bind(table)
            with numbered_in(table.values):
                model.check_rows(table)
            start = start_from_init(bound, named_starts(bound, "auto", k, 1, run)[0])
            faults = list(_faults(start.target(bound), start.coordinates, run.rng()))
        except InputError as error:
            faults = [str(error)]
    if faults:
        lines = "".join(f"\n- {fault}" for fault in dict.fromkeys(faults))
        raise AssertionError(f"{type(family).__name__} breaks the contract of a family:{lines}")


def _faults(target: Target, start: np.ndarray, rng: np.random.Generator) -> Iterator[str]:
    family, mode = target.bound.family, nearest_mode(target, start)
    if mode.status == "not_finite":
        yield "The log density or its gradient is not finite at the values that init gives."
        return
    # The checks run away from the mode, so that a parameter such as a skewness has no special
    # value.
    preconditioner = preconditioner_at(target.density, mode.preconditioner.origin, dense=False)
    point = preconditioner(rng.standard_normal(len(start)))
    parameters = target.mixtures(point)[0]
    samples = [
        evaluation.simulate(family, parameters, np.full(_ROWS, at), rng) for at in range(target.k)
    ]
    for component, rows in enumerate(samples):
        yield from _density_faults(family, parameters, component, rows, rng)
        yield from _moment_faults(family, parameters, component, rows)
        yield from _marginal_faults(family, parameters, component, rows, rng)

    rows = np.concatenate([sample[: 4 * len(point)] for sample in samples])
    expected = evaluation.log_densities(family, parameters, rows)
    if not np.allclose(family.log_densities(parameters, rows), expected, rtol=1e-7, atol=1e-7):
        yield "log_densities differs from the log_prob of the distribution."
    declared, rank = family.n_parameters(target.k, rows.shape[1]), _rank(target, point, rows)
    if declared != rank:
        yield f"n_parameters gives {declared}, but {rank} values shape the {target.k} components."
    has_own = type(family).site_values is not Family.site_values
    if has_own and site_values(target.bound, parameters, check=True) is None:
        yield "Under the prior, site_values does not give back the parameters that it was given."
    for name in (name for name, declared in family.parameters.items() if declared.circular):
        turned = parameters | {name: parameters[name] + 2 * np.pi}
        if not np.allclose(evaluation.log_densities(family, turned, rows), expected, 1e-7, 1e-7):
            yield f"{name!r} is declared circular, but a turn of 2 pi changes the density."
    if family.offers("m_step"):
        yield from _step_faults(target, point)


def _step_faults(target: Target, point: np.ndarray) -> Iterator[str]:
    """Check that no site which ``m_step`` gives could go any higher, by the objective's slope."""
    bound, k, parameters = target.bound, target.k, target.mixtures(point)[0]
    family, (x, weights) = bound.family, bound.table.counted_rows
    memberships = weights[:, None] * predictive.probabilities(bound.observed, parameters, x)
    given = family.m_step(bound.hyper(k), x, memberships, parameters)
    sites = Packing.of_sites(target.sites).unpacked(point)
    refuse_unknown_sites(f"{type(family).__name__}.m_step", given, sites)
    kept = {name: free for name, free in sites.items() if name not in {*given, "weights"}}
    stepped = point_at(bound, k, given | {"weights": parameters["weights"]}, kept).unconstrained
    own = Packing(tuple((name, sites[name].shape) for name in given))

    def height(free: jax.Array) -> jax.Array:
        terms = prior_at(family, k, StaticTree.of(bound.hyper(k)), kept | own.unpacked(free))
        each = component_log_densities(family.distribution(terms.parameters), x)
        return jnp.where(memberships > 0, memberships * each, 0).sum() + sum(
            terms.log_priors.values()
        )

    found = jax.device_get(jax.jit(partial(Expansion.of, height))(own.packed(stepped)))
    if not (gain := found.gradient @ Newton.by_diagonal(found).step / 2) < _NEGLIGIBLE_GAIN:
        yield (
            f"m_step does not maximise the weighted log densities plus the log prior: {gain:.2g} "
            "is left to gain. Check that it counts the prior, and no Jacobian."
        )


def _density_faults(
    family: Family, parameters: Parameters, component: int, rows: np.ndarray, rng: Any
) -> Iterator[str]:
    """Compare the share of the draws in some regions with the integral of the density there."""

    def density(points: np.ndarray) -> np.ndarray:
        return np.exp(evaluation.log_densities(family, parameters, points)[:, component])

    if evaluation.is_discrete(family, parameters):
        values, counts = np.unique(rows, axis=0, return_counts=True)
        common = np.argsort(-counts)[:10]
        masses, shares, errors = density(values[common]), counts[common] / _ROWS, 0.0
    else:
        # The regions are the halves of an ellipsoid that holds half the draws, cut across each axis
        # in turn.
        d, centre = rows.shape[1], np.median(rows, axis=0)
        factor = np.linalg.cholesky(parameters["covariances"][component])
        z = np.linalg.solve(factor, (rows - centre).T).T
        radius = np.median(lengths := np.linalg.norm(z, axis=1))
        shares = ((lengths < radius)[:, None] & np.hstack([z < 0, z > 0])).mean(axis=0)
        u = rng.standard_normal((_ROWS, d))
        u *= radius * rng.random((_ROWS, 1)) ** (1 / d) / np.linalg.norm(u, axis=1, keepdims=True)
        log_volume = np.log(radius * np.sqrt(np.pi) * np.diag(factor)).sum() - gammaln(d / 2 + 1)
        heights = np.exp(log_volume) * density(centre + u @ factor.T)
        terms = heights[:, None] * np.hstack([u < 0, u > 0])
        masses, errors = terms.mean(axis=0), terms.std(axis=0) / np.sqrt(_ROWS)
    gaps = np.abs(masses - shares) / np.hypot(errors, np.sqrt(shares / _ROWS))
    if not gaps.max() < _STANDARD_ERRORS:
        at = gaps.argmax()
        yield (
            f"The log_prob and sample of component {component} disagree: a region of probability "
            f"{masses[at]:.3f} holds {shares[at]:.3f} of the draws. Check the normalising constant."
        )


def _moment_faults(
    family: Family, parameters: Parameters, component: int, rows: np.ndarray
) -> Iterator[str]:
    """Compare a component's reported mean and covariance with those of its draws."""
    if not family.reports_moments:
        return
    gaps, covariance = rows - parameters["means"][component], parameters["covariances"][component]
    products = (gaps * gaps[:, [at]] - covariance[at] for at in range(len(covariance)))
    terms = {"mean": [gaps], "covariance": products}
    if evaluation.is_circular(family, parameters):  # whose variance is no mean square
        terms = {"mean": [np.sin(gaps)]}
    for name, errors in terms.items():
        bounds = (
            _STANDARD_ERRORS * e.std(axis=0) - abs(e.sum(axis=0)) / _ROWS**0.5 for e in errors
        )
        if not all((slack > 0).all() for slack in bounds):
            yield f"The {name} of the distribution is not that of its draws."
            return


def _marginal_faults(
    family: Family, parameters: Parameters, component: int, rows: np.ndarray, rng: Any
) -> Iterator[str]:
    """Compare the family's ``simulate`` and ``marginal`` with the draws, column by column."""
    own = family.simulate(parameters, np.full(_ROWS, component), rng)
    for column, (values, others) in enumerate(zip(np.sort(rows.T), np.sort(own.T), strict=True)):
        points = values[_ROWS // 40 :: _ROWS // 20]
        shares = np.searchsorted(values, points, "right") / _ROWS
        simulated = np.searchsorted(others, points, "right") / _ROWS
        if not np.abs(simulated - shares).max() < 2 * _LARGEST_CDF_GAP:
            yield "The rows of simulate do not follow the distribution."
        if (law := family.marginal(parameters, column)) is not None:
            cdf = law.cdf(points[:, None, None]).mean(axis=1)[:, component]
            if not np.abs(cdf - shares).max() < _LARGEST_CDF_GAP:
                yield f"The marginal of column {column} is not that of the distribution's draws."


def _rank(target: Target, point: np.ndarray, rows: np.ndarray) -> int:
    """Count the independent directions in which the components' log densities can change."""
    family, density = target.bound.family, target.density.on_rows(np.arange(1), None)

    def log_densities(coordinates: jax.Array) -> jax.Array:
        components = family.distribution(density(coordinates).parameters)
        return component_log_densities(components, rows)

    slopes = np.nan_to_num(jax.jit(jax.jacfwd(log_densities))(point)).reshape(-1, len(point))
    # The slopes are per posterior standard deviation, so that the columns' units do not matter.
    slopes = slopes * preconditioner_at(target.density, point, dense=False).factor
    sizes = np.linalg.svd(slopes, compute_uv=False)
    return int((sizes > 1e-11 * sizes[0]).sum())

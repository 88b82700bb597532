"""A covariance structure and its prior, flattened into the numbers that the M-step reads."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, multigammaln

from mixpyro.models.common.sizes import Sizes
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.gaussian.priors import Hyperparameters

# Under their own prior, Fraley and Raftery (2005) fit these four structures by a heuristic.
HEURISTIC_STRUCTURES = ("VEI", "EVI", "EEV", "VEV")
_log_multigamma = lru_cache(multigammaln)  # a search asks for one value a hundred times


class Hyper(NamedTuple):
    """The flags of a covariance structure and the coefficients of its log prior.

    Up to ``log_constant``, minus twice the log prior is the sum of these terms:

    - for each component, mean_count log|Sigma| + tr((shrinkage g g' + extra_scatter) Sigma^-1),
      where g is its mean less ``mean``;
    - for each volume v, volume_count log v + s / v, where s is ``volume_scale``, or
      tr(scale C^-1) if the volume is drawn together with its shape C;
    - for each shape drawn on its own, shape_count d log tr(scale C^-1).

    Without a prior all of these coefficients are 0. If the volumes have size factors, ``sizes``
    replaces the terms in ``shrinkage`` and s.
    """

    is_component: Any  # (slots,)
    shares_volume: Any
    shares_shape: Any
    shares_axes: Any
    separates_volume: Any
    is_spherical: Any
    is_rotated: Any
    pattern: Any  # (d, d): 1 where a shape may be non-zero
    rounding_variance: Any  # (d,) of a typical cell, for the start
    column_variances: Any  # (d,) robust variances, against which a collapse is judged
    noise_log_density: Any
    has_prior: Any
    mean: Any
    scale: Any
    extra_scatter: Any
    sizes: Sizes
    shrinkage: Any = 0.0
    mean_count: Any = 0.0
    volume_scale: Any = 0.0
    volume_count: Any = 0.0
    shape_count: Any = 0.0
    log_constant: Any = 0.0


def exact_terms(
    data: Data, parts: Structure, prior: Hyperparameters | None, k: int, slots: int
) -> Hyper:
    """Return the :class:`Hyper` under which each update is the exact conditional mode."""
    table, d = data._table, data.d
    hyper = Hyper(
        is_component=np.arange(slots) < k,
        shares_volume=parts.volume == "E",
        shares_shape=parts.shape == "E",
        shares_axes=parts.orientation == "E",
        separates_volume=parts.separates_volume,
        is_spherical=parts.form == "spherical",
        is_rotated=parts.form == "rotated",
        pattern=np.ones((d, d)) if parts.form == "full" else np.eye(d),
        rounding_variance=data.rounding_variance,
        column_variances=table.robust_scales**2,
        noise_log_density=0.0 if data.noise is None else data.noise.log_density,
        has_prior=prior is not None,
        mean=np.zeros(d),
        scale=np.zeros((d, d)),
        extra_scatter=np.zeros((d, d)),
        sizes=Sizes(),
    )
    if prior is not None:
        terms = _prior_terms(prior, parts, k)
        hyper = hyper._replace(mean=prior.mean - table.centre, shrinkage=prior.shrinkage, **terms)
    return jax.tree.map(np.asarray, hyper)


def heuristic_terms(data: Data, name: str, prior: Hyperparameters, k: int, slots: int) -> Hyper:
    """Return the :class:`Hyper` of the heuristic M-step of Fraley and Raftery (2005).

    This is the maximum likelihood step with the prior's scale added to each scatter, and with
    mclust's divisors.
    """
    d, dof = data.d, prior.dof
    counts = {"VEI": dof + 3, "EVI": d * (dof + 2), "EEV": d * (dof + d + 2), "VEV": 0.0}
    hyper = exact_terms(data, Structure.named(name), None, k, slots)._replace(
        has_prior=True,
        mean=prior.mean - data.median,
        shrinkage=prior.shrinkage,
        extra_scatter=prior.scale,
        volume_count=counts[name],
    )
    return jax.tree.map(np.asarray, hyper)


def _prior_terms(prior: Hyperparameters, parts: Structure, k: int) -> dict[str, Any]:
    """Return the fields of :class:`Hyper` that express this prior for K components."""
    d, copies = len(prior.mean), {"E": 1, "V": k}
    constant = k * d / 2 * np.log(prior.shrinkage / (2 * np.pi))
    terms: dict[str, Any] = {"mean_count": 1.0, "scale": prior.scale}
    if prior.sizes is not None:
        terms["sizes"] = prior.sizes
    is_full = parts.form == "full"
    if parts.draws_volume_alone:
        scale = np.array([[prior.volume_scale]])
        count, normaliser = _draw(prior.dof, scale, False, prior.on_precision)
        terms |= {"volume_scale": prior.volume_scale, "volume_count": count}
    else:
        count, normaliser = _draw(prior.dof, prior.scale, is_full, prior.on_precision)
        terms["volume_count"] = d * count
    constant += copies[parts.volume] * normaliser
    if parts.separates_volume:
        count, normaliser = _draw(prior.dof, prior.scale, is_full, prior.draw_is_inverse)
        terms["shape_count"] = count
        # The likelihood ignores the size of the draw that gives a shape, so that size is set to its
        # own mode.
        constant += copies[parts.shape] * (normaliser + d * count / 2 * (np.log(d * count) - 1))
    return terms | {"log_constant": constant}


def _draw(dof: float, scale: np.ndarray, is_full: bool, on_precision: bool) -> tuple[float, float]:
    """Return (c, log Z) for the prior density Z |Sigma|^(-c/2) exp(-tr(scale Sigma^-1) / 2)."""
    d = len(scale)
    offset = d + 1 if is_full else 2
    log_gamma = _log_multigamma(float(dof) / 2, d) if is_full else d * gammaln(dof / 2)
    normaliser = dof / 2 * np.linalg.slogdet(scale / 2)[1] - log_gamma
    return dof - offset if on_precision else dof + offset, normaliser

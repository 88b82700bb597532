"""Priors on components that share their axes, and their values for one table."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.models.base import Prior
from mixpyro.models.data import Data


class RichardsonGreenValues(NamedTuple):
    """The hyperparameters of the prior of Richardson and Green (1997).

    Gamma is (shape, rate). Along axis m, with one ``rate`` for all components::

    component mean ~ Normal(``mean`` along the axis, spread[m]^2)
    precision      ~ Gamma(shape, rate)
    rate           ~ Gamma(rate_shape, rate_rate[m])
    """

    mean: Any  # (d,), in the columns
    spread: Any  # (d,), along the axes
    shape: Any
    rate_shape: Any
    rate_rate: Any  # (d,), along the axes


class ZhangValues(NamedTuple):
    """The hyperparameters of the prior of Zhang et al. (2004).

    Gamma is (shape, rate). For each component, with the paper's symbols on the right::

    centre         ~ Normal(mean, spread^2 I)                xi ~ N(nu, rho^2 I)
    shrinkage      ~ Gamma(1 / 2, 1 / (2 spread^2))          tau
    rate[m]        ~ Gamma(1 / 2, variances[m])              1 / (2 l), given zeta
    precision[m]   ~ Gamma(dof / 2, rate[m])                 1 / lambda, given r
    component mean ~ Normal(centre, covariance / shrinkage)  mu
    """

    mean: Any  # (d,), in the columns
    spread: Any
    dof: Any
    variances: Any  # (d,), along the axes


class Hyperparameters(NamedTuple):
    values: RichardsonGreenValues | ZhangValues
    axes: Any  # (d, d) with one axis in each column, or None if they are learned
    column_scales: Any = None  # (d,), if the rest refers to columns that are divided by these

    def varied(self, scale: float, shrinkage: float) -> "Hyperparameters":
        values = self.values._replace(spread=self.values.spread / np.sqrt(shrinkage))
        if isinstance(values, ZhangValues):
            return self._replace(values=values._replace(variances=values.variances / scale))
        return self._replace(values=values._replace(rate_rate=values.rate_rate / scale))


@dataclass(frozen=True)
class _AlongAxes(Prior):
    mean: Any = None

    _per_axis: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if name == "mean" or name in self._per_axis:
                value = arguments.frozen_array(name, value, 1)
                if name != "mean" and np.min(value) <= 0:
                    raise InputError(f"{name} must be positive, not {value!r}.")
            else:
                value = arguments.number(name, value)
            arguments.settle(self, **{name: value})

    def _mean(self, default: np.ndarray) -> np.ndarray:
        if self.mean is None:
            return default
        return arguments.per_column("mean", self.mean, len(default))

    def _along_axes(self, name: str, default: np.ndarray, learned: bool) -> np.ndarray:
        if (declared := getattr(self, name)) is None:
            return default
        values = arguments.per_column(name, declared, len(default))
        if learned and np.ptp(values) > 0:
            raise InputError(
                f"Learned axes have no order, so {name} must be one number for all of them. "
                'To give one for each, fix the axes with axes="sample" or a matrix.'
            )
        return values


@dataclass(frozen=True)
class RichardsonGreen(_AlongAxes):
    """The prior of Richardson and Green (1997), along each of the shared axes.

    Means are normal. Precisions are gamma, with a rate that the components share and that has a
    gamma prior itself, so the data decide how wide a typical cluster is.

    Parameters
    ----------
    mean : float or array of shape (d,), optional
        The prior mean of the component means, in the columns. By default the midrange.
    spread : float or array of shape (d,), optional
        Their prior standard deviation along each axis. By default the range of the data, and
        with learned axes the largest range along the sample's axes.
    shape : float
        The shape of a precision's gamma prior (their alpha).
    rate_shape : float
        The shape of the gamma prior on its rate (their g).
    rate_rate : float or array of shape (d,), optional
        The rate of that prior (their h). By default 10 / spread^2.
    """

    spread: Any = None
    shape: float = 2.0
    rate_shape: float = 0.2
    rate_rate: Any = None

    is_guarded = True
    scale_arguments = _per_axis = ("spread", "rate_rate")

    def values(self, data: Data, axes: np.ndarray, learned: bool) -> RichardsonGreenValues:
        low, high = data.extent(axes)
        ranges = np.full(data.d, (high - low).max()) if learned else high - low
        spread = self._along_axes("spread", ranges, learned)
        return RichardsonGreenValues(
            mean=self._mean(axes @ (low / 2 + high / 2)),
            spread=spread,
            shape=self.shape,
            rate_shape=self.rate_shape,
            rate_rate=self._along_axes("rate_rate", 10 / spread**2, learned),
        )


@dataclass(frozen=True)
class Zhang(_AlongAxes):
    """The hierarchical prior of Zhang et al. (2004, section 3).

    It is here to reproduce that paper. It depends on the units of the data, since it expects a
    component's variance to be near 1 / ``variances``. Its density grows without limit as a
    variance nears 0, so it has no mode and duplicate rows attract components.

    Gamma is (shape, rate). Each component has a centre ~ Normal(nu, rho^2 I) and a shrinkage
    tau ~ Gamma(1 / 2, 1 / (2 rho^2)), and its mean is Normal(centre, covariance / tau). Along each
    axis its precision is Gamma(r / 2, rate), where the rate, the paper's 1 / (2 l), is
    Gamma(1 / 2, zeta).

    Parameters
    ----------
    mean : float or array of shape (d,), optional
        The paper's nu. By default the mean of the data.
    spread : float, optional
        Its rho. By default the root of the data's total variance.
    dof : float
        Its r, the degrees of freedom of each precision.
    variances : float or array of shape (d,), optional
        Its zeta. By default the data's variance along each axis, and with learned axes their mean.
        The paper takes the columns' variances instead.
    """

    spread: float | None = None
    dof: float = 4.0
    variances: Any = None

    has_mode = False
    is_collapsed = True
    _per_axis = ("variances",)

    def values(self, data: Data, axes: np.ndarray, learned: bool) -> ZhangValues:
        along = np.diag(axes.T @ data.covariance @ axes)
        variances = np.full(data.d, along.mean()) if learned else along
        return ZhangValues(
            mean=self._mean(data.mean),
            spread=float(np.sqrt(along.sum())) if self.spread is None else self.spread,
            dof=self.dof,
            variances=self._along_axes("variances", variances, learned),
        )

"""Priors on multiple-scale components, and their values for one table."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro.models.base import Prior
from mixpyro.models.common.normal_wishart import Sizes
from mixpyro.models.common.pilot import SIZE_ROWS, TAIL_RATE, TAIL_SHAPE, reach
from mixpyro.models.data import Data

_WEAK, _FIXED_TAIL_SHAPE = 0.01, 2.0
# The default prior adds at most this many pilot variances to a cluster's scatter.
_MOST_PILOT_VARIANCES = 10.0


class Hyperparameters(NamedTuple):
    """The prior of multiple-scale components, in the table's units. Gamma is (shape, rate).

    Along each axis the precision a is Gamma(``shape``, ``rate``), the centre is normal about
    ``mean`` with precision ``shrinkage`` x a, and the tail weight is
    Gamma(``tail_shape``, ``tail_rate``). The axes are uniform.
    """

    mean: Any  # (d,)
    shrinkage: Any
    shape: Any  # (d,)
    rate: Any
    tail_shape: Any
    tail_rate: Any
    sizes: Any = None  # the `Sizes`, if the components have size factors
    column_scales: Any = None  # (d,), if the rest refers to columns that are divided by these

    def varied(self, scale: float, shrinkage: float) -> "Hyperparameters":
        return self._replace(rate=scale * self.rate, shrinkage=shrinkage * self.shrinkage)


@dataclass(frozen=True)
class _AxisPrior(Prior, ABC):
    # Whether a latent weight is Gamma(alpha, 1), as in the paper, or Gamma(alpha, alpha). In the
    # second, the Student form, a precision is 1 / scale^2 whatever the tail weight alpha.
    has_unit_rate: ClassVar[bool]

    @abstractmethod
    def values(self, data: Data) -> Hyperparameters: ...

    def sizes(self, d: int) -> Sizes | None:
        return None


@dataclass(frozen=True)
class NormalGamma(_AxisPrior):
    """A prior of :class:`~mixpyro.MultiScaleMixture` with one rate for all components.

    Along each axis of a component, 1 / scale^2 is Gamma(``shape``, ``rate``) and the centre is
    normal with variance scale^2 / ``shrinkage``. The axes are uniform.

    Parameters
    ----------
    mean : float or array of shape (d,), optional
        The prior mean of the centres. By default the column medians.
    shrinkage : float, optional
        How many rows that mean is worth. By default 0.01, or less if clusters lie so far apart
        that this would widen them.
    shape : float
        The shape of the gamma prior on 1 / scale^2.
    rate : float, optional
        Its rate. By default 0.01 s^2, where s is the geometric mean of the columns' robust
        spreads (1.4826 MAD), or less if clusters are so narrow that this would widen them.
    tail_shape, tail_rate : float
        The gamma prior on each tail weight, which is half the degrees of freedom. Variational EM
        estimates tail weights as points, and uses it only to rank its fits.
    """

    mean: Any = None
    shrinkage: float | None = None
    shape: float = 0.5
    rate: float | None = None
    tail_shape: float = _FIXED_TAIL_SHAPE
    tail_rate: float = TAIL_RATE

    is_guarded = True
    has_unit_rate = False
    scale_arguments = ("rate",)

    def __post_init__(self) -> None:
        if self.mean is not None:
            arguments.settle(self, mean=arguments.frozen_array("mean", self.mean, 1))
        given = [name for name in ("shrinkage", "rate") if getattr(self, name) is not None]
        for name in (*given, "shape", "tail_shape", "tail_rate"):
            arguments.settle(self, **{name: arguments.number(name, getattr(self, name))})

    def values(self, data: Data) -> Hyperparameters:
        mean = data.median
        if self.mean is not None:
            mean = arguments.per_column("mean", self.mean, data.d)
        allowed = _MOST_PILOT_VARIANCES * cluster_variances(data)
        spread = np.exp(np.log(data.robust_scales).mean())
        return Hyperparameters(
            mean=mean,
            shrinkage=self.shrinkage or min(_WEAK, (allowed / reach(data) ** 2).min()),
            shape=np.full(data.d, self.shape),
            rate=self.rate or min(_WEAK * spread**2, allowed.min() / 2),
            tail_shape=self.tail_shape,
            tail_rate=self.tail_rate,
            sizes=self.sizes(data.d),
        )


@dataclass(frozen=True)
class HierarchicalGamma(NormalGamma):
    """The default prior of :class:`~mixpyro.MultiScaleMixture`, in which sizes adapt to the rows.

    It is :class:`NormalGamma`, with the same arguments, except that each component has a
    Gamma(a, a) factor on ``rate`` and ``shrinkage``, as under :class:`Hierarchical`, with
    a = (3 + d / 4) d / 2. A component that has enough rows can therefore be far narrower or thinner
    than the others. Its default ``tail_shape`` is 1, which does not count against heavy tails.
    """

    tail_shape: float = TAIL_SHAPE

    def sizes(self, d: int) -> Sizes:
        # Of the groups that are flat along some axes, one of d / 2 rows pulls hardest.
        rows = SIZE_ROWS + d / 4
        return Sizes(True, rows * d / 2, d * self.shape, d / 2)


@dataclass(frozen=True)
class Arnaud(_AxisPrior):
    """The prior of Arnaud et al. (2019, section 6), for reproducing that paper.

    Centres have mean 0 and shrinkage 1e-4. The precisions of
    :class:`~mixpyro.MultiScalePearsonVII` are gamma with rate 1 and shapes spaced evenly from
    5e-4 to 1e-3. It suits only data near the origin with a spread of about 1. The paper puts no
    prior on the tail weights, so methods that need one use that of :class:`NormalGamma`.
    """

    has_unit_rate = True

    def values(self, data: Data) -> Hyperparameters:
        shape = np.linspace(5e-4, 1e-3, data.d)
        return Hyperparameters(np.zeros(data.d), 1e-4, shape, 1.0, _FIXED_TAIL_SHAPE, TAIL_RATE)


def cluster_variances(data: Data) -> np.ndarray:
    """Return a pilot estimate of a cluster's variances, (d,), which outliers cannot inflate."""
    robust = data.robust_scales**2
    pilot = np.diag(data.within_covariance)
    # A column with few values may be constant within every cell of the pilot.
    return np.where(pilot > 1e-26 * robust, np.minimum(pilot, robust), robust)

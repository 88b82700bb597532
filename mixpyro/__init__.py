"""Bayesian finite mixture models on NumPyro, JAX and ArviZ.

The public interface is the names listed here and those of the modules ``priors``, ``datasets``,
``designs``, ``extend``, ``testing`` and ``sklearn``. Everything else is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mixpyro import _forks as _forks
from mixpyro import _names
from mixpyro._version import __version__ as __version__

_MODULES = ("datasets", "designs", "extend", "priors", "testing")

# This needs an optional package, so `import *` leaves it out.
_OPTIONAL_MODULES = ("sklearn",)

__all__ = [*_names.HOMES, *_MODULES]

if _TYPE_CHECKING:
    from mixpyro import datasets as datasets
    from mixpyro import designs as designs
    from mixpyro import extend as extend
    from mixpyro import priors as priors
    from mixpyro import testing as testing
    from mixpyro._cache import enable_compilation_cache as enable_compilation_cache
    from mixpyro._errors import ConvergenceWarning as ConvergenceWarning
    from mixpyro._errors import DataWarning as DataWarning
    from mixpyro._errors import DivergenceWarning as DivergenceWarning
    from mixpyro._errors import InputError as InputError
    from mixpyro._errors import InterruptedWarning as InterruptedWarning
    from mixpyro._errors import MixpyroWarning as MixpyroWarning
    from mixpyro._errors import SelectionWarning as SelectionWarning
    from mixpyro.api.fit import fit as fit
    from mixpyro.api.jump import ReversibleJumpFit as ReversibleJumpFit
    from mixpyro.api.load import load as load
    from mixpyro.api.result import Fit as Fit
    from mixpyro.data.files import read_table as read_table
    from mixpyro.inference.em.method import EM as EM
    from mixpyro.inference.gradient.nuts import NUTS as NUTS
    from mixpyro.inference.gradient.optimize import Optimize as Optimize
    from mixpyro.inference.gradient.svi import SVI as SVI
    from mixpyro.inference.method import Method as Method
    from mixpyro.inference.reversible_jump.kernel import (
        ReversibleJumpKernel as ReversibleJumpKernel,
    )
    from mixpyro.inference.reversible_jump.method import ReversibleJump as ReversibleJump
    from mixpyro.inference.variational.method import Variational as Variational
    from mixpyro.models.base import Model as Model
    from mixpyro.models.base import Prior as Prior
    from mixpyro.models.custom import Mixture as Mixture
    from mixpyro.models.distributions.orthogonal import UniformOrthogonal as UniformOrthogonal
    from mixpyro.models.distributions.pearson_vii import (
        MultiScalePearsonVII as MultiScalePearsonVII,
    )
    from mixpyro.models.gaussian import GaussianMixture as GaussianMixture
    from mixpyro.models.multi_scale import MultiScaleMixture as MultiScaleMixture
    from mixpyro.models.shared_axes import SharedAxesMixture as SharedAxesMixture
    from mixpyro.models.student import StudentMixture as StudentMixture
    from mixpyro.studies.compare import compare as compare
    from mixpyro.studies.sensitivity import sensitivity as sensitivity
    from mixpyro.studies.study import study as study
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES + _OPTIONAL_MODULES:
            return _import_module(f"{__name__}.{name}")
        if name in _names.HOMES:
            return _names.public(name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)

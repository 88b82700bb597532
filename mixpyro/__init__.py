"""Bayesian finite mixture models on NumPyro, JAX and ArviZ.

The public interface is the names listed here and those of the modules ``priors``, ``datasets``,
``designs`` and ``sklearn``. Everything else is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use, so that importing the package (and `--help`) costs no JAX import.
_HOMES = {
    "fit": "_fit",
    "compare": "_studies.compare",
    "study": "_studies.study",
    "GaussianMixture": "families.gaussian.model",
    "MultiScaleMixture": "families.multi_scale.model",
    "SharedAxesMixture": "families.shared_axes.model",
    "MultiScalePearsonVII": "distributions.pearson_vii",
    "UniformOrthogonal": "distributions.orthogonal",
    "EM": "inference.em.method",
    "Variational": "inference.variational.method",
    "ReversibleJump": "inference.reversible_jump.method",
    "ReversibleJumpKernel": "inference.reversible_jump.kernel",
    "NUTS": "inference.gradient.nuts",
    "SVI": "inference.gradient.svi",
    "Optimize": "inference.gradient.optimize",
    "Fit": "results.fit",
    "ReversibleJumpFit": "results.jump.fit",
    "load": "results.fit",
    "enable_compilation_cache": "_cache",
    "read_table": "data.files",
    "InputError": "_errors",
    "MixpyroWarning": "_errors",
    "ConvergenceWarning": "_errors",
    "DataWarning": "_errors",
    "DivergenceWarning": "_errors",
    "InterruptedWarning": "_errors",
    "SelectionWarning": "_errors",
}
_MODULES = ("datasets", "designs", "priors")

# Needs an optional package, so `import *` leaves it out.
_OPTIONAL_MODULES = ("sklearn",)

__all__ = [*_HOMES, *_MODULES]

if _TYPE_CHECKING:
    from mixpyro import datasets as datasets
    from mixpyro import designs as designs
    from mixpyro import priors as priors
    from mixpyro._cache import enable_compilation_cache as enable_compilation_cache
    from mixpyro._errors import ConvergenceWarning as ConvergenceWarning
    from mixpyro._errors import DataWarning as DataWarning
    from mixpyro._errors import DivergenceWarning as DivergenceWarning
    from mixpyro._errors import InputError as InputError
    from mixpyro._errors import InterruptedWarning as InterruptedWarning
    from mixpyro._errors import MixpyroWarning as MixpyroWarning
    from mixpyro._errors import SelectionWarning as SelectionWarning
    from mixpyro._fit import fit as fit
    from mixpyro._studies.compare import compare as compare
    from mixpyro._studies.study import study as study
    from mixpyro.data.files import read_table as read_table
    from mixpyro.distributions.orthogonal import UniformOrthogonal as UniformOrthogonal
    from mixpyro.distributions.pearson_vii import MultiScalePearsonVII as MultiScalePearsonVII
    from mixpyro.families.gaussian.model import GaussianMixture as GaussianMixture
    from mixpyro.families.multi_scale.model import MultiScaleMixture as MultiScaleMixture
    from mixpyro.families.shared_axes.model import SharedAxesMixture as SharedAxesMixture
    from mixpyro.inference.em.method import EM as EM
    from mixpyro.inference.gradient.nuts import NUTS as NUTS
    from mixpyro.inference.gradient.optimize import Optimize as Optimize
    from mixpyro.inference.gradient.svi import SVI as SVI
    from mixpyro.inference.reversible_jump.kernel import (
        ReversibleJumpKernel as ReversibleJumpKernel,
    )
    from mixpyro.inference.reversible_jump.method import ReversibleJump as ReversibleJump
    from mixpyro.inference.variational.method import Variational as Variational
    from mixpyro.results.fit import Fit as Fit
    from mixpyro.results.fit import load as load
    from mixpyro.results.jump.fit import ReversibleJumpFit as ReversibleJumpFit
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES + _OPTIONAL_MODULES:
            return _import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)

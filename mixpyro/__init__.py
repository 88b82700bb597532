"""Bayesian finite mixture models on NumPyro, JAX and ArviZ.

The public interface is the names in ``__init__.pyi`` and those of the modules ``priors``,
``datasets``, ``designs``, ``extend``, ``testing`` and ``sklearn``. Everything else is internal.
"""

from lazy_loader import attach_stub as _attach_stub

from mixpyro import _forks as _forks
from mixpyro._version import __version__ as __version__

# Names load on first use, so that importing the package (and `--help`) costs no JAX import.
__getattr__, _, _names_in_stub = _attach_stub(__name__, __file__)

# The module `sklearn` needs an optional package, so `import *` leaves it out.
__all__ = [name for name in _names_in_stub if name not in ("sklearn", "__version__")]


def __dir__() -> list[str]:
    return sorted(__all__)

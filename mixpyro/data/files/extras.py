"""The readers that only the extra ``mixpyro[formats]`` installs."""

from importlib import import_module
from typing import Any

from mixpyro._errors import InputError


def reader(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This is {kind}, and reading it needs {module.replace('_', '-')}, which the extra "
            "mixpyro[formats] installs. Install that, or save the table as CSV."
        ) from None

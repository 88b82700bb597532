"""The registry of users' families that saved fits may name. A file never triggers an import."""

from typing import TypeVar
from weakref import WeakSet

from mixpyro._errors import InputError
from mixpyro.models.family import Family

F = TypeVar("F", bound=type[Family])

_BY_NAME: dict[str, type[Family]] = {}
# Running a notebook's cell again defines a new class, while fits of the old one still exist.
_REGISTERED: WeakSet[type[Family]] = WeakSet()


def register(family: F) -> F:
    """Let fits of a family be saved and loaded. Use it as a decorator of the class.

    A file holds the name of the class and the values of its fields, and no code. The program that
    loads it must therefore define and register the same class first.
    """
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise InputError(f"register takes a subclass of mixpyro.extend.Family, not {family!r}.")
    earlier = _BY_NAME.get(family.__name__, family)
    if earlier.__module__ != family.__module__:
        raise InputError(
            f"{earlier.__module__} has already registered a family called {family.__name__}, and "
            "a saved fit could not tell the two apart. Rename one."
        )
    _BY_NAME[family.__name__] = family
    _REGISTERED.add(family)
    return family


def name_of(family: Family) -> str:
    name = type(family).__name__
    if type(family) not in _REGISTERED:
        raise InputError(
            f"To save a fit of {name}, first call mixpyro.extend.register({name}), as the program "
            "that loads it must too."
        )
    return name


def family_named(name: str) -> type[Family]:
    if name not in _BY_NAME:
        raise InputError(
            f"This fit is of a family called {name!r}, which a file cannot define. Import the "
            "code that defines it and calls mixpyro.extend.register, and then load the fit."
        )
    return _BY_NAME[name]

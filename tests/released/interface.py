"""The names of the API reference, with their parameters and attributes."""

import dataclasses
import functools
import importlib
import inspect
import re
import warnings

import mixpyro
from docs.public import is_internal
from tests.manual import reference_names
from tests.released.recorded import FIXTURES
from tests.skew_normal import SkewNormal

FAITHFUL = mixpyro.datasets.load("faithful")
gaussian = mixpyro.GaussianMixture

# Users receive or subclass these, so their constructors are no part of the interface.
_NEVER_BUILT = "Model Method Prior Family Components Data Partition Fit ReversibleJumpFit"
_ATTRIBUTES = {
    "returned:Diagnosis": "trustworthy statistics",
    "mixpyro.sklearn:MixtureEstimator": "model method random_state fit_ n_components_ weights_ "
    "means_ covariances_ labels_ converged_",
}
_CLASSES = "Fit InputError MixpyroWarning"

_MODEL = gaussian(2, "VVV")
_IS_LONG = (FAITHFUL["eruptions"] > 3).to_numpy(int)
# Only a family's methods receive these, or only some fits have them, so the class must do.
_ON_THE_CLASS = re.compile(
    r"(Data|Family)\.|\w*Fit\.(df|classes|loadings|unique_variances|item_probabilities|coefficients)$"
)
_INSTANCES = {
    "Fit": lambda: mixpyro.load(FIXTURES / "multi-scale-variational.nc"),
    "ReversibleJumpFit": lambda: mixpyro.load(FIXTURES / "gaussian-reversible-jump.nc"),
    "Design": lambda: mixpyro.designs.Design([5, 5], [0, 1]),
    "MixtureEstimator": lambda: mixpyro.sklearn.MixtureEstimator(_MODEL).fit(FAITHFUL),
    "MultiScalePearsonVII": lambda: mixpyro.MultiScalePearsonVII.student(
        FAITHFUL.to_numpy()[0], instance("mixpyro", "Fit").axes[0], 1.0, 5.0
    ),
    "Mixture": lambda: mixpyro.Mixture(SkewNormal()),
    "MixtureClassifier": lambda: mixpyro.sklearn.MixtureClassifier(_MODEL).fit(FAITHFUL, _IS_LONG),
    "Groups": lambda: instance("mixpyro", "Fit").groups(),
    "Sensitivity": lambda: mixpyro.sensitivity(FAITHFUL, gaussian([1, 2], "VVV"), "em", vary="k"),
    "Program": lambda: _MODEL.program(FAITHFUL),
    "Diagnosis": lambda: instance("mixpyro", "Fit").diagnose(),
    "Comparison": lambda: mixpyro.compare(FAITHFUL, [_MODEL], folds=None),
    "Study": lambda: mixpyro.study({"faithful": lambda rng: (FAITHFUL, _IS_LONG)}, [_MODEL], 1),
}


@functools.cache
def instance(module, name):
    """An object of a public class, made as a user would make it."""
    with warnings.catch_warnings(action="ignore", category=mixpyro.MixpyroWarning):
        return (_INSTANCES.get(name) or resolve(f"{module}:{name}"))()


def resolve(key):
    """The object behind ``module:name`` or ``module:Class.member``."""
    module, name = key.split(":")
    owner, _, member = name.partition(".")
    if module == "returned":
        found = type(instance(module, owner))
    else:
        found = getattr(importlib.import_module(module), owner)
    if not member:
        return found
    if inspect.isroutine(method := getattr(found, member, None)) and callable(method):
        return method
    return getattr(found if _ON_THE_CLASS.match(name) else instance(module, owner), member)


def parameters_of(function):
    return [
        {"name": name, "kind": found.kind.name}
        | ({} if found.default is found.empty else {"default": repr(found.default)})
        for name, found in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def bases_of(cls):
    """Those that an ``except`` clause, a warnings filter or ``isinstance`` may name."""
    return [
        base.__name__
        for base in cls.__mro__[1:-1]
        if base.__name__ in [*_CLASSES.split(), "Distribution", "MCMCKernel"]
        or base.__module__ == "builtins"
    ]


def _members(cls):
    """Documented methods and properties, less those that belong to another public class."""
    for base in reversed(cls.__mro__):
        is_own = base is cls or base.__name__ not in mixpyro.__all__
        if is_own and base.__module__.startswith("mixpyro"):
            for name, value in vars(base).items():
                is_method = inspect.isfunction(value) or isinstance(value, classmethod)
                is_public = name == "__call__" or not (name[0] == "_" or is_internal(cls, name))
                is_property = isinstance(value, property | functools.cached_property)
                if is_public and (is_method or is_property) and value.__doc__:
                    yield name, is_method


def documented():
    """Each name of the reference and each of its members, and whether users call it."""
    for module, name, is_imported in reference_names():
        found = getattr(importlib.import_module(module), name)
        key = f"{module if is_imported else 'returned'}:{name}"
        is_error = inspect.isclass(found) and issubclass(found, BaseException)
        yield key, is_imported and not is_error and name not in _NEVER_BUILT.split()
        if inspect.isclass(found):
            yield from ((f"{key}.{member}", is_method) for member, is_method in _members(found))


def record():
    entries = {}
    for key, is_called in documented():
        found = resolve(key)
        entry = entries[key] = {"parameters": parameters_of(found)} if is_called else {}
        if inspect.isclass(found):
            entry["bases"] = bases_of(found)
            entry["attributes"] = _ATTRIBUTES.get(key, "").split()
            if is_called and dataclasses.is_dataclass(found):
                made = instance(*key.split(":"))
                entry["attributes"] = [parameter["name"] for parameter in entry["parameters"]]
                # A default of None may stand for a documented value, which the object then shows.
                entry["settled"] = {
                    parameter["name"]: repr(value)
                    for parameter in entry["parameters"]
                    if parameter.get("default") == "None"
                    and isinstance(value := getattr(made, parameter["name"]), int | str)
                }
    return entries

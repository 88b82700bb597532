"""The names of the API reference, with their parameters and attributes."""

import dataclasses
import functools
import importlib
import inspect
import re

import mixpyro
from tests.manual import ROOT
from tests.released.answers import FAITHFUL, FIXTURES, gaussian, quietly

# The reference names these in its prose, and gives them no heading.
_IN_PROSE = {"mixpyro:MultiScalePearsonVII.student": True}
_ATTRIBUTES = {
    "returned:Diagnosis": "trustworthy statistics",
    "mixpyro.sklearn:MixtureEstimator": "model method random_state fit_ n_components_ weights_ "
    "means_ covariances_ labels_ converged_",
}
_CLASSES = "Fit InputError MixpyroWarning"

_MODEL = gaussian(2, "VVV")
_INSTANCES = {
    "Fit": lambda: mixpyro.load(FIXTURES / "multi-scale-variational.nc"),
    "ReversibleJumpFit": lambda: mixpyro.load(FIXTURES / "gaussian-reversible-jump.nc"),
    "Design": lambda: mixpyro.designs.Design([5, 5], [0, 1]),
    "MixtureEstimator": lambda: mixpyro.sklearn.MixtureEstimator(_MODEL).fit(FAITHFUL),
    "MultiScalePearsonVII": lambda: mixpyro.MultiScalePearsonVII.student(
        FAITHFUL.to_numpy()[0], instance("mixpyro", "Fit").axes[0], 1.0, 5.0
    ),
    "Program": lambda: _MODEL.program(FAITHFUL),
    "Diagnosis": lambda: instance("mixpyro", "Fit").diagnose(),
    "Comparison": lambda: mixpyro.compare(FAITHFUL, [_MODEL], folds=None),
    "Study": lambda: mixpyro.study(
        {"faithful": lambda rng: (FAITHFUL, (FAITHFUL["eruptions"] > 3).to_numpy(int))}, [_MODEL], 1
    ),
}


@functools.cache
def instance(module, name):
    """An object of a public class, made as a user would make it."""
    return quietly(_INSTANCES.get(name) or resolve(f"{module}:{name}"))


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
    return getattr(instance(module, owner), member)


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


def documented():
    """Each heading of the reference, and whether it shows a signature."""
    page, module = (ROOT / "docs" / "api.md").read_text(), None
    for level, title, signature in re.findall(r"^(#{2,4}) (.*)\n(\n```text)?", page, flags=re.M):
        if level == "##":
            module = title.strip("`") if title.startswith("`") else "returned"
        else:
            yield f"{module}:{title.strip('`')}", bool(signature)


def record():
    entries = {}
    for key, is_called in (dict(documented()) | _IN_PROSE).items():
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

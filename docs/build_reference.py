"""Write the API reference from the docstrings: ``python -m docs.build_reference``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import mixpyro
from mixpyro._fitted.groups import Groups
from mixpyro._studies.comparison import Comparison
from mixpyro._studies.sensitivity import Sensitivity
from mixpyro._studies.tables import Study
from mixpyro.models.program import Program
from mixpyro.results.diagnosis import Diagnosis

PAGE = Path(__file__).with_name("api.md")
_HEAD = """# API reference

These names are the public interface, and they keep working in later releases. Everything else in
the package is internal. `python -m docs.build_reference` writes this page from the docstrings.
"""
# Users receive or subclass these, so their constructors are no part of the interface.
_NEVER_BUILT = ("Model", "Method", "Prior", "Family", "Components", "Data", "Partition")
_INTERNAL_HOOKS = ("em_updates", "variational_updates", "gibbs_updates")
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", flags=re.M)


def reference() -> str:
    parts = [_HEAD, *_module(mixpyro), *_module(mixpyro.sklearn)]
    parts.append("## Objects that are returned, not imported\n")
    for returned in (Program, Groups, Diagnosis, Comparison, Study, Sensitivity):
        parts += _entry(returned.__name__, returned, "###", is_called=False)
    return "\n".join(parts)


def _module(module: ModuleType) -> Iterator[str]:
    members = {name: getattr(module, name) for name in module.__all__}
    yield f"## `{module.__name__}`\n"
    for name, member in members.items():
        if not inspect.ismodule(member):
            yield from _entry(name, member, "###", is_called=name not in _NEVER_BUILT)
    for member in filter(inspect.ismodule, members.values()):
        yield from _module(member)


def _entry(name: str, member: Any, level: str, is_called: bool = True) -> Iterator[str]:
    yield f"{level} `{name}`\n"
    if is_called and (signature := _signature(member)):
        lines = textwrap.fill(name + signature, 96, subsequent_indent="    ")
        yield f"```text\n{lines}\n```\n"
    yield _markdown(inspect.getdoc(member) or "")
    if inspect.isclass(member):
        for attribute, value in _own_members(member).items():
            yield from _entry(f"{name}.{attribute}", value, "####")


def _own_members(cls: type) -> dict[str, Any]:
    """Documented methods and properties, less those listed under another public class."""
    bases = [
        base
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("mixpyro")
        and (base is cls or base.__name__ not in mixpyro.__all__)
    ]
    return {
        name: value
        for base in bases
        for name, value in vars(base).items()
        if (name == "__call__" or not name.startswith("_"))
        and (inspect.isfunction(value) or isinstance(value, property | cached_property))
        and value.__doc__
        and name not in _INTERNAL_HOOKS
    }


def _signature(member: Any) -> str:
    """Without annotations, and only for what users call themselves."""
    is_class = inspect.isclass(member)
    if not callable(member) or (is_class and issubclass(member, BaseException)):
        return ""
    parameters = inspect.signature(member).parameters
    if is_class and "record" in parameters:
        return ""
    kept = [p.replace(annotation=p.empty) for name, p in parameters.items() if name != "self"]
    # A prior's repr lists the hyperparameters that it leaves to the data.
    return re.sub(r"(?<==)(\w+)\((\w+=None(, )?)+\)", r"\1()", str(inspect.Signature(kept)))


def _markdown(docstring: str) -> str:
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", docstring).replace("``", "`")
    summary, *sections = _SECTION.split(text)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title in ("Parameters", "Attributes"):
            items = re.sub(r"^(\S[^:\n]*?)(?: : (.*))?$", _item, body.strip(), flags=re.M)
            parts.append(re.sub(r"^    ", "  ", items, flags=re.M))
        else:
            parts.append(f"**{title}.** {body.strip()}")
    return "\n\n".join(parts) + "\n"


def _item(match: re.Match) -> str:
    name = match[1].replace("*", r"\*")
    return f"- **{name}** ({match[2]}):" if match[2] else f"- **{name}**:"


if __name__ == "__main__":
    PAGE.write_text(reference())

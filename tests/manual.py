"""The code examples of the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
_AT_THE_TOP = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")]
PAGES = [*_AT_THE_TOP, *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), flags=re.S | re.M)


def shell_commands(page):
    lines = "".join(examples(page, "(?:sh|console)")).replace("\\\n", "").splitlines()
    return [line.removeprefix("$ ") for line in lines]


def mixpyro_commands(page):
    """Shell examples that use the product. CI itself runs the others."""
    # `./run` would build an environment, and the tests already have one.
    commands = [line.removeprefix("./run ") for line in shell_commands(page)]
    return [command for command in commands if re.match(r"(python -m )?mixpyro ", command)]


def reference_names():
    """Each name of the API reference, as (module, name, whether users import it)."""
    listed = re.findall(r"^   (~?)(mixpyro\S*)\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    return [(module, name, not mark) for mark, module, name in listed]

"""The code examples of the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), flags=re.S | re.M)


def mixpyro_commands(page):
    """Shell examples that use the product. The others install it, test it or time it."""
    lines = "".join(examples(page, "(?:sh|console)")).replace("\\\n", "").splitlines()
    # `./run` would build an environment, and the tests already have one.
    commands = [line.removeprefix("$ ").removeprefix("./run ") for line in lines]
    return [command for command in commands if re.match(r"(python -m )?mixpyro ", command)]

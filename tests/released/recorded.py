"""The values that each release gave. Never edit one to pass a test."""

import functools
import json
from pathlib import Path

FOLDER = Path(__file__).parent
FIXTURES = FOLDER.parent / "fixtures" / "format-1"
RELEASES = ("0.1.0", "0.2.0", "0.3.0")


@functools.cache
def recorded(name, release=RELEASES[0]):
    if (name, release) == ("programs", "0.2.0"):  # which recorded none of its own
        return {}
    return json.loads((FOLDER / release / f"{name}.json").read_text())

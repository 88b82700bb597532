"""The values that release 0.1.0 gave. Never edit one to pass a test."""

import functools
import json
from pathlib import Path

FOLDER = Path(__file__).with_name("0.1.0")


@functools.cache
def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text())

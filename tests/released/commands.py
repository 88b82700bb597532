"""The command line's flags, and the keys of its JSON."""

import contextlib
import io
import json
import re
import runpy
import sys
from unittest import mock

from tests.released.recorded import FIXTURES

_FIT = ["fit", "example:faithful", "--json"]
JSON_COMMANDS = {
    "gaussian": [*_FIT, "-k", "2", "--covariance", "VVV"],
    "multi-scale": [*_FIT, "-k", "2", "--model", "multi-scale"],
    "shared-axes": [*_FIT, "-k", "1-4", "--model", "shared-axes"],
    "predict": ["predict", str(FIXTURES / "gaussian-em-dask.nc"), "example:faithful", "--json"],
}


def run(*arguments):
    """``python -m mixpyro``, in this process so that compiled programs are shared.

    Returns the exit status, standard output and standard error.
    """
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(sys, "argv", ["mixpyro", *arguments]))
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(err))
        try:
            runpy.run_module("mixpyro", run_name="__main__")
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def flags_of(*command):
    """Each flag that the help lists, and whether it takes a value."""
    status, out, err = run(*command, "--help")
    assert status == 0, err
    flags = {}
    for spellings in re.findall(r"^  (-\S+(?: \S+)*)", out, flags=re.M):
        words = spellings.replace(", ", " ").split()
        flags |= {word: not words[-1].startswith("-") for word in words if word.startswith("-")}
    return flags


def json_keys(name):
    status, out, err = run(*JSON_COMMANDS[name])
    assert status == 0, err
    printed = json.loads(out)
    return [*printed, *(f"selection.{key}" for key in printed.get("selection", [{}])[0])]


def record():
    flags = {f"flags of {command}": flags_of(command) for command in ("fit", "predict", "sample")}
    keys = {f"keys of {name}": json_keys(name) for name in JSON_COMMANDS}
    return {"flags of mixpyro": flags_of()} | flags | keys

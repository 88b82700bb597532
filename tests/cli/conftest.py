from typing import NamedTuple

import pytest

from mixpyro.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """The command line, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        status = main([*command.split(), *more])
        return Outcome(status, *capsys.readouterr())

    return run

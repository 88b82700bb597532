"""The README, the manual and the docstrings say what the code does."""

import doctest
import importlib
import itertools
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from docs import build_reference, include_source
from mixpyro._names import MODELS
from tests.clusters import two_clusters
from tests.manual import PAGES, ROOT, examples, mixpyro_commands
from tests.pairs import same_partition

pytestmark = [
    pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning"),
    pytest.mark.usefixtures("shared_cache"),
]

MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "mixpyro").rglob("*.py"))
    if ">>> " in path.read_text()
]
SHELL_PAGES = [page for page in PAGES if mixpyro_commands(page)]


def named(pages):
    # pytest would skip a test that has no cases, and the suite would pass.
    assert pages, "No page has an example of this kind."
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.mark.slow
@named([page for page in PAGES if examples(page)])
def test_python_examples_run(page, tmp_path):
    # A process of its own, since an example may change JAX's settings or start workers.
    run([sys.executable, "-c", "\n".join(examples(page))], tmp_path)


@pytest.mark.slow
@named(SHELL_PAGES)
def test_shell_examples_run(page, tmp_path):
    # The files that the examples take to be the reader's own.
    (table, labels), (new, _) = two_clusters(), two_clusters(seed=1)
    table.to_excel(tmp_path / "table.xlsx", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)

    for command in mixpyro_commands(page):
        printed = run(["bash", "-euo", "pipefail", "-c", command], tmp_path)
        words = shlex.split(command, comments=True)
        if "fit" in words:
            assert re.search(r"\b\d+ components?\b", printed), printed
        for option, name in itertools.pairwise(words):
            if option in ("--report", "--save"):
                assert (tmp_path / name).stat().st_size > 0
            if option == "--labels":
                assert same_partition(pd.read_csv(tmp_path / name)["cluster"], labels)


def test_no_shell_example_is_missed():
    assert {"README.md", "command-line.md"} <= {page.name for page in SHELL_PAGES}
    for page in PAGES:
        # Whatever the block's language, and whatever comes before the command.
        blocks = "".join(examples(page, r"\w*"))
        shown = re.findall(r"\bmixpyro (?:fit|predict) [^\s\\]*", blocks)
        found = "\n".join(mixpyro_commands(page))
        assert [command for command in shown if command not in found] == [], page.name


def run(command, folder):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
        "XDG_CACHE_HOME": str(folder / "cache"),
    }
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0
    assert failed == 0


@named(PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_api_reference_is_current():
    message = "Run `python -m docs.build_reference`."
    assert build_reference.PAGE.read_text() == build_reference.reference(), message


@named(PAGES)
def test_included_source_is_current(page):
    text = page.read_text()
    assert text == include_source.with_source(text), "Run `python -m docs.include_source`."


def test_the_manual_shows_every_model_and_the_outside_family():
    shown = {
        found[2] for page in PAGES for found in include_source.INCLUDE.finditer(page.read_text())
    }
    models = {f"mixpyro/models/{name.replace('-', '_')}.py" for name in (*MODELS, "mixture")}
    assert shown == {*models, "tests/skew_normal.py"}

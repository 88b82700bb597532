"""The README, the manual and the docstrings say what the code does."""

import doctest
import importlib
import importlib.util
import inspect
import itertools
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import mixpyro
from docs import include_source
from docs.run_notebooks import NOTEBOOKS
from mixpyro._names import MODELS
from tests.clusters import two_clusters
from tests.manual import PAGES, ROOT, examples, mixpyro_commands, reference_names, shell_commands
from tests.pairs import same_partition
from tests.surveys import ITEMS, survey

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
    answers = survey([*ITEMS, "visits"])
    pyreadstat.write_sav(answers.x.join(answers.covariates), tmp_path / "survey.sav")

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
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] + NOTEBOOKS]
    assert [path for path in paths if path not in readme] == ["docs/index.md"]


@named(PAGES)
def test_no_example_escapes_ci(page):
    text, script = page.read_text(), (ROOT / ".ci/run").read_text()
    # Only the package's own source is shown without being run as an example.
    assert "```py\n" not in include_source.INCLUDE.sub("", text)
    languages = set(re.findall(r"^```(\w+)", text, flags=re.M))
    assert languages <= {"python", "py", "sh", "console", "text"}
    for command in shell_commands(page):
        is_run = command.removeprefix("./run ") in mixpyro_commands(page)
        assert is_run or command.split("#")[0].strip() in script
    # The studies and benchmarks take too long, but they must exist.
    for module in re.findall(r"python -m ([\w.]*\w)", text):
        assert importlib.util.find_spec(module), module


def test_the_reference_lists_the_public_names_and_no_others():
    members = [getattr(mixpyro, name) for name in mixpyro.__all__]
    modules = [mixpyro, mixpyro.sklearn, *filter(inspect.ismodule, members)]
    public = {
        (module.__name__, name)
        for module in modules
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert {(module, name) for module, name, imported in reference_names() if imported} == public


def test_every_cited_work_is_in_the_bibliography():
    entries = (ROOT / "docs/reference/bibliography.md").read_text().splitlines()
    files = [*PAGES, *NOTEBOOKS, ROOT / "NOTICE", *(ROOT / "mixpyro").rglob("*.py")]
    citation = re.compile(r"\b([A-Z][a-zä]+[A-Za-z]*)(?: et al\.)?(?:'s)? \(?((?:19|20)\d\d)[),]")
    cited = {
        pair for file in files for pair in citation.findall(" ".join(file.read_text().split()))
    }
    assert ("Zhang", "2004") in cited
    known = {(who, year) for who, year in cited if any(who in e and year in e for e in entries)}
    assert cited - known == set()


def test_the_project_files_agree():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == (
        mixpyro.__version__
    )
    assert f"\nversion: {mixpyro.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    headings = re.findall(r"^([a-z, ]+)\n    \S", (ROOT / "NOTICE").read_text(), flags=re.M)
    assert sorted(", ".join(headings).split(", ")) == sorted(mixpyro.datasets.names())


@named(PAGES)
def test_included_source_is_current(page):
    text = page.read_text()
    assert text == include_source.with_source(text), "Run `python -m docs.include_source`."


def test_the_manual_shows_every_model_and_the_outside_family():
    shown = {
        found[2] for page in PAGES for found in include_source.INCLUDE.finditer(page.read_text())
    }
    models = {f"mixpyro/models/{name.replace('-', '_')}/model.py" for name in MODELS}
    models |= {"mixpyro/models/gaussian/factor_model.py"}
    assert shown == {*models, "mixpyro/models/mixture.py", "tests/skew_normal.py"}

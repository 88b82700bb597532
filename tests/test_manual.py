"""The README, the manual and the docstrings say what the code does."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs import build_reference
from tests.manual import PAGES, ROOT, examples

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")

MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "mixpyro").rglob("*.py"))
    if ">>> " in path.read_text()
]


def mixpyro_commands(page):
    """Shell blocks that use the product. The others install it, test it or time it."""
    return [block for block in examples(page, "sh") if re.search(r"^mixpyro ", block, re.M)]


def named(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.mark.slow
@named([page for page in PAGES if examples(page)])
def test_python_examples_run(page, tmp_path):
    # A process of its own, since an example may change JAX's settings or start workers.
    run([sys.executable, "-c", "\n".join(examples(page))], tmp_path)


@pytest.mark.slow
@named([page for page in PAGES if mixpyro_commands(page)])
def test_shell_examples_run(page, tmp_path):
    run(["bash", "-euo", "pipefail", "-c", "\n".join(mixpyro_commands(page))], tmp_path)


def run(command, folder):
    import jax

    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
        "XDG_CACHE_HOME": str(folder / "cache"),
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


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

"""The layers, the public surface and what importing costs."""

import ast
import subprocess
import sys

import pytest

import mixpyro
from tests.manual import ROOT

LAYERS = {"_errors": 0, "_arguments": 0, "results": 3, "inference": 4}
LAYERS |= dict.fromkeys(["_numerics", "data", "distributions", "models", "updates", "families"], 2)
FRONT = 5
SOURCES = sorted((ROOT / "mixpyro").rglob("*.py"))


def imports_of(path):
    """Every name of ours that a file imports, inside functions too, less "mixpyro."."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        parts = [name.split(".") for name in names]
        yield from (part[1:] or ["mixpyro"] for part in parts if part[0] == "mixpyro")


def package_of(path):
    return path.relative_to(ROOT / "mixpyro").parts[0].removesuffix(".py")


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(ROOT)} imports {'.'.join(name)}"
        for path in SOURCES
        for name in imports_of(path)
        if LAYERS.get(name[0], FRONT) > LAYERS.get(package_of(path), FRONT)
        and name != ["__version__"]
    ]
    assert upward == []


def test_backends_know_no_family():
    known = [
        f"{path.relative_to(ROOT)} imports {'.'.join(name)}"
        for path in SOURCES
        for name in imports_of(path)
        if package_of(path) == "inference" and name[0] == "families"
    ]
    assert known == []


def test_type_checkers_see_every_public_name():
    tree = ast.parse((ROOT / "mixpyro" / "__init__.py").read_text())
    imported = {
        alias.asname
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert set(mixpyro.__all__) <= imported
    assert all(getattr(mixpyro, name) is not None for name in mixpyro.__all__)


def loaded_by(code):
    listing = "import sys; print(*{name.split('.')[0] for name in sys.modules}, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", f"try:\n {code}\nfinally:\n {listing}"],
        capture_output=True,
        text=True,
        check=True,
    )
    return set(done.stderr.split())


HEAVY = {"arviz", "dask", "matplotlib", "numpyro", "sklearn", "xarray"}


@pytest.mark.parametrize(
    "code",
    [
        "import mixpyro",
        "import sys, mixpyro._cli; sys.argv[1:] = ['--help']; mixpyro._cli.main()",
    ],
)
def test_import_and_help_load_nothing_heavy(code):
    loaded = loaded_by(code)
    assert "mixpyro" in loaded
    assert not loaded & (HEAVY | {"jax"})


def test_a_fit_loads_only_jax_and_changes_no_setting():
    loaded = loaded_by(
        "import jax, mixpyro; before = dict(jax.config.values); "
        "mixpyro.fit(mixpyro.datasets.load('galaxy'), mixpyro.GaussianMixture(3)).summary(); "
        "assert dict(jax.config.values) == before"
    )
    assert "jax" in loaded
    assert not loaded & HEAVY

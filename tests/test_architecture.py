"""The layers, the public surface and what importing costs."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

import mixpyro
from mixpyro._names import MODELS
from tests.manual import ROOT

_BASE = ("_version", "_errors", "_forks", "_arguments", "numerics")
LAYERS = {name: at for at, name in enumerate((*_BASE, "data", "models", "results", "inference"))}
FRONT = len(LAYERS)
SOURCES = sorted((ROOT / "mixpyro").rglob("*.py"))


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): path.read_text() for path in SOURCES}


def imported_names(source):
    """Every name that a file imports, inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports must be absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def import_graph(modules):
    """For each module, those of the given ones that it imports."""

    def home(name):
        return name if name in modules else name.rpartition(".")[0]

    return {
        module: {home(name) for name in imported_names(source)} & modules.keys()
        for module, source in modules.items()
    }


def package_of(module):
    return [*module.split("."), ""][1]


def imports_where(condition):
    return [
        f"{module} imports {other}"
        for module, others in import_graph(MODULES).items()
        for other in sorted(others)
        if condition(package_of(module), package_of(other))
    ]


def cycle_in(modules):
    try:
        graphlib.TopologicalSorter(import_graph(modules)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def private_jax_in(source):
    """Imports of JAX's unstable modules, and attributes that reach them."""
    attributes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    names = [*imported_names(source), *map(ast.unparse, attributes)]
    return [name for name in names if re.match(r"jax\.(extend|_src|interpreters)\b|jaxlib", name)]


def test_no_import_cycle_between_files():
    assert cycle_in(MODULES) is None


def test_a_cycle_inside_a_function_would_be_seen():
    back = "\ndef late():\n    from mixpyro.results import summary\n"
    record = "mixpyro.results.record"
    assert record in cycle_in(MODULES | {record: MODULES[record] + back})


def test_only_the_public_interface_of_jax_is_used():
    assert {name: found for name in MODULES if (found := private_jax_in(MODULES[name]))} == {}


@pytest.mark.parametrize(
    "line", ["from jax import extend", "import jax._src.core as core", "jax.extend.core.Jaxpr"]
)
def test_a_private_use_of_jax_would_be_seen(line):
    assert private_jax_in(line)


def test_imports_run_one_way():
    assert imports_where(lambda own, other: LAYERS.get(other, FRONT) > LAYERS.get(own, FRONT)) == []


def test_results_and_backends_know_no_family():
    families = tuple(f"mixpyro.models.{name.replace('-', '_')}" for name in MODELS)
    assert [
        f"{module} imports {other}"
        for module, others in import_graph(MODULES).items()
        for other in others
        if package_of(module) in ("results", "inference") and other.startswith(families)
    ] == []


def test_results_and_backends_name_no_parameter_of_one_family():
    own = {"axes", "scales", "tail_weights", "df"}
    named = [
        module
        for module, source in MODULES.items()
        if module.startswith(("mixpyro.results", "mixpyro.inference", "mixpyro.api.report"))
        and own & {node.value for node in ast.walk(ast.parse(source)) if type(node) is ast.Constant}
    ]
    assert named == []


def test_type_checkers_see_every_public_name():
    tree = ast.parse((ROOT / "mixpyro" / "__init__.pyi").read_text())
    imported = {
        alias.asname
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert set(mixpyro.__all__) <= imported
    assert all(getattr(mixpyro, name) is not None for name in mixpyro.__all__)


def test_no_file_imports_a_submodule_of_numpyro_first():
    """After ArviZ has left NumPyro to load lazily, that would run the submodule twice."""
    firsts = {
        name: re.search(r"(?m)^ *(?:from|import) (numpyro\S*)", MODULES[name]) for name in MODULES
    }
    wrong = {name for name, found in firsts.items() if found and found[1] != "numpyro"}
    assert {name.rpartition(".")[0] for name in wrong} <= {"mixpyro.models.distributions"}
    assert firsts["mixpyro.models.distributions"][1] == "numpyro"


@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [
        "import arviz; from mixpyro import MultiScalePearsonVII",
        "import arviz; from mixpyro import ReversibleJumpKernel",
        "import mixpyro; mixpyro.fit([1, 2.5, 3, 7.1]).to_arviz(); import numpyro.distributions",
    ],
)
def test_numpyro_works_after_arviz_and_mixpyro(first):
    assert "numpyro" in loaded_by(f"{first}; import numpyro; numpyro.factor('f', 0.0)")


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
        "import sys, mixpyro.cli; sys.argv[1:] = ['--help']; mixpyro.cli.main()",
    ],
)
def test_import_and_help_load_nothing_heavy(code):
    loaded = loaded_by(code)
    assert "mixpyro" in loaded
    assert not loaded & (HEAVY | {"jax"})


def test_a_default_fit_and_its_results_load_no_jax():
    loaded = loaded_by(
        "import mixpyro; x = mixpyro.datasets.load('penguins'); fit = mixpyro.fit(x); "
        "fit.summary(); fit.diagnose(); fit.predict_proba(x); fit.log_prob(x); fit.sample(5); "
        "fit.groups(); fit.bootstrap(5); import mixpyro.results.plots as plots; "
        "[fit.plot(kind) for kind in plots.kinds(fit.record)]"
    )
    assert "matplotlib" in loaded and not loaded & {"jax", "numpyro"}


def test_a_default_fit_and_its_summary_load_no_scipy():
    code = "import mixpyro; mixpyro.fit(mixpyro.datasets.load('penguins')).summary()"
    assert not loaded_by(code) & (HEAVY | {"scipy"})


def test_no_family_needs_jax_for_em_or_variational_em():
    loaded = loaded_by(
        "import mixpyro; from mixpyro._names import MODELS; x = mixpyro.datasets.load('faithful'); "
        "[mixpyro.fit(x, getattr(mixpyro, name)(2), method).summary() "
        "for name in MODELS.values() for method in ('em', 'variational')]"
    )
    assert not loaded & (HEAVY | {"jax"})


def test_a_compiled_fit_changes_no_setting_of_jax():
    assert "jax" in loaded_by(
        "import jax, mixpyro; before = dict(jax.config.values); "
        "mixpyro.fit(mixpyro.datasets.load('galaxy'), mixpyro.GaussianMixture(3), 'optimize'); "
        "assert dict(jax.config.values) == before"
    )

import contextlib
import gc
import os
from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import jax.monitoring
import matplotlib
import pytest

matplotlib.use("Agg")

# Each worker has one core, from which XLA's other threads would take a third while they wait.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("PJRT_NPROC", "1")

# Tracing leaves millions of objects, which the collector would visit again and again.
gc.set_threshold(100_000, 20, 20)

# Compilation is most of the suite's time, and the workers compile much the same programs.
_CACHE = os.environ.get("MIXPYRO_TEST_CACHE", Path(__file__).parents[1] / ".pytest_cache" / "jax")
_SETTINGS = {
    "jax_compilation_cache_dir": str(_CACHE),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
}
for name, value in _SETTINGS.items():
    jax.config.update(name, value)
# The package's own cache would write to the home folder, and hide the errors that tests plant.
os.environ["MIXPYRO_NO_CACHE"] = "1"


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    _mark_the_exhaustive(items, is_whole=not any("::" in argument for argument in config.args))
    # Each worker takes whole files, so a long one that came last would leave the other idle.
    longest = {
        "test_exact",
        "test_notebooks",
        "test_manual",
        "test_odd_input",
        "test_ordinary_data",
    }
    items.sort(key=lambda item: item.path.stem not in longest)


def _mark_the_exhaustive(items, is_whole):
    """A test's cases are exhaustive, unless their IDs match the patterns of its ``covering``."""
    matches = Counter()
    for item in items:
        if mark := item.get_closest_marker("covering"):
            found = {one: fnmatchcase(item.callspec.id, one) for one in mark.args}
            matches.update(
                {(item.path.name, item.originalname, one): n for one, n in found.items()}
            )
            if not any(found.values()):
                item.add_marker("exhaustive")
    if is_whole and (idle := [key for key, count in matches.items() if not count]):
        raise pytest.UsageError(f"These patterns match no case: {idle}")


@pytest.fixture(scope="module")
def shared_cache():
    """Let the processes that a module starts use the suite's compiled programs."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _SETTINGS.items():
            patch.setenv(name.upper(), str(value))
        patch.setenv("PYTHONWARNINGS", "ignore:Error reading persistent compilation cache")
        yield


@pytest.fixture
def float64():
    """For tests that call compiled internals or NumPyro directly."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def spread_steps(monkeypatch):
    """Take every step for fine, so that a test of spreading can use one coarse enough to show."""
    for module in ("data.recording", "results.fine_steps"):
        monkeypatch.setattr(f"mixpyro.{module}.FINE_STEP", float("inf"))


@pytest.fixture
def lowerings():
    """An entry for each program handed to XLA, whether or not a cache on disk has it."""
    with _watched_lowerings() as seen:
        yield seen


@contextlib.contextmanager
def _watched_lowerings():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def room_for_a_file():
    _make_room(25_000)


@pytest.fixture(autouse=True)
def room_for_the_next_test():
    """A file's tests share their programs, so within one they are dropped only near the limit."""
    with _watched_lowerings() as seen:
        yield
    if seen:
        _make_room(45_000)


def _make_room(most):
    """Each compiled program holds memory maps, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        jax.clear_caches()
        gc.collect()

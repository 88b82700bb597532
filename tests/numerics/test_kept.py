"""Compiled programs on disk. Each process here starts with nothing but that folder."""

import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest

from mixpyro.numerics.compiled import kept
from mixpyro.numerics.compiled.xla import Jitted

pytestmark = pytest.mark.skipif(not kept.is_possible(), reason="no program is kept on this JAX")

# Six columns are factorised by LAPACK.
FIT = """
import sys, jax, numpy as np, mixpyro
if sys.argv[1:]:
    mixpyro.enable_compilation_cache(sys.argv[1])
before, traced = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": traced.append(fun_name)
)
x = 123456.789 + np.random.default_rng(0).normal(size=(40, 6))
model = mixpyro.GaussianMixture(1, "VVV", prior=mixpyro.priors.Conjugate())
fit = mixpyro.fit(x, model, mixpyro.ReversibleJump(10, 0, 1))
assert dict(jax.config.values) == before
print("_advance" in traced, fit.trace[-1].hex())
"""


def process(home, *arguments):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "MIXPYRO"))}
    command = [sys.executable, "-W", "ignore", "-c", FIT, *map(str, arguments)]
    environment["XDG_CACHE_HOME"] = str(home)
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.slow
def test_a_second_process_traces_nothing_and_jaxs_own_cache_spoils_no_entry(tmp_path):
    was_traced, answer = process(tmp_path, tmp_path / "jax")
    (entry,) = (tmp_path / "mixpyro/programs").iterdir()
    assert was_traced == "True" and process(tmp_path, tmp_path / "jax") == ["False", answer]
    x = 123456.789 + np.random.default_rng(0).normal(size=(40, 6))
    cells = np.append(x, x - np.median(x, axis=0))
    assert not any(cell.tobytes() in entry.read_bytes() for cell in cells)
    # JAX now supplies the program, in a form that cannot be kept again.
    entry.unlink()
    assert process(tmp_path, tmp_path / "jax") == ["True", answer] and not entry.exists()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv(kept.SWITCH, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    # On a busy machine JAX's own cache could take these programs, and then none would be kept.
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", np.inf)
    yield tmp_path / "mixpyro/programs"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def is_traced(factor=3, x=14.0):
    """Call a function that no cache in memory knows, as a new process would."""
    traces = []

    def scaled(factor, x):
        traces.append(factor)
        return {"product": int(factor) * x}

    assert Jitted(scaled, statics=1)(factor, np.float32(x)) == {"product": int(factor) * x}
    return bool(traces)


def test_a_program_is_kept_in_private_for_any_values_of_the_same_types(folder):
    assert [is_traced(), is_traced(x=15.0), is_traced(factor=4)] == [True, False, True]
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}


@pytest.mark.parametrize("harm", ["cut", "flipped", "empty", "foreign", "shared"])
def test_a_bad_entry_is_compiled_again_and_replaced(folder, harm):
    is_traced(factor=4)
    (other,) = folder.iterdir()
    is_traced()
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
    harmed = {"cut": whole[:-9], "flipped": flipped, "empty": b"", "foreign": other.read_bytes()}
    entry.write_bytes(harmed.get(harm, whole))
    entry.chmod(0o666 if harm == "shared" else 0o600)
    assert [is_traced(), is_traced()] == [True, False]


@pytest.mark.parametrize("change", ["source", "flags", "precision"])
def test_a_stale_entry_is_not_used(folder, change, monkeypatch):
    is_traced()
    if change == "source":
        monkeypatch.setattr(kept, "_circumstances", lambda: "another release")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.enable_x64(change == "precision"):
        assert is_traced()


@pytest.mark.parametrize(("place", "mode"), [(".", 0o777), (".", 0o770), ("..", 0o777)])
def test_a_folder_that_others_can_write_to_is_not_used(folder, place, mode):
    is_traced()
    (folder / place).chmod(mode)
    assert is_traced() and is_traced(factor=4) and len([*folder.iterdir()]) == 1


def test_another_users_folder_is_not_used(folder, monkeypatch):
    is_traced()
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert is_traced()


def test_a_home_that_cannot_be_written_to_costs_only_time(folder):
    folder.parent.touch()
    assert is_traced() and is_traced()


@pytest.mark.parametrize("reason", ["switch", "version", "a user's class"])
def test_nothing_is_written(folder, reason, monkeypatch):
    @dataclass(frozen=True)
    class Own:
        def __int__(self):
            return 3

    if reason == "switch":
        monkeypatch.setenv("MIXPYRO_NO_CACHE", "1")
    elif reason == "version":
        monkeypatch.setattr(jax, "__version__", "0.99.0")
    assert is_traced(Own() if reason == "a user's class" else 3) and not folder.parent.exists()


def test_the_least_recently_used_entries_make_room_and_other_files_stay(folder, monkeypatch):
    entries = []
    for factor in (1, 2):
        is_traced(factor)
        entries += set(folder.iterdir()) - set(entries)
        os.utime(entries[-1], (factor, factor))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(kept, "_MOST_BYTES", 2.5 * entries[1].stat().st_size)
    assert not is_traced(1) and is_traced(3)
    assert [path.exists() for path in (*entries, folder / "notes.txt")] == [True, False, True]

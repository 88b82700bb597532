"""The compilation cache, in processes of its own since JAX has one for each."""

import os
import subprocess
import sys
import zlib

import pyarrow as pa
import pytest

from mixpyro import _cache

START = """
import jax, mixpyro
def compiled(factor, *folder, **options):
    found = mixpyro.enable_compilation_cache(*folder, **options)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(jax.jit(lambda x: factor * x)(14), found)
"""


def run(code, home, stderr=""):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    done = subprocess.run(
        [sys.executable, "-c", START + code],
        env=environment | {"XDG_CACHE_HOME": str(home), "HOME": str(home)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and (stderr in done.stderr if stderr else not done.stderr)
    return done.stdout.split()


def test_folders_are_switched_and_a_cut_off_entry_is_rewritten(tmp_path):
    first, second = tmp_path / "mixpyro", tmp_path / "other"
    printed = run("compiled(3); compiled(4, '~/other')", tmp_path)
    assert printed == ["42", str(first), "56", str(second)]
    (entry,), (_,) = first.glob("*-cache"), second.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:40])
    assert run("compiled(3)", tmp_path)[0] == "42"
    assert zlib.decompress(entry.read_bytes())


def test_the_least_recently_used_entry_of_an_unbounded_cache_makes_room(tmp_path):
    newer, older = (tmp_path / f"jit_{name}-{'0' * 64}-cache" for name in ("newer", "older"))
    for age, path in enumerate([newer, older, tmp_path / "notes.txt"]):
        path.write_bytes(zlib.compress(bytes(700_000), 0))
        os.utime(path, (1000 - age, 1000 - age))
    run("compiled(3, '~', max_megabytes=1)", tmp_path)
    assert newer.exists() and (tmp_path / "notes.txt").exists() and not older.exists()
    assert len(list(tmp_path.glob("*-cache"))) == 2


def test_a_users_file_that_looks_like_an_entry_is_never_removed(tmp_path):
    (tmp_path / "my-cache").write_bytes(bytes(2_000_000))
    run("compiled(3, '~', max_megabytes=1)", tmp_path, stderr="would remove 'my-cache'")
    assert (tmp_path / "my-cache").stat().st_size == 2_000_000


def test_a_folder_that_cannot_be_created(tmp_path):
    (tmp_path / "file").touch()
    assert run("compiled(3)", tmp_path / "file") == ["42", "None"]


@pytest.mark.parametrize("compress", [zlib.compress, lambda data: pa.compress(data, "zstd", True)])
def test_damage_is_seen_under_either_compression(compress):
    entry = compress(bytes(range(256)) * 99)
    assert _cache._is_whole(entry)
    assert not any(_cache._is_whole(entry[:size]) for size in (0, 4, 40, len(entry) - 1))

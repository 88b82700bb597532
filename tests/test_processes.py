"""Forks, devices and the limits of containers."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from mixpyro.numerics import machine

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared_cache")]


def printed(code, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


FORKS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import jax, numpy as np
FORK, x = multiprocessing.get_context("fork"), np.arange(30.0) ** 2

def attempt(method="optimize", **options):
    import mixpyro
    try:
        model = mixpyro.GaussianMixture([1, 2], "V")
        print(mixpyro.fit(x, model, method, **options).n_rows, flush=True)
    except mixpyro.InputError as error:
        print(error, flush=True)

def in_a_fork(*arguments):
    child = FORK.Process(target=attempt, args=arguments, daemon=True)
    child.start()
    child.join(120)
"""
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are spawned")


@needs_fork
def test_a_fork_works_before_jax_has_started_and_is_refused_after():
    steps = """
import mixpyro
in_a_fork()
print(jax.device_count())
in_a_fork()
with ProcessPoolExecutor(1, FORK) as pool:
    attempt(executor=pool)
"""
    before, devices, *after = printed(FORKS + steps, XLA_FLAGS="")
    assert (before, devices) == ("30", "1")
    assert len(after) == 2 and all('get_context("spawn")' in line for line in after)


@needs_fork
def test_a_fork_is_refused_if_only_the_child_imports_the_package():
    (line,) = printed(FORKS + "jax.numpy.ones(3).sum()\nin_a_fork()")
    assert 'get_context("spawn")' in line


@needs_fork
def test_the_methods_that_compile_nothing_work_in_any_fork():
    steps = "jax.numpy.ones(3).sum()\nin_a_fork('em')\nin_a_fork('variational')"
    assert printed(FORKS + steps) == ["30", "30"]


DEVICES = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import jax, numpy as np
from mixpyro.studies.tasks import as_finished
from mixpyro.inference.run import Run

WHERE = "next(iter(__import__('jax').numpy.ones(1).devices())).id"
spawn = multiprocessing.get_context("spawn")
with ThreadPoolExecutor(1) as threads, ProcessPoolExecutor(1, spawn) as processes:
    with jax.default_device(jax.devices()[1]):
        for executor in (None, threads, processes):
            run, task = Run(executor=executor), (WHERE,)
            print(*run.map(eval, [task] * 2), dict(as_finished(eval, {0: task}, run, ""))[0])
    print(*Run(executor=threads).map(eval, [(WHERE,)]))
"""


def test_tasks_keep_the_callers_device():
    assert printed(DEVICES, JAX_NUM_CPU_DEVICES="2") == ["1 1 1"] * 3 + ["0"]


VERSION_1 = "5:cpu,cpuacct:/job/step\n4:memory:/job/step\n3:pids:/\n"


@pytest.mark.parametrize(
    ("memberships", "files", "gigabytes"),
    [
        ("0::/\n", {"memory.max": "1000000000"}, 1),
        ("0::/\n", {"memory.max": "max"}, 64),
        (
            "0::/job/step\n",
            {"job/memory.max": "3000000000", "job/step/memory.max": "2000000000"},
            2,
        ),
        (VERSION_1, {"memory/job/memory.limit_in_bytes": "5000000000\n"}, 5),
        (VERSION_1, {"memory/memory.limit_in_bytes": "9223372036854771712"}, 64),
        ("", {}, 64),
    ],
    ids=["v2", "v2 unlimited", "v2 nested", "v1", "v1 unlimited", "none"],
)
def test_a_containers_memory_is_respected(memberships, files, gigabytes, tmp_path, monkeypatch):
    for name, text in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64e9))
    held = SimpleNamespace(rss=3e8, vms=0, data=0)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: held)
    assert machine.usable_memory() == gigabytes * 1e9 - held.rss


UNDER_A_CAP = """
import resource, psutil, mixpyro
fit = mixpyro.fit([1.0, 2.5, 3.0, 7.1])
most = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (most, most))
try:
    fit.sample(10**8)
except mixpyro.InputError as error:
    print(error)
"""


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system has no such limit")
def test_a_request_beyond_ulimit_is_refused_before_it_starts():
    assert "has 0.5 GB to spare" in printed(UNDER_A_CAP)[0]

"""A compiler option that XLA does not know costs speed, and not the fit."""

import subprocess
import sys

import jax
import pytest

from mixpyro.numerics.compiled import xla

KNOWN = {"xla_backend_optimization_level": 1}


@pytest.mark.parametrize("bad", [{"xla_made_up": True}, {"xla_cpu_multi_thread_eigen": "perhaps"}])
def test_only_the_refused_options_are_dropped(bad, monkeypatch):
    def scaled(factor, x):
        return int(factor) * x

    with pytest.raises(Exception, match=next(iter(bad))):
        jax.jit(scaled, static_argnums=0, compiler_options=bad)(3, 14)
    used, original = {}, jax.jit

    def noted(function, **settings):
        used[function] = settings["compiler_options"]
        return original(function, **settings)

    monkeypatch.setattr(jax, "jit", noted)
    compiled = xla.Jitted(scaled, statics=1, compiler_options=bad | KNOWN)
    assert used == {}, "nothing is tried before the first call"
    assert compiled(3, 14) == 42
    assert used[scaled] == KNOWN


def test_options_are_tried_once(lowerings):
    options = {"xla_also_made_up": 1} | KNOWN
    xla.Jitted(lambda x: x + 1, compiler_options=options)(0)
    lowerings.clear()
    compiled = xla.Jitted(lambda x: x + 2, compiler_options=options)
    assert (compiled(0), compiled(1)) == (2, 3)
    assert len(lowerings) == 1


FIT = """
import numpy as np, mixpyro
from mixpyro.numerics.compiled import xla
xla._UNSPLIT["xla_made_up"] = True
x = np.random.default_rng(0).normal(size=(200_000, 1)) + 8 * (np.arange(200_000) % 2)[:, None]
method = mixpyro.ReversibleJump(draws=10, warmup=10, chains=1)
print(*np.sort(mixpyro.fit(x, mixpyro.GaussianMixture([1, 2], "V"), method).means.ravel()))
"""


@pytest.mark.slow
def test_a_fit_with_a_made_up_option():
    command = [sys.executable, "-W", "ignore::UserWarning", "-c", FIT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert [float(mean) for mean in done.stdout.split()] == pytest.approx([0, 8], abs=0.02)

"""What is compiled, and how often."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, ReversibleJump
from mixpyro._numerics.quadratic_pass import QuadraticPass
from mixpyro._numerics.remote import total_of
from mixpyro._numerics.rows import blocked
from mixpyro.data.rounding import Rounding
from tests.clusters import two_clusters
from tests.skew_normal import SkewNormal

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")


@pytest.mark.parametrize(
    ("covariance", "method"),
    [
        (["EII", "VEV", "VVV"], "em"),
        pytest.param("VVV", "variational", marks=pytest.mark.slow),
        pytest.param("VVV", ReversibleJump(50, 50, 1, 1), marks=pytest.mark.slow),
    ],
)
def test_a_hundred_similar_tables_compile_only_at_first(lowerings, covariance, method):
    rng = np.random.default_rng(0)
    jax.jit(lambda x: x + 1)(0.0)
    assert len(lowerings) == 1, "the listener must hear a compilation"
    for index, n in enumerate([250, 270, *rng.integers(220, 300, size=98)]):
        if index == 2:
            lowerings.clear()
        x = (rng.normal(size=(n, 2)) + 5 * rng.integers(2, size=(n, 1))) * rng.lognormal(size=2)
        mixpyro.fit(x, GaussianMixture(range(1, 4), covariance), method, seed=index)
    assert lowerings == []


@pytest.mark.slow
@pytest.mark.parametrize("method", ["optimize", "svi", mixpyro.NUTS(draws=50, chains=1)])
@pytest.mark.parametrize("model", [GaussianMixture(2), mixpyro.Mixture(SkewNormal(), 2)])
def test_new_hyperparameters_compile_no_new_density(lowerings, model, method):
    x, _ = two_clusters()
    mixpyro.fit(x, model, method)
    lowerings.clear()
    mixpyro.fit(3 * x[10:] + 7, model, method)
    assert lowerings == []


def test_a_pass_sent_to_a_worker_again_compiles_nothing(lowerings):
    rows = blocked(np.ones((10, 1)), None, np.zeros(1), Rounding.uniform(np.zeros(1)))
    sent = pickle.dumps(QuadraticPass("expanded")._feature_sums)
    total_of(pickle.loads(sent), np.zeros((2, 3)), rows)
    lowerings.clear()
    total_of(pickle.loads(sent), np.zeros((2, 3)), rows)
    assert lowerings == []


COMPILE = """
import jax, mixpyro
folder = mixpyro.enable_compilation_cache(max_megabytes=1)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: 3 * x)(14), folder)
"""


def compiled_with(cache_home):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE],
        env=environment | {"XDG_CACHE_HOME": str(cache_home)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_cache_is_bounded_and_survives_damage(tmp_path):
    folder = tmp_path / "mixpyro"
    assert compiled_with(tmp_path) == ["42", str(folder)]
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:40])
    for age, name in enumerate(["jit_newer-cache", "jit_older-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(700_000))
        os.utime(folder / name, (1000 - age, 1000 - age))
    assert compiled_with(tmp_path)[0] == "42"
    assert {path.name for path in folder.iterdir()} == {entry.name, "jit_newer-cache", "notes.txt"}


def test_cache_that_cannot_be_created(tmp_path):
    (tmp_path / "file").touch()
    assert compiled_with(tmp_path / "file") == ["42", "None"]

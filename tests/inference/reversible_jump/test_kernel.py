"""The sweep under NumPyro's own driver."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC

from mixpyro import InputError, ReversibleJumpKernel, SharedAxesMixture
from mixpyro.results.jump.counts import count_columns
from tests.inference.reversible_jump.support import REFERENCE

pytestmark = pytest.mark.slow

CASE, MODEL = REFERENCE["exact"][0], SharedAxesMixture(range(1, 6))


@pytest.mark.parametrize(
    ("chains", "method"),
    [(1, "sequential"), (2, "vectorized")],
)
def test_numpyro_drives_the_kernel_to_the_exact_posterior(float64, chains, method):
    sizes = {"num_warmup": 500, "num_samples": 40_000 // chains, "num_chains": chains}
    kernel = ReversibleJumpKernel(MODEL, CASE["x"])
    mcmc = MCMC(kernel, **sizes, thinning=4, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("lp", "k_occupied"))
    found = jax.device_get(mcmc.get_samples(group_by_chain=True))
    extra = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))

    table = pd.DataFrame(count_columns(found["k"], MODEL.k_prior))
    assert table["error"].max() < 0.015
    assert (np.abs(table["probability"] - CASE["richardson_green"]) < 4 * table["error"]).all()
    assert found["means"].shape == (chains, 10_000 // chains, 5, 1)
    np.testing.assert_array_equal((found["weights"] > 0).sum(axis=-1), found["k"])
    np.testing.assert_allclose(found["weights"].sum(axis=-1), 1)
    assert np.isfinite(extra["lp"]).all() and (extra["k_occupied"] <= found["k"]).all()


def test_misuse_is_refused():
    kernel = ReversibleJumpKernel(MODEL, CASE["x"])
    with pytest.raises(InputError, match="float64"):
        kernel.init(jax.random.key(0), 10)
    with jax.enable_x64(True), pytest.raises(InputError, match="key alone"):
        kernel.init(jax.random.key(0), 10, None, (CASE["x"],), {})
    with pytest.raises(InputError, match="declared mixture"):
        ReversibleJumpKernel(MODEL.program(CASE["x"]), CASE["x"])
    with pytest.raises(InputError, match="needs a prior"):
        ReversibleJumpKernel(SharedAxesMixture(range(1, 6), prior=None), CASE["x"])
    with pytest.raises(InputError, match="init_k=6"):
        ReversibleJumpKernel(MODEL, CASE["x"], init_k=6)


PARALLEL = """
import warnings, jax, numpyro, mixpyro
from numpyro.infer import MCMC
numpyro.set_host_device_count(2)
model, x = mixpyro.GaussianMixture(range(1, 5), "VVV"), mixpyro.datasets.load("galaxy")
kernel = mixpyro.ReversibleJumpKernel(model, x, moves="paper")
warnings.simplefilter("error", mixpyro.MixpyroWarning)

def run():
    mcmc = MCMC(kernel, num_warmup=20, num_samples=40, num_chains=2)
    mcmc.run(jax.random.key(0))
    return jax.device_get(mcmc.get_samples(group_by_chain=True))

try:
    with jax.enable_x64(True):
        run()
except mixpyro.MixpyroWarning as warning:
    print(warning)
numpyro.enable_x64()
found = run()
print(found["k"].shape, (found["weights"][0] != found["weights"][1]).any())
"""


def test_parallel_chains_with_the_progress_bar(shared_cache):
    # NumPyro hides its bar if it finds either variable.
    environment = {name: value for name, value in os.environ.items() if name != "CI"}
    environment.pop("PYTEST_XDIST_WORKER", None)
    command = [sys.executable, "-c", PARALLEL]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    warning, result = done.stdout.splitlines()
    assert "Call numpyro.enable_x64()" in warning and result == "(2, 40) True"
    assert "Running chain 1" in done.stderr

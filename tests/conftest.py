import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

# Compilation is most of the suite's time, and the workers compile much the same programs.
_CACHE = os.environ.get("MIXPYRO_TEST_CACHE", Path(__file__).parents[1] / ".pytest_cache" / "jax")
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def float64():
    """For tests that call compiled internals or NumPyro directly."""
    with jax.enable_x64(True):
        yield

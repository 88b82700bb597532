"""What is compiled, and how often."""

import threading

import jax
import jax.monitoring
import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, ReversibleJump
from mixpyro.inference import run
from tests.clusters import two_clusters
from tests.skew_normal import SkewNormal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]


def test_similar_tables_compile_a_sampler_only_at_first(lowerings):
    covariance, method = "VVV", ReversibleJump(50, 50, 1, 1)
    rng = np.random.default_rng(0)
    jax.jit(lambda x: x + 1)(0.0)
    assert len(lowerings) == 1, "the listener must hear a compilation"
    for index, n in enumerate([250, 270, *rng.integers(220, 300, size=18)]):
        if index == 2:
            lowerings.clear()
        x = (rng.normal(size=(n, 2)) + 5 * rng.integers(2, size=(n, 1))) * rng.lognormal(size=2)
        mixpyro.fit(x, GaussianMixture(range(1, 4), covariance), method, seed=index)
    assert lowerings == []


@pytest.mark.parametrize("method", ["optimize", "svi", mixpyro.NUTS(draws=50, chains=1)])
@pytest.mark.parametrize("model", [GaussianMixture(2), mixpyro.Mixture(SkewNormal(), 2)])
def test_new_hyperparameters_compile_no_new_density(lowerings, model, method):
    x, _ = two_clusters()
    mixpyro.fit(x, model, method)
    lowerings.clear()
    mixpyro.fit(3 * x[10:] + 7, model, method)
    assert lowerings == []


@pytest.mark.parametrize(
    ("k", "method", "program"),
    [(2, mixpyro.NUTS(draws=50), "_run"), (range(1, 4), ReversibleJump(50, 200), "_described")],
)
def test_a_later_stage_finds_its_program_compiled_on_a_spare_core(k, method, program, monkeypatch):
    """The call ahead ends before the fit goes on here, so that the two cannot race."""
    ahead, lowered = set(), []

    class Waiting(run.ThreadPoolExecutor):
        def shutdown(self, wait=True, **options):
            super().shutdown(True, **options)

    def listen(event, _, fun_name=""):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append((fun_name, threading.current_thread() in ahead))

    def noted(self, function, *arguments):
        plain(self, lambda: (ahead.add(threading.current_thread()), function(*arguments)))

    plain = run.Run.compile_ahead
    monkeypatch.setattr(run.Run, "compile_ahead", noted)
    monkeypatch.setattr(run, "ThreadPoolExecutor", Waiting)
    monkeypatch.setattr(run, "usable_cores", lambda: 2)
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        mixpyro.fit(two_clusters()[0], GaussianMixture(k, "VVV"), method)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert [is_ahead for name, is_ahead in lowered if name == f"jit({program})"] == [True]

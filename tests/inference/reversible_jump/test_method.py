"""Reversible jump as users call it: settings, refusals, warnings, interruption and resuming."""

import dataclasses
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, InputError, ReversibleJump, SharedAxesMixture, priors
from mixpyro.data.intake import as_table
from mixpyro.inference import chains
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.inference.run import Run
from tests.clusters import quiet_fit, two_clusters
from tests.pairs import same_partition

pytestmark = pytest.mark.slow

# One column of 65 to 96 rows, with the default k, shares the program of the galaxy data.
GALAXY, MODEL = mixpyro.datasets.load("galaxy"), SharedAxesMixture()
FRAME = two_clusters()[0]


def short(draws=60, **settings):
    return ReversibleJump(draws, **{"warmup": 30, "chains": 2, "thin": 3} | settings)


def messages(fit, kind):
    return " ".join(str(warning) for warning in fit.warnings if isinstance(warning, kind))


def assert_same(one, other):
    for part in ("draws", "sample_stats", "parameters", "details"):
        np.testing.assert_equal(getattr(one.record, part), getattr(other.record, part))
    assert (one.settings, one.seed) == (other.settings, other.seed)


def test_the_seed_alone_decides_the_answer(monkeypatch):
    first = quiet_fit(GALAXY, MODEL, short(), seed=3)
    assert first.k_draws.shape == (2, 60)
    assert (first.k_draws != quiet_fit(GALAXY, MODEL, short(), seed=4).k_draws).any()
    monkeypatch.setattr(chains, "_REMOTE_ROUND_SECONDS", 1e-9)
    with ThreadPoolExecutor(1) as pool:
        assert_same(first, quiet_fit(GALAXY, MODEL, short(), seed=3, executor=pool))


def test_chains_run_in_other_processes(shared_cache):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = quiet_fit(GALAXY, MODEL, short(warmup=200), executor=pool)
    assert_same(remote, quiet_fit(GALAXY, MODEL, short(warmup=200)))


def test_a_saved_chain_continues_as_if_uninterrupted(tmp_path):
    quiet_fit(GALAXY, MODEL, short(25, init_k=[2, 9]), seed=5).save(tmp_path / "fit.nc")
    saved = mixpyro.load(tmp_path / "fit.nc")
    continued = quiet_fit(GALAXY, saved.model, ReversibleJump(300, resume=saved))
    assert_same(continued, quiet_fit(GALAXY, MODEL, short(325, init_k=[2, 9]), seed=5))


def test_resuming_something_else_is_refused():
    fit = quiet_fit(GALAXY, MODEL, short(), seed=5)
    again = ReversibleJump(10, resume=fit)
    for words, call in {
        "chains=2, which cannot change": lambda: ReversibleJump(chains=4, resume=fit),
        "at one K": lambda: ReversibleJump(resume=fit.given(fit.k)),
        "resume takes": lambda: ReversibleJump(resume="fit.nc"),
        "other data": lambda: mixpyro.fit(GALAXY[::-1], MODEL, again),
        "another model": lambda: mixpyro.fit(GALAXY, SharedAxesMixture(range(1, 9)), again),
        "own seed": lambda: mixpyro.fit(GALAXY, MODEL, again, seed=6),
    }.items():
        with pytest.raises(InputError, match=words):
            call()


def interrupt_after(sweeps, patch):
    plain = Run.map

    def interruptible(self, function, tasks):
        if tasks[0][0].sweeps >= sweeps:
            raise KeyboardInterrupt
        return plain(self, function, tasks)

    patch.setattr(Run, "map", interruptible)
    patch.setattr(chains, "_FASTEST_GROWTH", 1.2)


def test_an_interrupt_returns_the_draws_so_far(monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_after(100, patch)
        fit = quiet_fit(GALAXY, MODEL, short(200))
    kept = fit.settings["draws"]
    assert 0 < kept == fit.k_draws.shape[1] < 200
    assert f"draws={200 - kept}, resume=fit" in messages(fit, mixpyro.InterruptedWarning)
    rest = quiet_fit(GALAXY, MODEL, ReversibleJump(200 - kept, resume=fit))
    assert_same(rest, quiet_fit(GALAXY, MODEL, short(200)))


def test_an_interrupt_before_any_draw_is_passed_on(monkeypatch):
    interrupt_after(5, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        mixpyro.fit(GALAXY, MODEL, short())


def test_the_bar_counts_sweeps(capsys):
    quiet_fit(GALAXY, MODEL, short(), progress=True)
    assert "/210" in capsys.readouterr().err


def test_similar_tables_and_other_settings_compile_nothing(lowerings):
    quiet_fit(GALAXY, MODEL, short())
    lowerings.clear()
    rng = np.random.default_rng(0)
    quiet_fit(rng.normal(size=70), SharedAxesMixture(range(2, 20)), short(9, thin=2))
    quiet_fit(rng.normal(size=96), SharedAxesMixture(concentration=2), short(prior_only=True))
    assert lowerings == []


def test_every_sweep_after_the_warm_up_is_counted():
    moves = quiet_fit(GALAXY, MODEL, short(moves="paper")).moves
    assert list(moves.index) == ["split", "combine", "birth", "death"]
    assert moves["tried"][["split", "combine"]].sum() == 2 * 60 * 3
    fit = quiet_fit(GALAXY, MODEL, short(warmup=0, init_k=4))
    accepted = fit.moves["accepted"].to_numpy()
    assert accepted[::2].sum() - accepted[1::2].sum() == (fit.k_draws[:, -1] - 4).sum()


def test_slots_grow_with_the_chain():
    rising = {k: 3.0**k for k in range(1, 41)}
    fit = quiet_fit(GALAXY, SharedAxesMixture(rising), short(1500, warmup=500, prior_only=True))
    assert fit.k_posterior[40] == pytest.approx(2 / 3, abs=4 * fit.k_posterior_error[40])
    assert fit.k_posterior_error[40] < 0.03


def test_a_known_k_with_unequal_concentrations_has_its_dirichlet_posterior():
    model = SharedAxesMixture(3, concentration=[1, 3, 8])
    fit = quiet_fit(GALAXY[:8], model, short(2000, thin=5, prior_only=True))
    assert fit.k_posterior.to_dict() == {3: 1.0}
    assert fit.moves.empty
    weights = fit.record.draws["weights"].mean(axis=(0, 1))
    np.testing.assert_allclose(weights, np.array([1, 3, 8]) / 12, atol=0.01)


def test_warnings_about_the_chains():
    stuck = quiet_fit(GALAXY, MODEL, ReversibleJump(1, 0, 1, 1, init_k=3))
    assert "K never moved from 3" in messages(stuck, mixpyro.ConvergenceWarning)
    apart = quiet_fit(GALAXY, MODEL, ReversibleJump(10, 0, 2, 1, "paper", [1, 30]))
    assert "disagree about K" in messages(apart, mixpyro.ConvergenceWarning)
    assert 'moves="auto"' in messages(apart, mixpyro.ConvergenceWarning)
    assert not stuck.converged and not apart.converged
    piled = quiet_fit(GALAXY, SharedAxesMixture({k: 5.0**k for k in range(1, 18)}), short())
    assert "largest K allowed, 17" in messages(piled, mixpyro.SelectionWarning)


def test_duplicate_rows_without_the_correction_give_a_warning_and_a_finite_fit():
    fit = quiet_fit(GALAXY.round(), SharedAxesMixture(resolution=0), short(thin=30))
    assert "duplicate rows" in messages(fit, mixpyro.DataWarning)
    assert np.isfinite(fit.log_prob(GALAXY)).all()


def test_the_papers_prior_warns_of_duplicates():
    model = SharedAxesMixture(prior=priors.Zhang())
    assert not messages(quiet_fit(GALAXY, model, short()), mixpyro.DataWarning)
    fit = quiet_fit(GALAXY.round(), model, short(thin=30))
    assert "duplicate rows" in messages(fit, mixpyro.DataWarning)
    assert np.isfinite(fit.log_prob(GALAXY)).all()


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_default_prior_does_not_depend_on_the_unit(unit):
    plain, scaled = (quiet_fit(GALAXY * u, MODEL, short(20)) for u in (1, unit))
    np.testing.assert_array_equal(plain.k_draws, scaled.k_draws)
    np.testing.assert_allclose(scaled.means / unit, plain.means, rtol=1e-6)


def test_memory_does_not_grow_with_draws_times_rows():
    x = np.random.default_rng(0).normal(np.repeat([0, 8], 4000))
    quiet_fit(x, MODEL, short(10))
    tracemalloc.start()
    quiet_fit(x, MODEL, short(8000, chains=1, thin=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * len(x) * 2  # a quarter of one float for each draw and row


@pytest.mark.parametrize(
    ("words", "model"),
    [
        ("noise", GaussianMixture(noise=True)),
        ("needs a prior", GaussianMixture(prior=None)),
        ("needs a prior", SharedAxesMixture(concentration=None)),
        ("shrinks as K grows", GaussianMixture(prior=priors.FraleyRaftery())),
        ("VVV, VVI, VII, EEE, EEI or EII", GaussianMixture(covariance="VEV")),
        ("VVV, VVI, VII, EEE, EEI or EII", mixpyro.StudentMixture(covariance="EVI")),
        ("name one", GaussianMixture(covariance=["VVV", "VVI"])),
        ("cannot pass 3", SharedAxesMixture([1, 2, 4])),
        ("too small for float64", mixpyro.MultiScaleMixture(prior=priors.Arnaud())),
    ],
)
def test_models_that_cannot_be_sampled_are_refused(words, model):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(FRAME, model, "reversible-jump")


@pytest.mark.parametrize(
    ("words", "settings"),
    [
        ("draws", {"draws": 0}),
        ("warmup", {"warmup": -1}),
        ("thin", {"thin": 1.5}),
        ("chains", {"chains": 0}),
        ("Did you mean 'paper'", {"moves": "papers"}),
        ("2 values for 4 chains", {"init_k": [1, 2]}),
        ("outside the model's K", {"init_k": 33}),
        ("a Fit or a label for each row", {"init": "kmeans"}),
        ("leave out init_k", {"init": [0, 1], "init_k": 2}),
        ("init has 2 rows", {"init": [0, 1]}),
        ("init describes 300 components", {"init": range(300)}),
        ("prior_only", {"prior_only": 1}),
        ("Keep fewer draws", {"draws": 10**10}),
        ("Use fewer chains", {"chains": 10**9}),
        ("ever finish", {"thin": 10**20}),
    ],
)
def test_bad_settings_are_refused(words, settings):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(FRAME, MODEL, ReversibleJump(**settings))


def test_the_papers_moves_are_refused_where_they_do_not_exist():
    with pytest.raises(InputError, match='no split for its components, so use moves="auto"'):
        mixpyro.fit(FRAME, mixpyro.MultiScaleMixture(), ReversibleJump(moves="paper"))


def test_chains_start_from_labels_or_from_a_fit():
    labels = np.array(["low", "middle", "high"])[np.digitize(GALAXY.iloc[:, 0], [12, 30])]
    earlier = mixpyro.fit(GALAXY, GaussianMixture(3), mixpyro.EM(labels))
    assert same_partition(earlier.labels, labels)
    for init in (labels, earlier):
        fit = quiet_fit(GALAXY, MODEL, short(1, warmup=0, thin=1, init=init))
        assert (fit.k_draws == 3).all()
        np.testing.assert_allclose(fit.means, earlier.means, atol=3)
    longer = quiet_fit(GALAXY, MODEL, ReversibleJump(2, resume=fit))
    assert longer.settings["init"] == "<Fit>"


def test_the_library_is_the_same_on_any_executor():
    model = SharedAxesMixture(range(1, 5))
    with ThreadPoolExecutor(1) as pool:
        remote = quiet_fit(FRAME, model, short(warmup=200), executor=pool)
    assert remote.moves["tried"]["partition_jump"] > 0
    assert_same(remote, quiet_fit(FRAME, model, short(warmup=200)))


def test_one_short_column_gets_no_library_and_no_advice_to_learn_one():
    fit = quiet_fit(GALAXY, MODEL, short(warmup=200))
    assert "partition_jump" not in fit.moves.index
    assert "resume=fit" in messages(fit, mixpyro.ConvergenceWarning)
    long = MODEL.bind(as_table(np.random.default_rng(0).normal(size=1001)))[0]
    assert Sampler.of(long, "auto", False, 200, 1).reads_library


def test_settings_are_a_value():
    assert dataclasses.replace(ReversibleJump(init_k=[1, 2, 3, 4]), draws=5).init_k == (1, 2, 3, 4)
    assert ReversibleJump() == ReversibleJump(None, 1000, 4, 10, "auto")

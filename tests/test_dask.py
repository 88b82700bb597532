"""Executors and Dask collections give the local answer."""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, MultiScaleMixture, Variational
from mixpyro.data import dask as distributed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")]

MODEL, THREE = GaussianMixture([2, 3], "VVV"), GaussianMixture(3, "VVV")


@pytest.fixture(scope="module")
def x():
    """More rows than the sample that travels."""
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [4, 1], [1, 5.0]])
    return centres[rng.integers(3, size=30_000)] + rng.normal(size=(30_000, 2))


@pytest.fixture(scope="module")
def client(shared_cache):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def assert_same_fit(found, expected, rtol=1e-9):
    assert (found.k, found.structure) == (expected.k, expected.structure)
    for name in ("weights", "means", "covariances", "log_likelihood", "trace"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=rtol, atol=rtol, err_msg=name
        )


def test_array_without_a_cluster(x):
    found, expected = mixpyro.fit(da.from_array(x, (7000, 1)), MODEL), mixpyro.fit(x, MODEL)
    assert_same_fit(found, expected)
    assert isinstance(found.labels, da.Array)
    np.testing.assert_array_equal(found.labels.compute(), expected.labels)
    assert f"{len(x):,}" in found.summary()


@pytest.mark.parametrize("method", ["em", "variational"])
def test_student_on_a_collection(x, method):
    model = mixpyro.StudentMixture(3, "VVV")
    x = x + np.random.default_rng(2).standard_t(3, x.shape) / 2
    found, expected = (
        mixpyro.fit(rows, model, method) for rows in (da.from_array(x, (7000, 2)), x)
    )
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.df, expected.df, rtol=1e-9)
    np.testing.assert_allclose(found.latent_weights().compute(), expected.latent_weights(), 1e-8)


def test_frame_with_weights_holes_and_an_empty_partition(x):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(np.where(rng.random(x.shape) < [0.1, 0], np.nan, x), columns=["a", "b"])
    frame["count"] = rng.integers(0, 3, size=len(x))
    spread = dd.from_pandas(frame, npartitions=4).reset_index().query("index >= 7500")
    frame = frame[7500:]
    found = mixpyro.fit(spread[["a", "b"]], MODEL, sample_weight=spread["count"])
    expected = mixpyro.fit(frame[["a", "b"]], MODEL, sample_weight=frame["count"])
    assert_same_fit(found, expected)
    np.testing.assert_allclose(
        found.predict_proba(spread[["b", "a"]]).compute(), expected.predict_proba(frame), atol=1e-8
    )


def merged(x):
    """A frame whose rows come in another order each time, and the same rows in memory."""
    rows = pd.DataFrame(x, columns=["a", "b"]).assign(id=range(len(x)))
    is_high = x[:, 1] > 3
    more = pd.DataFrame({"id": rows["id"], "w": np.where(is_high, 9, 1)})
    more["known"] = np.where(rows["id"] % 10, np.nan, is_high)
    spread = dd.from_pandas(rows, npartitions=6).merge(dd.from_pandas(more, npartitions=5), on="id")
    return spread, rows.merge(more, on="id")


def assert_weights_and_labels_stay_with_their_rows(x):
    found, expected = (
        mixpyro.fit(frame[["a", "b"]], THREE, sample_weight=frame["w"], labels=frame["known"])
        for frame in merged(x)
    )
    assert_same_fit(found, expected)


def test_weights_and_labels_of_a_shuffled_frame(x):
    assert_weights_and_labels_stay_with_their_rows(x)


def test_weights_and_labels_of_a_shuffled_frame_on_a_cluster(client, x):
    assert_weights_and_labels_stay_with_their_rows(x)
    with pytest.raises(InputError, match="cannot be matched"):
        mixpyro.fit(merged(x)[0][["a", "b"]], THREE, sample_weight=np.ones(len(x)))


def test_columns_of_one_shuffled_array(x):
    found, expected = (
        mixpyro.fit(array[:, :2], THREE, sample_weight=array[:, 2])
        for array in (frame[["a", "b", "w"]].values for frame in merged(x))
    )
    assert_same_fit(found, expected)


def test_weights_in_another_order_than_shuffled_rows_are_refused(x):
    spread, local = merged(x)
    for rows, weights in (
        (spread[["a", "b"]], local["w"].to_numpy()),
        (spread[["a", "b"]], spread["w"].values),
        (spread[["a", "b"]].values, spread["w"].values),
        (da.from_array(x), spread["w"]),
    ):
        with pytest.raises(InputError, match=r"cannot be matched.*persist"):
            mixpyro.fit(rows, THREE, sample_weight=weights)


@pytest.mark.filterwarnings("error::mixpyro.DataWarning")
def test_lazy_results_line_up_with_a_persisted_frame_and_any_other_shuffle_is_refused(x):
    spread, fit = merged(x)[0], mixpyro.fit(x, THREE)
    for shuffled in (spread, spread.persist().shuffle("a")):
        for member in (fit.predict, fit.predict_proba, fit.log_prob, fit.impute):
            with pytest.raises(InputError, match=r"would not line up.*persist"):
                member(shuffled[["a", "b"]])
    kept = spread.persist()[["a", "b"]]
    np.testing.assert_array_equal(fit.predict(kept).compute(), fit.predict(kept.compute()))


def test_a_fit_outlives_its_executor_and_pickles(x):
    labels = np.where(np.arange(len(x)) % 10, np.nan, x[:, 1] > 3)
    with ThreadPoolExecutor(2) as pool:
        fit = mixpyro.fit(da.from_array(x, (7000, 2)), THREE, labels=labels, executor=pool)
    expected = mixpyro.fit(x, THREE, labels=labels).labels
    for one in (fit, pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        np.testing.assert_array_equal(one.labels.compute(), expected)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_fit_by_a_client_pickles(client, x):
    fit = mixpyro.fit(da.from_array(x, (8000, 2)), THREE, executor=client)
    labels = fit.labels.compute()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).labels.compute(), labels)


def test_bad_collections_are_refused(x):
    broken = x.copy()
    broken[20_001, 1] = np.inf
    with pytest.raises(InputError, match=r"partition 2.*inf"):
        mixpyro.fit(da.from_array(broken, (10_000, 2)), MODEL)
    with pytest.raises(InputError, match="compute"):
        mixpyro.fit(da.from_array(x), MODEL, "nuts")
    with pytest.raises(InputError, match="sample_weight has shape"):
        mixpyro.fit(da.from_array(x), MODEL, sample_weight=np.ones(5))


def test_threads_give_the_same_answer():
    x, method = mixpyro.datasets.load("iris"), EM(starts=15)
    with ThreadPoolExecutor(3) as pool:
        found = mixpyro.fit(x, MODEL, method, executor=pool)
    assert_same_fit(found, mixpyro.fit(x, MODEL, method), rtol=0)


@pytest.mark.parametrize(
    "method",
    ["em", "variational", mixpyro.ReversibleJump(draws=200, warmup=100, chains=2)],
    ids=["em", "variational", "reversible-jump"],
)
@pytest.mark.filterwarnings("ignore::mixpyro.ConvergenceWarning")
def test_processes_give_the_same_answer(client, method):
    x, model = mixpyro.datasets.load("faithful"), GaussianMixture(range(1, 5), "VVV")
    expected = mixpyro.fit(x, model, method)
    assert_same_fit(mixpyro.fit(x, model, method, executor=client), expected, rtol=0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_fit(mixpyro.fit(x, model, method, executor=pool), expected, rtol=0)


@pytest.mark.parametrize(
    ("model", "method"),
    [(MODEL, "em"), (MODEL, Variational(starts=2)), (MultiScaleMixture(3), Variational(starts=2))],
    ids=["em", "variational", "multi-scale"],
)
def test_cluster_equals_the_local_fit(client, x, model, method):
    found = mixpyro.fit(da.from_array(x, (8000, 2)), model, method)
    assert_same_fit(found, mixpyro.fit(x, model, method))


def test_overlapping_passes_are_scheduled_where_the_partitions_are(client, x):
    parts = distributed.distributed_table(da.from_array(x, (8000, 2)), None)._partitions
    # The scheduler may still hold one pass when the next arrives.
    passes = client.compute([distributed._task(len, part) for part in 2 * list(parts)])
    assert sum(client.gather(passes)) == 2 * len(x)

    def runs_anywhere(keys, dask_scheduler):
        return [dask_scheduler.is_rootish(dask_scheduler.tasks[key]) for key in keys]

    assert not any(client.run_on_scheduler(runs_anywhere, [future.key for future in passes]))


def test_fit_survives_a_killed_worker(client, x, monkeypatch):
    victim = next(iter(client.run(os.getpid).values()))
    passes, original = [], distributed._ClusterRows.total

    def counted(self, *arguments):
        passes.append(None)
        if len(passes) == 5:
            threading.Timer(0.01, os.kill, (victim, signal.SIGKILL)).start()
        return original(self, *arguments)

    monkeypatch.setattr(distributed._ClusterRows, "total", counted)
    model, method = GaussianMixture(3, "VVV"), EM(tol=0, max_iter=20)
    found = mixpyro.fit(da.from_array(x, (8000, 2)), model, method)
    assert len(passes) > 20
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert_same_fit(found, mixpyro.fit(x, model, method))

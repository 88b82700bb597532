import dataclasses
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn import mixture

import mixpyro
from mixpyro import GaussianMixture, study
from mixpyro.designs import Design
from tests.clusters import faithful_fit
from tests.studies.fakes import Slicer

DESIGNS = {"two": Design([20, 20], [0, 30]), "three": Design([30, 30, 30], [0, 4, 8])}
CANDIDATES = {"halves": Slicer(2), "thirds": Slicer(3, spread=2)}


def assert_same(first, second):
    frames = (found.drop(columns="seconds").reset_index(drop=True) for found in (first, second))
    pd.testing.assert_frame_equal(*frames, check_categorical=False, check_dtype=False)


class Counting:
    """A design that counts its tables, and is interrupted when it has made enough."""

    def __init__(self, most=np.inf):
        self._most, self._made = most, 0

    def __call__(self, rng):
        if self._made == self._most:
            raise KeyboardInterrupt
        self._made += 1
        return DESIGNS["three"].sample(rng)


def test_the_tables_count_each_choice_and_each_failure():
    found = study(DESIGNS, {"halves": Slicer(2), "picky": Slicer(5, least_rows=50)}, 3)
    table = found.k_table()
    assert list(table.columns) == [-1, 0, 1, 2, "failed"]
    assert table.to_numpy().tolist() == [[50, 50, 0, 0, 0], [0, 0, 0, 50, 50]]
    counts = found.k_table(by_design=True)
    assert counts.loc["three", "picky"].to_dict() == {2: 0, 3: 0, 4: 0, 5: 3, "failed": 0}
    summary = found.summary()[["fits", "right_k", "failed"]]
    assert summary.to_numpy().tolist() == [[6, 0.5, 0], [6, 0, 3]]
    assert found.summary(by_design=True)["ari"]["two", "halves"] == 1
    assert set(found.results["error"]) == {"", "ArithmeticError: too few rows"}
    figure = found.plot()
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), table)
    pyplot.close(figure)


def test_a_study_in_which_every_fit_fails_still_has_tables():
    found = study(DESIGNS, {"never": Slicer(least_rows=999)}, 2)
    assert found.k_table().loc["never"].to_dict() == {0: 0, "failed": 100}
    assert "never" in repr(found)


def test_held_out_rows_are_fresh_and_not_rounded():
    design = Design([5], [0], rounding=1e3)  # every fitted row is 0
    scores = study({"one": design}, [Slicer(1)], 10).results["log_density"]
    error = np.sqrt(0.5 / (2000 * 10))
    assert scores.mean() == pytest.approx(-stats.norm.entropy(), abs=4.5 * error)
    assert scores.nunique() == 10


def test_a_function_may_bring_its_own_held_out_rows():
    def given(rng):
        return np.array([[-1.0], [1.0]] * 2), ["a", "b"] * 2, np.array([[3.0]])

    results = study({"with": given, "without": Counting()}, [Slicer()], 1).results
    assert results["true_k"].tolist() == [2, 3]
    np.testing.assert_allclose(results["log_density"], [stats.norm.logpdf(3), np.nan])


def test_differences_are_paired_within_designs():
    found = study(DESIGNS, CANDIDATES, 6)
    scores = found.results["log_density"].to_numpy().reshape(2, 2, 6)
    gaps = scores[:, 1] - scores[:, 0]
    by_design = found.summary(by_design=True, against="halves")
    np.testing.assert_allclose(by_design["log_density_error"], stats.sem(gaps, axis=1))
    overall = found.summary(against="halves").loc["thirds"]
    assert overall["log_density"] == pytest.approx(gaps.mean())
    assert overall["log_density_error"] == pytest.approx(np.hypot(*stats.sem(gaps, axis=1)) / 2)
    assert overall["right_k"] == overall["right_k_error"] == 0


def test_a_row_depends_on_no_other_and_candidates_share_their_tables():
    whole = study(DESIGNS, CANDIDATES | {"again": Slicer(2)}, 3).results
    part = study({"three": DESIGNS["three"]}, {"thirds": CANDIDATES["thirds"]}, 2).results
    assert_same(whole.query("design == 'three' and candidate == 'thirds' and replicate < 2"), part)
    scores = whole.groupby("candidate", observed=True)["log_density"].agg(list)
    assert scores["again"] == scores["halves"]
    assert len(set(scores["halves"])) == 6
    assert not set(study(DESIGNS, CANDIDATES, 3, seed=1).results["seed"]) & set(whole["seed"])


def test_a_stopped_study_resumes_where_it_was(tmp_path):
    path = tmp_path / "study.jsonl"
    with pytest.warns(mixpyro.InterruptedWarning, match="3 of 8 fits"):
        stopped = study({"a": Counting(most=3)}, CANDIDATES, 4, path=path)
    assert len(stopped.results) == len(pd.read_json(path, lines=True)) == 3
    path.write_bytes(path.read_bytes()[:-20])  # as a crash in mid-write leaves it
    design = Counting()
    resumed = study({"a": design}, CANDIDATES, 4, path=path)
    assert design._made == 6
    assert_same(resumed.results, study({"a": Counting()}, CANDIDATES, 4).results)
    again = study({"a": Counting(most=0)}, CANDIDATES, 4, path=path)
    pd.testing.assert_frame_equal(again.results, resumed.results)


def test_a_fit_that_was_cut_short_is_not_recorded(tmp_path, monkeypatch):
    record = faithful_fit(method="em").record
    cut = mixpyro.Fit(
        dataclasses.replace(record, warnings=(mixpyro.InterruptedWarning("stopped"),))
    )
    monkeypatch.setattr("mixpyro.studies.candidates.fit", lambda *_, **__: cut)
    path = tmp_path / "study.jsonl"
    with pytest.warns(mixpyro.InterruptedWarning, match="1 of 4 fits"):
        study(DESIGNS, {"done": Slicer(), "cut": GaussianMixture()}, 1, path=path)
    assert json.loads(path.read_text())["candidate"] == "done"


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"designs": {"two": dataclasses.replace(DESIGNS["two"], df=5)}},
        {"candidates": {"halves": Slicer(2, spread=2)}},
        {"candidates": {"sklearn": mixture.GaussianMixture(2, tol=0.1)}},
        {"candidates": {"ours": GaussianMixture(2, prior=None, concentration=2)}},
    ],
)
def test_a_file_is_not_resumed_under_other_settings(tmp_path, change):
    unsupported = GaussianMixture(2, prior=None), "variational"
    candidates = {"halves": Slicer(2), "sklearn": mixture.GaussianMixture(2), "ours": unsupported}
    settings = {"designs": DESIGNS, "candidates": candidates, "replicates": 1}
    study(**settings, path=(path := tmp_path / "study.jsonl"))
    before = path.read_bytes()
    study(**settings, path=path)
    with pytest.raises(mixpyro.InputError, match="other settings or another seed"):
        study(**settings | change, path=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", ["a,b\n1,2\n", '{"design": 1}\n', "[1, 2]"])
def test_another_file_is_left_alone(tmp_path, content):
    (path := tmp_path / "data.csv").write_text(content)
    with pytest.raises(mixpyro.InputError, match="other than a study"):
        study(DESIGNS, CANDIDATES, path=path)
    assert path.read_text() == content


def threads():
    return ThreadPoolExecutor(2)


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def dask_client():
    from distributed import Client

    return Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None)


@pytest.mark.parametrize(
    "executor",
    [threads, *(pytest.param(e, marks=pytest.mark.slow) for e in (processes, dask_client))],
)
def test_an_executor_changes_only_the_times(executor, tmp_path):
    designs = {"close": mixpyro.designs.ring([150, 150], gap=2.5)}
    candidates = [GaussianMixture(range(1, 4), "VVV"), mixture.GaussianMixture(3)]
    with executor() as pool:
        there = study(designs, candidates, 2, path=tmp_path / "study.jsonl", executor=pool)
    assert (there.results["error"] == "").all()
    assert_same(there.results, study(designs, candidates, 2).results)


@pytest.mark.parametrize(
    ("designs", "options", "message"),
    [
        ([DESIGNS["two"]], {}, "must be a dict"),
        ({}, {}, "at least one design"),
        ({"table": np.eye(3)}, {}, "must be a Design or a function"),
        ({"no labels": lambda rng: rng.random((9, 2))}, {}, r"must return \(x, labels\)"),
        (DESIGNS, {"replicates": 0}, "replicates"),
        (DESIGNS, {"path": "no/such/folder/study.jsonl"}, "no folder"),
    ],
)
def test_bad_arguments_are_refused(designs, options, message):
    with pytest.raises(mixpyro.InputError, match=message):
        study(designs, CANDIDATES, **options)

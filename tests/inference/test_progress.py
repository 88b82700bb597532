"""What a long fit shows, and what Ctrl-C leaves of it."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, InterruptedWarning
from mixpyro.inference import progress, search
from mixpyro.inference.run import Run
from mixpyro.sklearn import MixtureEstimator
from tests.clusters import quiet_fit, two_clusters

X, _ = two_clusters()
MODEL = GaussianMixture(range(1, 4), "VVV")


@pytest.fixture
def ctrl_c_after(monkeypatch):
    """Interrupt the caller once it has received so many tasks' results, with one cell to a task."""
    monkeypatch.setattr(search, "_TASK_WORK", 1)
    each, received = Run.each, itertools.count()

    def arrange(count, but=()):
        def interrupted(run, function, tasks, label="", work=None):
            for result in each(run, function, tasks, label, work):
                if not label.startswith(but) and next(received) == count:
                    raise KeyboardInterrupt
                yield result

        monkeypatch.setattr(Run, "each", interrupted)

    return arrange


def test_em_returns_the_best_cell_so_far(ctrl_c_after, tmp_path):
    ctrl_c_after(2)
    with pytest.warns(InterruptedWarning, match="best fit found until then"):
        fit = mixpyro.fit(X, GaussianMixture(range(1, 5), "VVV"))
    assert (
        fit.k == 2 and fit.selection["status"].tolist() == ["converged"] * 2 + ["interrupted"] * 2
    )
    assert fit.selection["bic"].isna().tolist() == [False, False, True, True]
    fit.save(tmp_path / "fit.nc")
    assert "interrupted" in " ".join(mixpyro.load(tmp_path / "fit.nc").diagnose().cautions)


@pytest.mark.parametrize(
    ("count", "statuses"), [(126, {"interrupted"}), (240, {"converged", "interrupted"})]
)
def test_an_interrupted_search_calls_no_cell_pruned(ctrl_c_after, count, statuses):
    """Every cell has a brief fit before the first is finished."""
    ctrl_c_after(count)
    with pytest.warns(InterruptedWarning):
        fit = mixpyro.fit(X)
    assert fit.k == 2 and len(fit.selection) == 126 and fit.summary()
    assert set(fit.selection["status"]) - {"vanished"} == statuses


@pytest.mark.parametrize(
    "method",
    ["variational", *(pytest.param(m, marks=pytest.mark.slow) for m in ("optimize", "svi"))],
)
def test_other_searches_return_the_best_so_far(ctrl_c_after, method):
    ctrl_c_after(2, but="EM")  # which finds the starts of the gradient methods
    with pytest.warns(InterruptedWarning):
        fit = mixpyro.fit(X, MODEL, method)
    assert fit.k == 2 and np.isfinite(fit.log_prob(X)).all()


@pytest.mark.parametrize("method", ["em", "variational"])
def test_an_interrupted_fit_still_warns_of_a_tiny_component(ctrl_c_after, method):
    ctrl_c_after(3)
    fit = quiet_fit(np.vstack([X, 50 + X[:2]]), GaussianMixture(range(1, 5), "VVV"), method)
    assert [type(one) for one in fit.warnings][:1] == [InterruptedWarning]
    assert "about 2.0 rows" in str(fit.warnings[1])


@pytest.mark.parametrize("method", ["em", "variational"])
def test_with_no_candidate_yet_it_interrupts_as_usual(ctrl_c_after, method):
    ctrl_c_after(0)
    with pytest.raises(KeyboardInterrupt):
        mixpyro.fit(X, MODEL, method)


@pytest.mark.filterwarnings("ignore::mixpyro.InterruptedWarning")
@pytest.mark.parametrize(
    "work",
    [
        lambda: MixtureEstimator(MODEL).fit(X),
        lambda: mixpyro.sensitivity(X, MODEL, "em"),
        lambda: mixpyro.compare(X, [MODEL]),
    ],
    ids=["sklearn", "sensitivity", "compare"],
)
def test_work_made_of_fits_stops_and_scores_no_partial_one(ctrl_c_after, work):
    ctrl_c_after(2)
    with pytest.raises(KeyboardInterrupt):
        work()


def test_ctrl_c_keeps_later_results_that_are_ready():
    is_ready, found = threading.Event(), []

    def task(number):
        if number == 2:
            is_ready.set()  # with two workers, task 1 has ended
        if number == 0:
            is_ready.wait()
            raise KeyboardInterrupt
        return number

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        for result in Run(executor=pool).each(task, [(0,), (1,), (2,)]):
            found.append(result)
    assert found[0] == 1


def test_an_abandoned_task_ends_at_its_next_report():
    def task():
        while True:
            progress.report()
            time.sleep(0.01)

    with ThreadPoolExecutor(1) as pool:
        with progress.stage("", 1, None) as stage:
            running = pool.submit(stage.call, 1, task)
        assert running.exception(timeout=60) is not None


def shown_until(capsys, text):
    shown, deadline = "", time.monotonic() + 60
    while text not in shown and time.monotonic() < deadline:
        time.sleep(0.05)
        shown += capsys.readouterr().err
    return shown


def test_the_line_moves_during_compilation_and_then_shows_the_time_left(capsys):
    def traced(x):
        assert "Stage:   0%" in shown_until(capsys, "compiling").split("compiling")[0]
        return x

    with Run(progress=True).bar(4, "Stage") as bar:
        jax.jit(traced)(0)
        bar.update()
        shown_until(capsys, "25%")
        latest = shown_until(capsys, "left").split("\r")[-1]
    assert "25%" in latest and "left" in latest and "compiling" not in latest


def test_tasks_report_their_share_of_a_stage():
    def task():
        return [(progress.report(share), stage.share)[1] for share in (0.25, 0.75, 0.5)]

    with progress.stage("", 10, None) as stage:
        stage.update(2)
        assert stage.call(4, task) == pytest.approx([0.3, 0.5, 0.5])


def test_a_geometric_climb_is_half_done_after_half_of_its_iterations():
    trace = np.cumsum(0.9 ** np.arange(102))
    assert progress.share_of_climb(trace[:52], 0.9**101, 2000) == pytest.approx(0.5)
    assert progress.share_of_climb(trace[:50], 0.0, 200) == 0.25


@pytest.mark.parametrize(("method", "label"), [("em", "EM, all cells"), ("variational", "Variat")])
def test_a_fit_names_its_stages_only_if_asked(capsys, method, label):
    quiet_fit(X, None, method)
    assert capsys.readouterr().err == ""
    quiet_fit(X, None, method, progress=True)
    assert label in capsys.readouterr().err
    assert not any("drawn" in thread.name for thread in threading.enumerate())

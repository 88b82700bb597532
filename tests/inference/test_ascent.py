"""A climb is the same alone, in a batch, in pieces, on threads, and by any kind of pass."""

import numpy as np
import pytest

from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, StudentMixture, priors
from mixpyro.data import observations
from mixpyro.data.intake import as_table
from mixpyro.inference.ascent import Stopping
from mixpyro.inference.em.search import ModeProblem
from mixpyro.inference.run import Run
from mixpyro.inference.starts.partitions import named_starts
from mixpyro.inference.variational.procedures import PosteriorProblem
from mixpyro.models import updates
from mixpyro.models.common import quadratic

RNG = np.random.default_rng(0)
X = (RNG.standard_t(5, (300, 3)) + 4 * RNG.integers(3, size=(300, 1)) * [1, -1, 0.5]).round(1)
HOLED = np.where(RNG.random(X.shape) < 0.15, np.nan, X)
KS, STOPPING = [1, 2, 4], Stopping(1e-4, 25)
MODES = {
    **{name: (GaussianMixture(KS, name), X) for name in ("VII", "EVI", "VEE", "VVE", "VEV", "VVV")},
    "noise and a prior for each K": (GaussianMixture(KS, "EEE", True, priors.FraleyRaftery()), X),
    "holes": (GaussianMixture(KS, "VVV", noise=True), HOLED),
    "holes, diagonal": (GaussianMixture(KS, "VVI"), HOLED),
    "student": (StudentMixture(KS, "VVV"), X),
    "student, diagonal": (StudentMixture(KS, "VVI"), X),
    "multi-scale": (MultiScaleMixture(KS, standardize=True), X),
    "shared axes": (SharedAxesMixture(KS), X),
}
POSTERIORS = {
    "posterior": (GaussianMixture(KS, "EEE", noise=True), X),
    "multi-scale posterior": (MultiScaleMixture(KS), X),
    "Zhang's posterior": (SharedAxesMixture(KS, prior=priors.Zhang()), X),
}
each_problem = pytest.mark.parametrize("name", MODES | POSTERIORS)


def begun(name):
    model, x = (MODES | POSTERIORS)[name]
    (bound,) = model.bind(as_table(x))
    is_mode = name in MODES
    problem = (
        ModeProblem(bound, KS) if is_mode else PosteriorProblem(bound, bound.variational_updates())
    )
    starts = [one for k in (4, 1, 2) for one in named_starts(bound, "kmeans", k, 2, Run())]
    return problem, starts


def ended(name):
    problem, starts = begun(name)
    return problem.outcomes(problem.advance(problem.begin(starts), STOPPING))


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.climb.trace, other.climb.trace, rtol=1e-9)
        np.testing.assert_allclose(
            [one.score, *(one.scores or ())], [other.score, *(other.scores or ())], 1e-8, 1e-9
        )


@each_problem
def test_alone_and_with_a_pause(name):
    problem, starts = begun(name)
    paused = [problem.advance(problem.begin([start]), STOPPING, more=2) for start in starts]
    assert max(len(climb.trace) for (climb,) in paused) == 3
    assert_same(
        [problem.outcomes(problem.advance(one, STOPPING))[0] for one in paused], ended(name)
    )


@each_problem
def test_in_small_blocks_and_chunks_on_threads(name, monkeypatch):
    expected = ended(name)
    for constant in ("_MOST_ROWS", "_FEWEST_ROWS", "SHARED_ROWS", "_REMEMBERED_CELLS"):
        monkeypatch.setattr(observations, constant, 70)
    monkeypatch.setattr(updates, "_CHUNK_CELLS", 300)
    monkeypatch.setattr(updates, "KEPT_CELLS", 0)
    assert_same(ended(name), expected)


@pytest.mark.parametrize("name", [name for name in MODES | POSTERIORS if "multi" not in name])
def test_with_each_mean_subtracted_first(name, monkeypatch):
    expected = ended(name)
    assert begun(name)[0].updates.width == 1
    monkeypatch.setattr(quadratic, "_FARTHEST_EXPANDED", 0.0)
    assert begun(name)[0].updates.width == 3
    assert_same(ended(name), expected)


def test_a_singular_climb_does_not_stop_its_batch():
    (bound,) = GaussianMixture(2, "VVV", prior=None).bind(as_table(X))
    problem, (sound,) = ModeProblem(bound, [2]), named_starts(bound, "kmeans", 2, 1, Run())
    flat = type(sound)(sound.values, sound.weights, (np.arange(len(sound.values)) < 2) * 1, 2)
    failed, beside = problem.advance(problem.begin([flat, sound]), STOPPING)
    assert failed.is_singular and beside.has_converged
    np.testing.assert_allclose(
        beside.trace, problem.advance(problem.begin([sound]), STOPPING)[0].trace
    )


def test_complete_rows_have_blocks_of_their_own():
    (bound,) = GaussianMixture(2, "VVV").bind(as_table(HOLED))
    holes = np.isnan(HOLED).sum(axis=1)
    blocks = bound.table.rows(bound.recording).blocks
    assert [len(block) for block in blocks] == np.bincount(holes)[:3].tolist()
    assert [block.patterns is None for block in blocks] == [True, False, False]

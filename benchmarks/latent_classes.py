"""Latent classes by EM: a search over K beside StepMix's, and growth with the rows.

StepMix must be installed: ``./run --with stepmix python -m benchmarks latent_classes``.
"""

import time
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mixpyro
from benchmarks import harness
from benchmarks.harness import Figure

KS, STARTS, TOL, MOST_ITERATIONS = range(1, 7), 5, 1e-6, 1000


def answers(n: int, seed: int = 0) -> np.ndarray:
    """Twelve items of three levels in four classes, so that few of 100,000 rows are alike."""
    rng = np.random.default_rng(seed)
    logits = np.log(rng.dirichlet([1.5] * 3, (4, 12)))[rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])]
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=-1)


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    for n in (2000, 100_000):
        x = answers(n)
        _ours(x[:500])
        (own, ours), (peer, theirs) = (_timed(search, x) for search in (_ours, _stepmix))
        work = f"Latent classes, K = 1 to 6 with {STARTS} starts each, n = {n:,}, against StepMix"
        gaps = ", ".join(f"{gap:+.1f}" for gap in ours - theirs)
        detail = f"{own:.2f} and {peer:.1f} s; log-likelihoods less StepMix's: {gaps}"
        yield Figure(work, peer / own, "times faster", 5, detail=detail)
    yield from _growth(50_000, 400_000)


def _timed(search, x):
    began = time.process_time()
    found = search(x)
    return time.process_time() - began, np.array(found)


def _ours(x):
    """Every start runs to the same tolerance as StepMix's, and no K is left early."""
    method = mixpyro.EM("kmeans", STARTS, TOL, MOST_ITERATIONS, prune=False)
    model = mixpyro.LatentClassMixture(KS, "categorical", prior=None)
    return mixpyro.fit(x, model, method).selection["log_likelihood"]


def _stepmix(x):
    from stepmix import StepMix

    settings = {"n_init": STARTS, "abs_tol": TOL, "max_iter": MOST_ITERATIONS, "progress_bar": 0}
    models = (StepMix(k, measurement="categorical", random_state=0, **settings) for k in KS)
    return [model.fit(x).score(x) * len(x) for model in models]


def _growth(few: int, many: int) -> Iterator[Figure]:
    """With a normal column no two rows are alike, so none are merged."""

    def fit(x):
        model = mixpyro.LatentClassMixture(4, dict.fromkeys(range(12), "categorical"), "V")
        mixpyro.fit(x, model, mixpyro.EM(init=np.arange(len(x)) % 4, tol=0, max_iter=30))

    def peak(x):
        tracemalloc.start()
        fit(x)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    rng = np.random.default_rng(0)
    tables = [pd.DataFrame(np.c_[answers(n), rng.normal(size=n)]) for n in (few, many)]
    times = harness.in_turn(*(partial(harness.once, partial(fit, x)) for x in tables), rounds=3)
    peaks = [peak(x) / 2**20 for x in tables]
    for name, (small, large), unit in (("time", times, "s"), ("memory", peaks, "MB")):
        work = f"Latent classes, a whole fit: {name} per row at n = {many:,} against n = {few:,}"
        detail = f"{large:.3g} and {small:.3g} {unit}"
        yield Figure(work, large / many / (small / few), "times", 1.25, True, detail)

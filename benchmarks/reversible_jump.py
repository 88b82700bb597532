"""Reversible jump: effective draws of K per CPU second, compilation, and growth with the rows."""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import mixpyro
from benchmarks import harness
from benchmarks.harness import Figure
from benchmarks.studies.posterior_of_k import timed_fit
from mixpyro.data.intake import as_table
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.results.mixing import mixing

# Nmix ships these data under the GPL, so they are used only where a copy lies beside the project.
ENZYME = Path(__file__).parents[2] / "shared/data/enzyme.csv"
UNIVARIATE = mixpyro.SharedAxesMixture(range(1, 31))
FULL = mixpyro.GaussianMixture(range(1, 31), "VVV")
CONJUGATE = mixpyro.GaussianMixture(range(1, 21), prior=mixpyro.priors.Conjugate(), resolution=0)


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    os.environ["MIXPYRO_NO_CACHE"] = "1"
    tables = {name: mixpyro.datasets.load(name) for name in ("galaxy", "acidity")}
    if ENZYME.exists():
        tables["enzyme"] = pd.read_csv(ENZYME)
    yardstick = harness.import_seconds()
    yield _compilation("shared axes, galaxy", UNIVARIATE, tables["galaxy"], yardstick)
    yield _compilation("VVV, faithful", FULL, mixpyro.datasets.load("faithful"), yardstick)
    for name, x in tables.items():
        for moves in ("paper", "auto"):
            yield _effective_draws(name, x, moves)
    for name in ("crabs", "wine"):
        if (x := harness.public_table(name)) is not None:
            yield _occupied_draws(name, x, "conjugate", CONJUGATE)
            yield _occupied_draws(name, x, "default", mixpyro.GaussianMixture())
    yield _growth()


def _sweeper(model, x, k):
    """A function that runs so many sweeps from one start."""
    sampler = Sampler.of(model.bind(as_table(x))[0], "auto", False, warmup=0, thin=10)
    start = sampler.start(k, np.random.default_rng(0))

    def sweep(count):
        with jax.enable_x64(True):
            sampler.advance(start, count)

    return sweep


def _compilation(name, model, x, yardstick) -> Figure:
    sweep = _sweeper(model, x, 1)
    taken = harness.once(lambda: sweep(1), time.process_time)
    work = f"First reversible-jump call ({name}): compilation, against importing JAX and NumPyro"
    return Figure(work, taken / yardstick, "times", 6, True, f"{taken:.1f} s; {yardstick:.1f} s")


def _effective_draws(name, x, moves) -> Figure:
    """Over a whole fit, with its warm-up, relabelling and diagnostics."""
    mixpyro.fit(x, UNIVARIATE, mixpyro.ReversibleJump(draws=20, warmup=200, chains=1, moves=moves))
    method = mixpyro.ReversibleJump(draws=3000, warmup=1000, chains=2, thin=25, moves=moves)
    began = time.process_time()
    fit = mixpyro.fit(x, UNIVARIATE, method)
    taken, effective = time.process_time() - began, mixing(fit.k_draws).ess_bulk
    sweeps = method.chains * (method.warmup + method.draws * method.thin)
    detail = f"{1e6 * taken / sweeps:.0f} us a sweep, {1e3 * effective / sweeps:.1f} per 1,000"
    work = f'Reversible jump on {name}, moves="{moves}": effective draws of K'
    target = 250 if moves == "paper" else 1000 if name == "galaxy" else 300
    return Figure(work, effective / taken, "per CPU second", target, detail=detail)


def _occupied_draws(name, x, prior, model) -> Figure:
    """Over a whole fit of 2,000 draws a chain, with its warm-up, once its programs are compiled."""
    mixpyro.fit(x, model, mixpyro.ReversibleJump(draws=20, warmup=200, chains=1))
    fit, effective, taken = timed_fit(x, model, draws=2000)
    work = f"Reversible jump on {name}, {prior} prior: effective draws of the occupied count"
    if np.isnan(effective):
        work, effective = f"{work}, which never moved, so of K", mixing(fit.k_draws).ess_bulk
    detail = f"{effective:,.0f} in {taken:.0f} s"
    return Figure(work, effective / taken, "per CPU second", 200, detail=detail)


def _growth() -> Figure:
    few, many = 12_500, 100_000
    sweepers = (_sweeper(FULL, harness.clusters(n, 4, 5)[0], 5) for n in (few, many))
    each = harness.in_turn(*(harness.iteration_timer(sweep, 10, 50) for sweep in sweepers))
    work = f"Reversible jump, VVV, d = 4, K = 5: time per row at n = {many:,} against n = {few:,}"
    detail = f"{1e3 * each[1]:.1f} and {1e3 * each[0]:.2f} ms a sweep"
    return Figure(work, each[1] / many / (each[0] / few), "times", 1.25, True, detail)

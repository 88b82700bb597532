"""Reference values, and chains with any schedule of jumps."""

import dataclasses
import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, softmax

from mixpyro import designs
from mixpyro.data.intake import as_table
from mixpyro.inference.reversible_jump.library import Entry, Library
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.models.conditionals import padded_rows
from mixpyro.results.jump.counts import count_columns

REPOSITORY = Path(__file__).parents[3]
REFERENCE = json.loads((REPOSITORY / "tests/reference/reversible-jump.json").read_text())

# One jump at a time, since a good birth hides a wrong split.
_IDLE = dict.fromkeys(SCHEDULES["paper"], 0.0)  # naming the rest lets them share one program
ALONE = {
    "split-combine": _IDLE | {"split_combine": 2.0},
    "birth-death": _IDLE | {"birth_death": 2.0},
    "guided": _IDLE | {"guided": 1.0},
    "near": _IDLE | {"near": 2.0},
}
# These reach only the partitions that the library suits, so a few births make up the rest.
NEARLY_ALONE = {
    "learned": _IDLE | {"partition": 0.0, "learned": 3.0, "birth_death": 0.2},
    "partition": _IDLE | {"learned": 0.0, "partition": 1.0, "birth_death": 0.2},
}
_ROUND = 50_000
_MOST_SWEEPS = 4_000_000


def any_library(n, entries=20):
    """Random entries of one to five blocks. A jump must be exact with any library."""
    rng, found = np.random.default_rng(0), []
    for blocks in 1 + np.arange(entries) % 5:
        labels = rng.permutation(np.arange(n) % blocks)
        found.append(Entry.of(labels, rng.normal(0, 0.7, (blocks, n)), np.zeros((blocks, 1))))
    return Library.of(found, rng.uniform(0.5, 2, entries), padded_rows(n))


def sampler_of(model, x, schedule, **settings):
    bound = model.bind(as_table(x, kinds=model.column_kinds))[0]
    conditioned = bound.gibbs_updates()
    if not conditioned.conditionals.matches_moments:
        schedule = {name: rate for name, rate in schedule.items() if name != "split_combine"}
    library = any_library(len(x)) if "partition" in schedule else None
    return Sampler(bound, conditioned, schedule, library=library, **settings)


def k_probabilities(model, x, schedule, error, prior_only=False, least=_ROUND, thin=10):
    """P(K) from a chain that runs until no Monte Carlo standard error is above ``error``."""
    sampler = sampler_of(model, x, schedule, prior_only=prior_only, warmup=1000, thin=thin)
    chain, blocks, stop = sampler.start(min(model.k_prior), np.random.default_rng(0)), [], least
    while stop <= max(_MOST_SWEEPS, least):
        chain, new = sampler.advance(chain, stop)
        blocks += [block["k"] for block in new]
        # K is counted, since the mean of P(K | partition) would hide part of a wrong ratio.
        table = pd.DataFrame(count_columns(np.concatenate(blocks)[None], model.k_prior))
        shortfall = (table["error"].max() / error) ** 2
        if 0 < shortfall <= 1:
            return table["probability"].to_numpy()
        stop = int(stop * np.clip(shortfall, 1.1, 4))
    raise AssertionError(f"The chain mixes too slowly:\n{table}")


def partitions(rows):
    if not rows:
        yield []
        return
    for rest in partitions(rows[1:]):
        yield [(rows[0],), *rest]
        yield from ([*rest[:at], (rows[0], *rest[at]), *rest[at + 1 :]] for at in range(len(rest)))


def exact_k(log_evidence, n, k_prior, log_masses=0.0, delta=1.0):
    """P(K) by a sum over every partition, given the log evidence of a list of rows.

    That may be an array over the values of a shared parameter, whose prior has ``log_masses``.
    """
    groups = (group for m in range(n) for group in itertools.combinations(range(n), m + 1))
    score = {g: log_evidence(list(g)) + gammaln(len(g) + delta) - gammaln(delta) for g in groups}
    every = [
        (len(blocks), logsumexp(log_masses + sum(score[group] for group in blocks)))
        for blocks in partitions(tuple(range(n)))
    ]
    return softmax(
        [
            np.log(share) + gammaln(k * delta) - gammaln(k * delta + n)
            + logsumexp([np.log(math.perm(k, used)) + s for used, s in every if used <= k])
            for k, share in k_prior.items()
        ]
    )  # fmt: skip


def shifted(target, table, by):
    counts = target.counts._replace(**{table: getattr(target.counts, table) + by})
    return dataclasses.replace(target, counts=counts)


def design(number, seed=0):
    """A fresh sample of one of the five designs of Zhang et al. (2004), and its published facts."""
    return designs.zhang(number).sample(seed)[0], REFERENCE["zhang_designs"][str(number)]

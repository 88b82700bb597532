"""Whole fits of tables with many columns, beside a peer, and with missing cells."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, clusters, in_turn, once, public_table


def beside(work, x, model, theirs, peer, target) -> Figure:
    ours = partial(once, partial(mixpyro.fit, x, model), time.process_time)
    mine, other = in_turn(ours, theirs, rounds=3)
    detail = f"{mine:.1f} s against {other:.1f} s"
    return Figure(work, mine / other, f"times {peer}'s", target, True, detail)


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    timed = partial(partial, once, clock=time.process_time)

    wide, model = clusters(90, 200, 3)[0], mixpyro.GaussianMixture(range(1, 5), "VVV")
    peer = timed(
        lambda: [GaussianMixture(k, random_state=0).fit(wide).bic(wide) for k in range(1, 5)]
    )
    yield beside("VVV at K = 1..4 on 90 x 200", wide, model, peer, "scikit-learn", 4)

    x = clusters(600, 30, 3)[0]
    holed = np.where(np.random.default_rng(0).random(x.shape) < 1e-3, np.nan, x)
    work, complete = "Default fit of 600 x 30, one cell in 1,000 missing", partial(mixpyro.fit, x)
    yield beside(work, holed, None, timed(complete), "the complete table", 1.5)

    if (sonar := public_table("sonar")) is not None:
        table = partial(mclust.table_seconds_and_bic, sonar, 9, repeats=1)
        yield beside("Default fit of sonar", sonar, None, lambda: table()[0], "mclust", 4)

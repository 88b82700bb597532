"""Whole fits of tables with many columns, beside a peer, without factors and with missing cells."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, clusters, in_turn, once, public_table
from mixpyro.models.common.structures import is_factor


def beside(work, x, model, theirs, peer, target) -> Figure:
    ours = partial(once, partial(mixpyro.fit, x, model), time.process_time)
    mine, other = in_turn(ours, theirs, rounds=3)
    detail = f"{mine:.1f} s against {other:.1f} s"
    return Figure(work, mine / other, f"times {peer}'s", target, True, detail)


class WithoutFactors(mixpyro.GaussianMixture):
    """The default search, less its factor structures."""

    def structures(self, table, search):
        return tuple(name for name in super().structures(table, search) if not is_factor(name))


def cost_of_factors() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    common = rng.normal(size=(500, 6)) @ rng.normal(0, 0.6, (6, 50))
    tables = {
        "600 x 30": clusters(600, 30, 3)[0],
        "150 x 70": clusters(150, 70, 3)[0],
        "500 x 50 with six factors": clusters(500, 50, 3)[0] + common,
    }
    for name, x in (tables | {name: public_table(name) for name in ("wdbc", "sonar")}).items():
        if x is not None:
            fewer = partial(once, partial(mixpyro.fit, x, WithoutFactors()), time.process_time)
            work, model = f"Default search of {name}", mixpyro.GaussianMixture()
            yield beside(work, x, model, fewer, "the plain search", 1.5)


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    timed = partial(partial, once, clock=time.process_time)

    yield from cost_of_factors()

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

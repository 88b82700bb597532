"""Whole fits of tables with many columns, beside a peer or the first release."""

import time
from collections.abc import Iterator

from sklearn.mixture import GaussianMixture

from benchmarks import mclust
from benchmarks.harness import (
    FIRST_RELEASE,
    Figure,
    clusters,
    fits_in_a_new_process,
    public_table,
    seconds,
)

CALLS = ("first call, with compilation", "later call")


def beside_peer(work, peer, theirs, target, x, arguments="") -> Iterator[Figure]:
    times, choice = fits_in_a_new_process(x, arguments)
    for call, ours in zip(CALLS, times, strict=True):
        detail = f"{ours:.1f} s against {theirs:.1f} s; {choice}"
        yield Figure(f"{work}, {call}", ours / theirs, f"times {peer}'s", target, True, detail)


def beside_first_release(work, target, x, arguments="", calls=2) -> Iterator[Figure]:
    times, choice = fits_in_a_new_process(x, arguments, calls)
    earlier, first_choice = fits_in_a_new_process(x, arguments, calls, FIRST_RELEASE)
    for call, ours, theirs in zip(CALLS, times, earlier, strict=False):
        detail = f"{ours:.1f} s against {theirs:.1f} s; {choice}, and was {first_choice}"
        yield Figure(
            f"{work}, {call}", theirs / ours, "times faster than 0.1", target, False, detail
        )


def figures() -> Iterator[Figure]:
    x = clusters(90, 200, 3)[0]
    theirs = seconds(
        lambda: [GaussianMixture(k, random_state=0).fit(x).bic(x) for k in range(1, 5)],
        clock=time.process_time,
    )
    model = "mixpyro.GaussianMixture(range(1, 5), 'VVV')"
    yield from beside_peer("VVV at K = 1..4 on 90 x 200", "scikit-learn", theirs, 4, x, model)
    if (sonar := public_table("sonar")) is None:
        return
    theirs = mclust.table_seconds_and_bic(sonar, 9, repeats=2)[0]
    yield from beside_peer("Default fit of sonar", "mclust", theirs, 20, sonar)
    wine, model = public_table("wine"), "mixpyro.MultiScaleMixture()"
    standardised = (wine - wine.mean(axis=0)) / wine.std(axis=0)
    yield from beside_first_release("Multiple-scale fit of wine", 4, standardised, model)
    yield from beside_first_release("Default fit of wdbc", 5, public_table("wdbc"), calls=1)

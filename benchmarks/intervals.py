"""The default fit of rounded and censored tables, beside the last that spread every cell."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mixpyro
from benchmarks.harness import (
    Figure,
    clusters,
    fits_in_a_new_process,
    in_turn,
    once,
    public_table,
)

SPREADING = "8c3c3ae"
_FINE, _COARSE = 1.1, 5.0


def ratings(n, d):
    rng = np.random.default_rng(0)
    return np.round(3.8 + 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, d))).clip(1, 5)


def _later_call(x, commit):
    return min(fits_in_a_new_process(x, "as_is=True", 3, commit)[0][1:])


def figures() -> Iterator[Figure]:
    tables = {
        **{name: (public_table(name), _FINE) for name in ("faithful", "penguins", "wine")},
        "5,000 rows to two decimals": (clusters(5000, 4, 3)[0].round(2), _FINE),
        "iris": (public_table("iris"), _COARSE),
        "4 ratings of 600 people": (ratings(600, 4), _COARSE),
        "12 ratings of 1,000 people": (ratings(1000, 12), _COARSE),
    }
    for name, (x, target) in tables.items():
        now, then = in_turn(*(partial(_later_call, x, one) for one in (None, SPREADING)), rounds=3)
        detail = f"{now:.2f} s against {then:.2f} s"
        yield Figure(f"Default fit of {name}", now / then, "times as long", target, True, detail)

    x = clusters(400_000, 4, 3)[0]
    x = np.column_stack([x[:, :2].round(), x[:, 2:].clip(*np.quantile(x[:, 2:], [0.1, 0.9], 0))])
    model, method = mixpyro.GaussianMixture(3, "VVV"), mixpyro.EM("kmeans", 1, tol=0, max_iter=20)
    short, long = (once(partial(mixpyro.fit, own, model, method)) for own in (x[:100_000], x))
    detail = f"{long:.1f} s against {short:.1f} s"
    yield Figure(
        "Four times the rounded and censored rows", long / short, "times", 4.4, True, detail
    )

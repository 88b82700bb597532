"""The default fit of rounded and censored tables, beside the last that spread every cell."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import scaling
from benchmarks.harness import (
    Figure,
    clusters,
    fits_in_a_new_process,
    in_turn,
    public_table,
)

SPREADING = "8c3c3ae"
_FINE, _COARSE = 1.1, 5.0


def ratings(n, d):
    rng = np.random.default_rng(0)
    return np.round(3.8 + 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, d))).clip(1, 5)


def floored():
    x = clusters(600, 4, 3)[0]
    x[:, 0] = x[:, 0].clip(np.quantile(x[:, 0], 0.3))
    return x


def _later_call(x, commit):
    return min(fits_in_a_new_process(x, "as_is=True", 3, commit)[0][1:])


def figures() -> Iterator[Figure]:
    tables = {
        **{name: (public_table(name), _FINE) for name in ("faithful", "penguins", "wine")},
        "5,000 rows to two decimals": (clusters(5000, 4, 3)[0].round(2), _FINE),
        "a floor in one of 4 columns": (floored(), _COARSE),
        "iris": (public_table("iris"), _COARSE),
        "4 ratings of 600 people": (ratings(600, 4), _COARSE),
        "12 ratings of 1,000 people": (ratings(1000, 12), _COARSE),
    }
    for name, (x, target) in tables.items():
        now, then = in_turn(*(partial(_later_call, x, one) for one in (None, SPREADING)), rounds=3)
        detail = f"{now:.2f} s against {then:.2f} s"
        yield Figure(f"Default fit of {name}", now / then, "times as long", target, True, detail)
    yield from scaling.figures(["intervals"])

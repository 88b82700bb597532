"""Which reading of the design and the starts of Arnaud et al. (2019) gives their Tables 1 and 2.

    python -m benchmarks.studies.arnaud_readings [--samples 10] [--readings NAME ...]

The paper gives a "scale matrix" diag(2, 0.2), and writes its density in three ways.
"""

import argparse
import contextlib
from collections import Counter
from unittest import mock

import numpy as np

from benchmarks.studies.arnaud_tables import PUBLISHED, chosen_k, in_words
from mixpyro import designs
from mixpyro.numerics import kmeans

MATRIX, TAIL_WEIGHTS = np.array([2.0, 0.2]), np.array([2.0, 100.0])
# The squared Student scales, if the matrix is the A of each equation.
READINGS = {
    "equation-3": MATRIX / TAIL_WEIGHTS,
    "equation-4": MATRIX,
    "equation-5": 1 / (MATRIX * TAIL_WEIGHTS),
}


def raw_starts(x):
    """Undo the division of the columns by their spreads before trimmed k-means."""
    usual = kmeans.kmeans
    return mock.patch.object(
        kmeans, "kmeans", lambda z, *rest: usual(z * x.std(axis=0) / z.std(axis=0), *rest)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--readings", nargs="+", choices=READINGS, default=READINGS)
    options = parser.parse_args()
    for reading in options.readings:
        for name, starts in (("GM+BIC", ""), ("TypeIIML", "divided"), ("TypeIIML", "raw")):
            cells = [reading, name, starts]
            for gap, published in zip((2, 1), PUBLISHED[name], strict=False):
                means, scales = [[0, -gap], [0, 0], [0, gap]], READINGS[reading] ** 0.5
                design, found = designs.Design([300] * 3, means, scales, df=2 * TAIL_WEIGHTS), []
                for seed in range(options.samples):
                    x = np.asarray(design.sample(seed)[0])
                    with raw_starts(x) if starts == "raw" else contextlib.nullcontext():
                        found.append(chosen_k(x, name))
                cells += [in_words(Counter(found)), in_words(published)]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()

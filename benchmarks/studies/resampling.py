"""The coverage of bootstrap intervals, and the level and power of the test of K.

python -m benchmarks.studies.resampling {coverage,level} [--tables N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import mixpyro
from benchmarks.studies.defaults import markdown

WEIGHTS, SPREADS = np.array([0.6, 0.4]), np.array([[1.0, 1.0], [0.7, 1.5]])


def table(gap, n, rng):
    labels = rng.choice(2, n, p=WEIGHTS)
    means = np.array([[0.0, 0.0], [gap, 1.0]])
    return rng.normal(means[labels], SPREADS[labels]), means


def coverage(seed):
    """Whether each 90% interval holds the truth."""
    for name, gap, prior in (
        ("apart", 6, {}),
        ("overlapping", 3, {}),
        ("no prior", 4, {"prior": None}),
    ):
        x, means = table(gap, 300, np.random.default_rng([seed, gap]))
        fit = mixpyro.fit(x, mixpyro.GaussianMixture(2, "VVV", **prior))
        truth = np.column_stack([WEIGHTS, means, SPREADS]).ravel()
        for resample in ("multinomial", "dirichlet"):
            found = fit.bootstrap(resample=resample, seed=seed).parameter_summary()
            covers = (found["5%"] <= truth) & (truth <= found["95%"])
            yield f"{name}, {resample}", covers.groupby("parameter").mean()


def level(seed):
    """Whether each test rejects. With 19 simulated tables its exact levels are 5% and 10%."""
    rng = np.random.default_rng(seed)
    one, two = rng.normal(size=(100, 2)), table(3, 100, rng)[0]
    for name, x, k in (
        ("K = 1 is true", one, 1),
        ("K = 2 is true", two, 2),
        ("K = 1 is false", two, 1),
    ):
        fit = mixpyro.fit(x, mixpyro.GaussianMixture(k, "VVV"))
        p_value = fit.bootstrap_test(k, 19, seed=seed)["p_value"][k]
        yield name, pd.Series({"at 5%": p_value <= 0.05, "at 10%": p_value <= 0.1}, dtype=float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("coverage", "level"))
    parser.add_argument("--tables", type=int, default=200)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for seed in range(options.tables):
        rows += [found.rename(name) for name, found in globals()[options.study](seed)]
        if (seed + 1) % 50 == 0 or seed + 1 == options.tables:
            means = pd.DataFrame(rows).groupby(level=0, sort=False).mean().rename_axis("Design")
            print(f"After {seed + 1} tables:", markdown(means.round(3)), sep="\n", flush=True)


if __name__ == "__main__":
    main()

"""The default sampler on real tables: its accuracy, its speed and the honesty of its errors.

    python -m benchmarks.studies.posterior_of_k FOLDER [NAME ...] [--reference FILE] [--seeds N]

FOLDER holds NAME.csv as for ``real_tables``. FILE holds, by name or under "tables", each table's
conjugate prior and the posterior from an independent sampler. Without it the prior is the default.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixpyro
from mixpyro.results.mixing import mixing

_LEAST_ERROR = 0.002  # of a share of 0.1 among the reference's 40,000 correlated draws
NAMES = "crabs wine penguins thyroid possum iris"


def rows_of(folder, name):
    if name in mixpyro.datasets.names():
        return mixpyro.datasets.load(name)
    return pd.read_csv(folder / f"{name}.csv").drop(columns="label")


def model_of(case):
    if case is None:
        return mixpyro.GaussianMixture()
    prior = mixpyro.priors.Conjugate(**case["prior"])
    return mixpyro.GaussianMixture(range(1, 21), "VVV", prior=prior, resolution=0)


def timed_fit(x, model, seed=0, draws=None):
    """Return a fit, the effective draws of its occupied count, and its CPU seconds."""
    began = time.process_time()
    fit = mixpyro.fit(x, model, mixpyro.ReversibleJump(draws), seed=seed)
    taken = time.process_time() - began
    return fit, mixing(fit.record.sample_stats["k_occupied"]).ess_bulk, taken


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES.split())
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    cases = options.reference and json.loads(options.reference.read_text())
    for name in options.names:
        case = options.reference and cases.get("tables", cases)[name]
        x, shares, errors = rows_of(options.folder, name), [], []
        for seed in range(options.seeds):
            fit, effective, taken = timed_fit(x, model_of(case), seed)
            line = f"{name}, seed {seed}: P(K = {fit.k}) = {fit.k_posterior[fit.k]:.3f}, "
            line += f"converged {fit.converged}, {effective:.0f} effective draws in {taken:.0f} s"
            line += f" and {fit.k_draws.shape[1]} draws"
            if case:
                gaps = [fit.k_posterior - case["k"], fit.k_occupied_posterior - case["occupied"]]
                line += f", largest gap {np.abs(gaps).max():.3f}"
                # The reference is the mean of two runs, whose gap is about twice its error.
                error = np.hypot(fit.k_posterior_error, max(case["gap"] / 2, _LEAST_ERROR))
                line += f", {(gaps[0].abs() / error).max():.1f} standard errors"
            print(line, flush=True)
            shares.append(fit.k_posterior)
            errors.append(fit.k_posterior_error)
        if options.seeds >= 10:
            table = {
                "mean": pd.DataFrame(shares).mean(),
                "s.d. over seeds": pd.DataFrame(shares).std(),
                "reported error": (pd.DataFrame(errors) ** 2).mean() ** 0.5,
            }
            print(pd.DataFrame(table).query("mean > 0.005").round(4))


if __name__ == "__main__":
    main()

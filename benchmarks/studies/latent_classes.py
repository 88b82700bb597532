"""The bias and coverage of coefficients and outcome means, where classes have an entropy near 0.7.

python -m benchmarks.studies.latent_classes [--tables N] [--rows N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import mixpyro
from benchmarks.studies.defaults import markdown

YES = np.array([[0.82] * 6, [0.82] * 3 + [0.18] * 3, [0.18] * 6])
COEFFICIENTS = np.array([[0.0, 0.0, 0.0], [-0.2, 0.7, 0.5], [0.1, -0.6, 0.0]])
MEANS, SHARES = np.array([0.0, 1.0, 2.0]), np.array([0.2, 0.5, 0.8])
Z_90 = 1.6449


def survey(n, rng):
    terms = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.5])
    labels = (terms @ COEFFICIENTS.T + rng.gumbel(size=(n, 3))).argmax(axis=1)
    x = pd.DataFrame(rng.random((n, 6)) < YES[labels], columns=list("abcdef"))
    return x, pd.DataFrame(terms[:, 1:], columns=["age", "male"]), labels


def matched(fit):
    gaps = YES[:, None] - fit.item_probabilities.to_numpy()[:, 1::2]
    return linear_sum_assignment((gaps**2).sum(axis=-1))[1]


def replicate(seed, n):
    """Yield each quantity's name, its error, and whether its 90% interval holds the truth."""
    rng = np.random.default_rng(seed)
    (x, covariates, labels), model = survey(n, rng), mixpyro.LatentClassMixture(3)

    fit = mixpyro.fit(x, model, covariates=covariates).bootstrap(seed=seed)
    order = matched(fit)
    found, draws = fit.coefficients.to_numpy()[order], fit.draws["coefficients"][0][:, order]
    low, high = np.quantile(draws - draws[:, :1], [0.05, 0.95], axis=0)
    errors, covers = found - found[0] - COEFFICIENTS, (low <= COEFFICIENTS) & (high >= COEFFICIENTS)
    for at, term in np.ndindex(2, 3):
        name = f"Class {at + 1}, {fit.coefficients.columns[term]}"
        yield name, errors[at + 1, term], covers[at + 1, term]

    fit = mixpyro.fit(x, model)
    order = matched(fit)
    yield "Entropy", fit.classification_table().attrs["entropy"], np.nan
    for kind, truth, y in (
        ("mean", MEANS, rng.normal(MEANS[labels])),
        ("share", SHARES, rng.random(n) < SHARES[labels]),
    ):
        plain = pd.Series(y).groupby(fit.labels).agg(mean="mean", error="sem")
        for way, table in (("corrected", fit.outcome_means(y)), ("plain", plain)):
            errors, spreads = table["mean"].to_numpy()[order] - truth, table["error"].iloc[order]
            for at, (error, spread) in enumerate(zip(errors, spreads, strict=True)):
                yield f"Class {at}, {way} {kind}", error, abs(error) <= Z_90 * spread


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=400)
    parser.add_argument("--rows", type=int, default=1000)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for seed in range(options.tables):
        rows += replicate(seed, options.rows)
        if (seed + 1) % 50 == 0 or seed + 1 == options.tables:
            table = pd.DataFrame(rows, columns=["Quantity", "error", "covers"])
            groups = table.astype({"covers": float}).groupby("Quantity", sort=False)
            table = groups.agg(
                bias=("error", "mean"), its_error=("error", "sem"), coverage=("covers", "mean")
            )
            print(f"After {seed + 1} tables:", markdown(table.round(3)), sep="\n", flush=True)


if __name__ == "__main__":
    main()

"""The prior on tail weights, and the posterior of K that it gives heavy-tailed clusters.

    python -m benchmarks.studies.tail_weights {bias,calibration,clusters} [--replicates N]

"bias" integrates the posterior of one Student t sample on a grid. "calibration" is simulation-based
calibration of K (Talts et al. 2018), and "clusters" tries other priors on three clusters.
"""

import argparse
import warnings

import jax
import numpy as np
from numpyro import handlers
from scipy import stats
from scipy.special import softmax

import mixpyro
from mixpyro import MultiScaleMixture, ReversibleJump
from mixpyro.priors import HierarchicalGamma

DF, LOG_SCALES = np.geomspace(0.3, 600, 70), np.linspace(-1.2, 1.2, 61)
ROWS, DRAWS = 60, 19


def posterior_summary(log_likelihoods, shape, df):
    """The median df, the median log scale, and whether their 90% intervals hold the truth."""
    joint = softmax(log_likelihoods + (shape * np.log(DF) - 0.05 * DF / 2)[:, None])
    of_df, of_scale = (own.cumsum() - own / 2 for own in (joint.sum(axis=1), joint.sum(axis=0)))
    levels = np.interp(df, DF, of_df), np.interp(0, LOG_SCALES, of_scale)
    medians = np.interp(0.5, of_df, DF), np.interp(0.5, of_scale, LOG_SCALES)
    return *medians, *(0.05 < level < 0.95 for level in levels)


def bias(replicates):
    rng = np.random.default_rng(0)
    for df in (1, 2, 4, 10, 1e9):
        found = []
        for x in rng.standard_t(df, (replicates, 100)):
            falls = np.log1p(x**2 / (DF[:, None, None] * np.exp(2 * LOG_SCALES)[:, None])).sum(-1)
            peaks = len(x) * (stats.t.logpdf(0, DF)[:, None] - LOG_SCALES)
            terms = peaks - (DF[:, None] + 1) / 2 * falls
            found.append([posterior_summary(terms, shape, df) for shape in (1, 2)])
        for shape, own in enumerate(np.swapaxes(found, 0, 1), 1):
            print(f"df {df:g}, shape {shape}: median {np.median(own[:, 0]):.1f};", end=" ")
            print("bias of the log scale, and coverages:", own[:, 1:].mean(axis=0).round(2))


def calibration(replicates):
    """The prior has the default's shapes, and the rate and shrinkage that it takes on clusters."""
    prior, rng = HierarchicalGamma(0.0, 0.01, rate=0.05), np.random.default_rng(0)
    model = MultiScaleMixture(range(1, 7), prior, 1.0, resolution=0, limits=None)
    program, ranks = model.program(rng.normal(size=(ROWS, 2))), []
    simulate = jax.jit(
        lambda seed: {
            name: site["value"]
            for name, site in handlers.trace(handlers.seed(program, seed)).get_trace(n=ROWS).items()
            if name in ("k", "obs")
        }
    )
    method = ReversibleJump(draws=DRAWS, warmup=3000, chains=1, thin=60)
    for seed in range(replicates):
        with jax.enable_x64(True):
            truth = jax.device_get(simulate(jax.random.key(seed)))
        try:
            drawn = mixpyro.fit(truth["obs"], model, method, seed=seed, as_is=True).k_draws
        except mixpyro.InputError:  # a tail so heavy that a value overflows
            continue
        ranks.append((drawn < truth["k"]).sum() + rng.integers((drawn == truth["k"]).sum() + 1))
        if len(ranks) % 100 == 0 or seed == replicates - 1:
            counts = np.bincount(np.array(ranks) // 4, minlength=5)
            error = np.sqrt(((DRAWS + 1) ** 2 - 1) / 12 / len(ranks))
            print(
                f"{len(ranks)} ranks: {counts}, p = {stats.chisquare(counts).pvalue:.2f};", end=" "
            )
            print(f"mean {np.mean(ranks):.2f} for {DRAWS / 2} ± {error:.2f}", flush=True)


def clusters(replicates):
    design = mixpyro.designs.ring([70, 70, 60], 7, 2, [1, 0.5], df=3)
    method = ReversibleJump(draws=500, warmup=500, chains=2, thin=4)
    for name, model in {
        "shape 2": MultiScaleMixture(prior=HierarchicalGamma(tail_shape=2), concentration=1.0),
        "shape 1": MultiScaleMixture(concentration=1.0),
        "about 3 degrees of freedom": MultiScaleMixture(
            prior=HierarchicalGamma(tail_shape=3, tail_rate=2), concentration=1.0
        ),
        "the default concentration": MultiScaleMixture(),
    }.items():
        fits = [mixpyro.fit(design.sample(seed)[0], model, method) for seed in range(replicates)]
        shares = np.mean([fit.k_occupied_posterior.to_numpy()[2:6] for fit in fits], axis=0)
        print(
            f"{name}: K {[fit.k for fit in fits]}; P(3 to 6 occupied) {shares.round(2)}", flush=True
        )


def main():
    studies = {"bias": (bias, 200), "calibration": (calibration, 400), "clusters": (clusters, 5)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    study, replicates = studies[options.study]
    study(options.replicates or replicates)


if __name__ == "__main__":
    main()

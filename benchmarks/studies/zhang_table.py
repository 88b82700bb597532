"""Posteriors of K on the five designs of Zhang et al. (2004), beside their Table 2.

    python -m benchmarks.studies.zhang_table [--samples 4] [--designs 1 2 3 4 5]

The paper's own samples are not published, so each design is drawn afresh several times. The model
is the paper's: its prior, axes from the sample covariance, and K from 1 to 32.
"""

import argparse
import warnings

import mixpyro
from tests.inference.reversible_jump.support import design

MODEL = mixpyro.SharedAxesMixture(axes="sample", prior=mixpyro.priors.Zhang())
LONG = mixpyro.ReversibleJump(draws=5000, thin=10, warmup=10_000)


def their_sampler(number):
    """Return the paper's moves, burn-in and length, for each of four chains."""
    half = 100_000 if number <= 3 else 10_000
    return mixpyro.ReversibleJump(draws=half // 10, thin=10, warmup=half, moves="paper")


def estimate(fit, k):
    return f"{fit.k_posterior[k]:.3f} ({fit.k_posterior_error[k]:.3f})"


def report(number, samples):
    x, truth = design(number)
    fits = [mixpyro.fit(x, MODEL, their_sampler(number))]
    fits += [mixpyro.fit(design(number, sample)[0], MODEL, LONG) for sample in range(samples)]
    published = {int(k): p for k, p in truth["published_posterior"].items()}
    posteriors = [published, *(fit.k_posterior for fit in fits[1:])]
    for k in sorted({k for posterior in posteriors for k, p in posterior.items() if p >= 0.05}):
        cells = [number, k, f"{published[k]:.3f}" if k in published else ""]
        print("|", " | ".join(map(str, cells + [estimate(fit, k) for fit in fits])), "|")
    ends = fits[0].k_draws[:, -1].tolist()
    print(f"Converged: {[fit.converged for fit in fits]}. Theirs end at K = {ends}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4)
    parser.add_argument("--designs", type=int, nargs="+", default=range(1, 6))
    options = parser.parse_args()
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    print("| Design | K | Paper | First sample by their sampler | Each sample by ours |")
    for number in options.designs:
        report(number, options.samples)


if __name__ == "__main__":
    main()

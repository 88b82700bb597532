"""Multiple-scale chains from K = 1 and from K = 8, on the two designs of Arnaud et al. (2019).

    python -m benchmarks.studies.multi_scale_chains [--rounds 3]

Each round continues both chains by the default number of draws, and prints where they stand.
"""

import argparse
import warnings

import numpy as np

import mixpyro


def shares(draws):
    return np.array([np.bincount(chain, minlength=draws.max() + 1) / len(chain) for chain in draws])


def main(rounds):
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for number in (1, 2):
        x = mixpyro.designs.arnaud(number).sample(0)[0]
        method = mixpyro.ReversibleJump(chains=2, init_k=[1, 8])
        for _ in range(rounds):
            fit = mixpyro.fit(x, mixpyro.MultiScaleMixture(), method)
            occupied, every = shares(fit.record.sample_stats["k_occupied"]), shares(fit.k_draws)
            print(
                f"Design {number}, {fit.k_draws.shape[1]} draws: P({fit.k} occupied) is "
                f"{occupied[0, fit.k]:.3f} and {occupied[1, fit.k]:.3f}; the largest gap is "
                f"{np.ptp(occupied, axis=0).max():.3f}, and {np.ptp(every, axis=0).max():.3f} for "
                f"K; converged {fit.converged}",
                flush=True,
            )
            method = mixpyro.ReversibleJump(resume=fit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    main(parser.parse_args().rounds)

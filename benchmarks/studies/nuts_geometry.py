"""How well NUTS samples each kind of covariance, and orthogonal axes above all.

    python -m benchmarks.studies.nuts_geometry

Every fit has K = 2, the default prior and the default settings. No figure depends on the machine.
"""

import warnings

import mixpyro

MODELS = {
    **{name: mixpyro.GaussianMixture(k=2, covariance=name) for name in ("VVV", "VEE", "VEV")},
    "multiple-scale": mixpyro.MultiScaleMixture(k=2),
    "shared axes": mixpyro.SharedAxesMixture(k=2),
}
CASES = [("faithful", name) for name in MODELS] + [("iris", "VEV")]


def main() -> None:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    print("| Data | Model | Divergences | Largest R-hat | Smallest bulk ESS | Steps per draw |")
    print("| --- " * 6 + "|")
    for data, name in CASES:
        fit = mixpyro.fit(mixpyro.datasets.load(data), MODELS[name], "nuts")
        stats = fit.to_arviz(log_likelihood=False, predictive=False)["sample_stats"]
        mixing = fit.diagnose().statistics
        print(
            f"| {data} | {name} | {int(stats['diverging'].sum())} | {mixing['r_hat'].max():.3f} "
            f"| {mixing['ess_bulk'].min():,.0f} | {float(stats['n_steps'].mean()):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

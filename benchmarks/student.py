"""What heavy tails cost: a Student t iteration beside a Gaussian and a multiple-scale one."""

import warnings
from collections.abc import Iterator

import mixpyro
from benchmarks.harness import Figure, clusters, in_turn, iteration_timer

N, D, K = 100_000, 8, 10
MODELS = (
    mixpyro.GaussianMixture(K, "VVV"),
    mixpyro.StudentMixture(K, "VVV", df=4),
    mixpyro.StudentMixture(K, "VVV"),
    mixpyro.MultiScaleMixture(K),
)


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    x, labels = clusters(N, D, K)

    def timer(model):
        # Cheap iterations need a long run, or the time of the start swamps their slope.
        many = 12 if isinstance(model, mixpyro.MultiScaleMixture) else 102
        return iteration_timer(
            lambda count: mixpyro.fit(x, model, mixpyro.EM(labels, tol=0, max_iter=count)), 2, many
        )

    normal, given, learned, multi_scale = (1e3 * t for t in in_turn(*map(timer, MODELS), rounds=3))
    work = f"Student t EM iteration, full, n = {N:,}, d = {D}, K = {K}"
    for df, time in (("given", given), ("learned", learned)):
        detail = f"{time:.0f} ms against {normal:.0f} ms"
        yield Figure(f"{work}, df {df}", time / normal, "times the Gaussian's", 2, True, detail)
    yield Figure(
        "The latter against a multiple-scale iteration",
        multi_scale / learned,
        "times faster",
        detail=f"{learned:.0f} ms against {multi_scale:.0f} ms",
    )

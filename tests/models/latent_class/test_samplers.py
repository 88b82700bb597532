"""The samplers against enumeration, and by simulation-based calibration (Talts et al. 2018)."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import mixpyro
from mixpyro import LatentClassMixture, priors
from tests.clusters import mean_and_error, quiet_fit
from tests.inference.reversible_jump.support import exact_k
from tests.surveys import MIXED, survey

pytestmark = pytest.mark.slow

K_PRIOR = dict.fromkeys(range(1, 6), 0.2)
TINY = pd.DataFrame(
    {
        "a": list("xxxxyyyy"),
        "b": list("uuuvvvww"),
        "c": [*"ppp", None, *"qqqq"],
        "d": list("ssstttts"),
        "visits": [0, 1, 0, 2, 5, np.nan, 4, 7],
        "wind": [6.1, 0.23, 0.11, np.nan, 2.04, 2.6, 1.7, 4.35],
        "score": [-1.13, -0.62, np.nan, -0.24, 0.71, 1.35, 0.46, 1.82],
    }
)
NORMAL = priors.Conjugate(mean=0.0, shrinkage=0.5, dof=4.0, scale=2.0)
PRIOR = priors.LatentClass(NORMAL, dirichlet=0.8, rates=(2.0, 0.5), kappa_scale=3.0)
KAPPAS = stats.betaprime(1.5, 2, scale=3.0).ppf((np.arange(4000) + 0.5) / 4000)


def log_evidence(name, rows):
    """That of one column of a group of rows, under PRIOR."""
    values = TINY[name][rows].dropna()
    if not (n := len(values)):
        return 0.0
    if name == "visits":
        shape = 2 + values.sum()
        return special.gammaln(shape) - shape * np.log(0.5 + n) + 2 * np.log(0.5)
    if name == "wind":
        length = np.abs(np.exp(1j * values.to_numpy()).sum())
        ratios = special.i0e(KAPPAS * length) / special.i0e(KAPPAS) ** n
        return np.log(np.mean(ratios * np.exp(KAPPAS * (length - n))))
    if name == "score":
        return stats.multivariate_t.logpdf(values, np.zeros(n), 0.5 * (np.eye(n) + 2), df=4)
    counts, whole = values.value_counts(), 0.8 * TINY[name].nunique()
    found = (special.gammaln(0.8 + counts) - special.gammaln(0.8)).sum()
    return found + special.gammaln(whole) - special.gammaln(whole + n)


@pytest.mark.parametrize("columns", [list("abcd"), ["visits", "wind"], ["a", "c", "score"]])
@pytest.mark.covering("columns0", "columns1")
def test_the_posterior_of_k_is_that_of_enumeration(columns):
    kinds = {c: kind for c, kind in {"visits": "count", "wind": "angle"}.items() if c in columns}
    structure = "VVV" if "score" in columns else "auto"
    model = LatentClassMixture(K_PRIOR, kinds, structure, PRIOR, resolution=0, limits=None)
    fit = quiet_fit(TINY[columns], model, mixpyro.ReversibleJump(draws=5000))
    expected = exact_k(lambda rows: sum(log_evidence(c, rows) for c in columns), 8, K_PRIOR)
    assert np.abs(expected - 0.2).max() > 0.05  # so the prior would not pass
    shares, errors = mean_and_error(1.0 * (fit.k_draws[..., None] == np.arange(1, 6)))
    np.testing.assert_array_less(np.abs(shares - expected), 4.5 * errors)
    np.testing.assert_allclose(fit.k_posterior, expected, atol=0.02)


def test_a_saved_chain_goes_on_as_if_it_had_not_stopped(tmp_path):
    data = survey(MIXED, holes=0.05)
    model = LatentClassMixture(range(1, 6), data.kinds, "VVV")
    method = mixpyro.ReversibleJump(draws=20, warmup=200, chains=2)
    quiet_fit(data.x, model, method).save(tmp_path / "fit.nc")
    method_on = mixpyro.ReversibleJump(draws=10, resume=mixpyro.load(tmp_path / "fit.nc"))
    resumed, whole = (quiet_fit(data.x, model, m) for m in (method_on, replace(method, draws=30)))
    np.testing.assert_allclose(resumed.trace, whole.trace, rtol=1e-9)


ROWS, REPLICATES, DRAWS, THIN = 12, 150, 19, 10


def label_free(parameters):
    weights, turns = parameters["weights"], parameters["directions"][..., 0]
    own = (
        parameters["probabilities"][..., 0],
        parameters["probabilities"][..., -1],
        parameters["rates"][..., 0],
        np.cos(turns),
        np.log(parameters["kappas"][..., 0]),
        parameters["normal_means"][..., 0],
        np.log(parameters["normal_covariances"][..., 0, 0]),
    )
    return np.stack([weights.max(axis=-1), *((weights * one).sum(axis=-1) for one in own)], -1)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["nuts", "reversible-jump"])
@pytest.mark.covering("reversible-jump")
def test_the_truth_has_a_uniform_rank_among_the_draws(method):
    kinds = ["categorical", "categorical", "count", "angle", "lognormal"]
    prior = replace(PRIOR, dirichlet=2.0)
    model = LatentClassMixture(2, kinds, "VVV", prior, 3.0, resolution=0, limits=None)
    rng, ranks = np.random.default_rng(0), []
    example = np.column_stack([np.arange(ROWS)[:, None] % [2, 3, 4], rng.uniform(1, 6, (ROWS, 2))])
    program = model.program(example)
    prior_draw = jax.jit(lambda seed: handlers.seed(program, jax.random.key(seed))(n=1))
    sampler = {
        "nuts": mixpyro.NUTS(DRAWS * THIN, 150, chains=1),
        "reversible-jump": mixpyro.ReversibleJump(DRAWS * THIN, 150, chains=1),
    }[method]
    seeds = itertools.count()
    while len(ranks) < REPLICATES:
        truth = jax.device_get(prior_draw(seed := next(seeds)))
        x = program._bound.family.simulate(truth, rng.choice(2, ROWS, p=truth["weights"]), rng)
        # Choosing tables by what they show leaves the ranks uniform.
        if [len(set(x[:, at])) for at in (0, 1)] == [2, 3] and np.ptp(x[:, 2]):
            draws = quiet_fit(x, model, sampler, seed=seed, as_is=True).draws
            ranks.append((label_free(draws)[0, THIN - 1 :: THIN] < label_free(truth)).sum(axis=0))

    for quantity in np.transpose(ranks):
        assert stats.chisquare(np.bincount(quantity // 4, minlength=5)).pvalue > 1e-4
        error = np.sqrt(((DRAWS + 1) ** 2 - 1) / 12 / REPLICATES)
        assert abs(quantity.mean() - DRAWS / 2) < 4.5 * error

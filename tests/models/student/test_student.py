"""The Student t mixture against SciPy, the Gaussian limit and its own program."""

import numpy as np
import pytest
from numpyro.handlers import substitute, trace
from scipy import integrate, optimize, stats

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, StudentMixture, priors
from mixpyro.models.common.structures import NAMES
from tests.clusters import quiet_fit
from tests.pairs import same_partition
from tests.stationary import assert_is_stationary

pytestmark = pytest.mark.slow

CONJUGATE = ("EII", "VII", "EEI", "VVI", "EEE", "VVV")
EXACT = EM(tol=1e-13, max_iter=20_000)


def t_clusters(n=300, d=2, df=4.0, seed=0, gap=12.0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 2
    shapes = [np.eye(d) + 0.6, np.diag(np.linspace(0.5, 2, d))]
    draws = [stats.multivariate_t(shape=s, df=df).rvs(n, rng).reshape(n, d) for s in shapes]
    return np.where(labels[:, None], draws[1] + gap * np.eye(d)[0], draws[0]), labels


def scipy_components(fit):
    return list(map(stats.multivariate_t, fit.means, fit.covariances, fit.df))


def scipy_log_density(fit, x):
    terms = [
        np.log(w) + law.logpdf(x) for w, law in zip(fit.weights, scipy_components(fit), strict=True)
    ]
    return np.logaddexp.reduce(terms)


X, LABELS = t_clusters()


@pytest.mark.parametrize(("d", "structure"), [(1, "V"), (2, "VVV"), (3, "VEV"), (6, "EVI")])
def test_densities_are_scipys(d, structure, float64):
    x, _ = t_clusters(d=d)
    model = StudentMixture(2, structure, resolution=0)
    fit, program = mixpyro.fit(x, model), model.program(x)
    expected = scipy_log_density(fit, x)
    np.testing.assert_allclose(fit.log_prob(x), expected, rtol=1e-11)
    assert fit.log_likelihood == pytest.approx(expected.sum(), rel=1e-11)
    rows = trace(substitute(program, program.site_values(fit))).get_trace(x)["obs"]
    np.testing.assert_allclose(rows["fn"].log_prob(x), expected, rtol=1e-10)


def test_marginals_variances_and_draws_are_those_of_a_t():
    fit = mixpyro.fit(X, StudentMixture(2, "VVV", df=5))
    values = np.array([-30.0, -1.0, 2.0, 200.0])
    for value, height in zip(values, fit.marginal_density(values, 1), strict=True):
        joint = integrate.quad(
            lambda a, b: np.exp(scipy_log_density(fit, [a, b])), -np.inf, np.inf, (value,), epsabs=0
        )
        assert height == pytest.approx(joint[0], rel=1e-6)
    rows = fit.sample(100_000, seed=0)
    assert stats.kstest(rows[:, 1], lambda v: fit.cdf(v, 1)).pvalue > 1e-4
    np.testing.assert_allclose(fit.variances, np.diagonal(fit.covariances, 0, 1, 2) * 5 / 3)
    assert np.isinf(mixpyro.fit(X, StudentMixture(2, "VVV", df=2)).variances).all()


def test_latent_weights_are_posterior_means_and_single_out_a_far_row():
    x = np.vstack([X, [[0, 80]]])
    fit = mixpyro.fit(x, StudentMixture(2, "VVV"))
    weights = fit.latent_weights()
    assert weights.argmin() == len(X)
    own = fit.labels[0]
    latent = stats.gamma(fit.df[own] / 2, scale=2 / fit.df[own])

    def likelihood(w):
        return stats.multivariate_normal.pdf(x[0], fit.means[own], fit.covariances[own] / w)

    expected = latent.expect(lambda w: w * likelihood(w)) / latent.expect(likelihood)
    assert weights[0] == pytest.approx(expected, rel=1e-6)


def test_the_farthest_allowed_row_has_its_density():
    fit = mixpyro.fit(X * 1e-59, StudentMixture(1, "VVV", df=4))
    near, far = fit.log_prob([[1.0, 0], [1e60, 0]])
    assert far - near == pytest.approx(-6 * np.log(1e60))


def test_maximum_likelihood_in_one_column_is_scipys():
    x = stats.t(3, 5, 2).rvs(400, np.random.default_rng(0))
    fit = mixpyro.fit(x, StudentMixture(1, prior=None), EXACT)

    def fmin(loss, start, args, disp):
        return optimize.fmin(loss, start, args, xtol=1e-9, ftol=1e-12, disp=disp, maxfun=10_000)

    found = fit.df[0], fit.means[0, 0], np.sqrt(fit.covariances[0, 0, 0])
    np.testing.assert_allclose(found, stats.t.fit(x, optimizer=fmin), rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "prior", "method"),
    [
        ("VVV", priors.Conjugate(), EXACT),
        ("VEV", None, EXACT),
        ("EVE", priors.FraleyRaftery(), EXACT),
        ("VVV", priors.Conjugate(), mixpyro.Variational(tol=1e-13)),
    ],
)
def test_it_tends_to_the_gaussian_fit(structure, prior, method):
    x = mixpyro.datasets.load("faithful")
    normal = mixpyro.fit(x, GaussianMixture(2, structure, prior=prior), method)
    for df in (1e3, 1e5, 1e12):
        fit = mixpyro.fit(x, StudentMixture(2, structure, df, prior), method)
        # The two log densities differ by O(1 / df), and the fits stop within about 1e-6.
        gap = 30 / df + 2e-6
        for name in ("weights", "means", "covariances", "log_likelihood"):
            np.testing.assert_allclose(getattr(fit, name), getattr(normal, name), rtol=gap)
        assert fit.trace[-1] == pytest.approx(normal.trace[-1], rel=gap)


@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize(
    "prior", [priors.Hierarchical(), priors.Conjugate(), priors.FraleyRaftery(), None]
)
@pytest.mark.parametrize("structure", NAMES)
def test_the_objective_never_falls(structure, prior, df):
    x = t_clusters(d=3, df=2.5, gap=3.0)[0].round(1)
    thirds = np.digitize(x[:, 0], np.quantile(x[:, 0], [1 / 3, 2 / 3]))
    fit = quiet_fit(x, StudentMixture(3, structure, df, prior), EM(thirds, tol=0, max_iter=60))
    assert len(fit.trace) == 60 and fit.trace[-1] > fit.trace[0]
    assert np.diff(fit.trace).min() > -1e-10 * abs(fit.trace[-1])


@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize("structure", CONJUGATE)
def test_the_free_energy_never_falls(structure, df):
    x = t_clusters(d=3, df=2.5, gap=3.0)[0].round(1)
    method = mixpyro.Variational(starts=1, tol=0, max_iter=60)
    fit = quiet_fit(x, StudentMixture(3, structure, df), method)
    assert fit.trace[-1] > fit.trace[0]
    assert np.diff(fit.trace).min() > -1e-10 * abs(fit.trace[-1])


@pytest.mark.parametrize(
    ("structure", "df", "prior"),
    [
        ("VVV", None, priors.Hierarchical()),
        ("VVV", None, priors.Conjugate()),
        ("EEV", 3.0, priors.FraleyRaftery()),
        *((name, None, priors.Hierarchical()) for name in NAMES[:-1]),
    ],
)
@pytest.mark.covering("VVV-*", "EEV-3.0-*", "VII-*", "EVI-*", "VEE-*")
def test_the_answer_is_a_stationary_point_of_the_program(structure, df, prior, float64):
    x = t_clusters(d=3)[0].round(1)
    model = StudentMixture(2, structure, df, prior, concentration=2.0, resolution=0.1)
    fit = mixpyro.fit(x, model, EM(tol=0, max_iter=1500))
    assert ("df" in model.program(x).site_values(fit)) == (df is None)
    assert_is_stationary(fit, x)


def df_standard_error(df, n):
    """From the Fisher information of a bivariate t, whose scale is unknown too."""
    rows = stats.multivariate_t(shape=np.eye(2), df=df).rvs(200_000, np.random.default_rng(0))

    def log_pdf(df, scale):
        return stats.multivariate_t(shape=scale * np.eye(2), df=df).logpdf(rows)

    scores = np.array([log_pdf(df + 1e-5, 1), log_pdf(df, 1 + 1e-5)]) - log_pdf(df, 1)
    return np.sqrt(np.linalg.inv(np.cov(scores / 1e-5))[0, 0] / n)


@pytest.mark.parametrize("method", ["em", "variational"])
def test_two_clusters_with_four_degrees_of_freedom_are_found(method):
    x, labels = t_clusters(4000)
    fit = mixpyro.fit(x, StudentMixture(), method)
    assert fit.k == 2 and np.mean(fit.labels == labels) > 0.99
    np.testing.assert_allclose(fit.df, 4, atol=4 * df_standard_error(4, 2000))


@pytest.mark.parametrize(
    ("n", "structure"),
    [
        (60, "VVV"),
        (60, "VII"),
        (40, "auto"),
        (300, "VII"),
        (300, "EEE"),
    ],
)
def test_no_component_settles_on_one_row_of_a_wide_normal_table(n, structure):
    x = np.random.default_rng(0).normal(size=(n, 30))
    fit = mixpyro.fit(x, StudentMixture(range(1, 4), structure))
    assert fit.k == 1 and fit.df[0] > 10


@pytest.mark.parametrize(
    ("d", "df", "apart_in"),
    [(2, 1.0, 1), (2, 0.7, 1), (5, 1.0, 5), (30, 4.0, 30), (5, 1.0, 1), (30, 4.0, 1)],
)
def test_the_default_prior_does_not_inflate_a_scale_under_heavy_tails(d, df, apart_in):
    x, labels = t_clusters(600, d, df, gap=0.0)
    x[:, :apart_in] += 40.0 * labels[:, None]
    fit, free = (
        quiet_fit(x, StudentMixture(2, "VVV", prior=prior), EM(labels))
        for prior in (priors.Hierarchical(), None)
    )
    log_scales = [np.log(np.diagonal(one.covariances, 0, 1, 2)) / 2 for one in (fit, free)]
    # Both fit the same rows, so they should agree within two standard errors of a log scale.
    assert np.abs(np.subtract(*log_scales)).max() < 2 * np.sqrt((df + 3) / (2 * df * 300))
    np.testing.assert_allclose(fit.df, free.df, rtol=2 / np.sqrt(300 / 2))


@pytest.mark.parametrize("far", [1e3, 1e12])
@pytest.mark.parametrize("method", ["em", "variational"])
def test_a_wild_row_takes_no_component_and_moves_no_centre(method, far):
    model = StudentMixture(2, "VVV", df=4)
    clean, spoilt = (quiet_fit(x, model, method) for x in (X, np.vstack([X, [[far, -far]]])))
    assert same_partition(spoilt.predict(X), clean.labels)
    # A row's pull on a centre is at most about one scale, shared among 150 rows.
    np.testing.assert_allclose(spoilt.means, clean.means, atol=3 / 150)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("df", lambda: StudentMixture(df=0)),
        ("df", lambda: StudentMixture(df="4")),
        ("df", lambda: StudentMixture(df=[3, 4])),
        ("GaussianMixture", lambda: StudentMixture(df=np.inf)),
        ("priors.Conjugate", lambda: StudentMixture(prior=priors.NormalGamma())),
        ("VEV has no conjugate", lambda: mixpyro.fit(X, StudentMixture(2, "VEV"), "variational")),
        ('that can: "em"', lambda: mixpyro.fit(X, StudentMixture(2, "VEV"), "reversible-jump")),
    ],
)
def test_refusals_name_their_cause(message, call):
    with pytest.raises(InputError, match=message):
        call()

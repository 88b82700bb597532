"""The factor structures, against scikit-learn, SciPy and the NumPyro program."""

import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import FactorAnalysis

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, StudentMixture, priors
from mixpyro.models.common.structures import NAMES, identified_factors
from mixpyro.models.gaussian import factor_em
from tests.clusters import assert_mean_is, quiet_fit
from tests.pairs import same_partition
from tests.stationary import assert_is_stationary

PRIORS = {
    "default": priors.Hierarchical(),
    "conjugate": priors.Conjugate(),
    "paper": priors.FraleyRaftery(),
    "none": None,
}


def battery(n=300, d=6, q=2, k=2, apart=7.0, seed=0):
    """Rows of k groups that are so many standard deviations apart, and their labels."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.5, 0.9, (d, q)) * rng.choice([-1, 1], (d, q))
    root = np.linalg.cholesky(loadings @ loadings.T + np.diag(rng.uniform(0.3, 0.6, d)))
    corners, labels = np.linalg.qr(rng.normal(size=(d, k)))[0].T, np.arange(n) % k
    return (rng.normal(size=(n, d)) + apart / np.sqrt(2) * corners[labels]) @ root.T, labels


X, LABELS = battery()


def with_intervals(x):
    cells = x.copy()
    cells[:, 0], cells[:, 1] = x[:, 0].round(), x[:, 1].clip(None, np.quantile(x[:, 1], 0.8))
    cells[::9, 2] = np.nan
    return cells


def structures_in(fit):
    return set(fit.selection["covariance"])


@pytest.mark.parametrize(("d", "q"), [(4, 1), (10, 3), (40, 2)])
@pytest.mark.parametrize("letters", ["CCU", "UUU"])
def test_one_component_without_a_prior_is_factor_analysis(letters, d, q):
    x = battery(500, d, q, k=1)[0]
    ours = mixpyro.fit(x, GaussianMixture(1, f"{letters}{q}", prior=None), EM(tol=1e-13))
    theirs = FactorAnalysis(q, tol=1e-11, max_iter=20_000, svd_method="lapack").fit(x)
    assert ours.log_likelihood == pytest.approx(theirs.score(x) * len(x), abs=1e-6)
    np.testing.assert_allclose(ours.unique_variances[0], theirs.noise_variance_, atol=1e-4)
    # Both use the rotation of Lawley and Maxwell, and choose the signs in their own ways.
    np.testing.assert_allclose(np.abs(ours.loadings[0]), np.abs(theirs.components_.T), atol=1e-4)


def test_the_count_of_parameters_is_the_rank_of_the_map_to_covariances():
    rng = np.random.default_rng(0)
    for d in range(2, 12):
        for q in range(1, d):
            loadings, rows = rng.normal(size=(d, q)), np.eye(d)
            moves = [np.outer(row, row) for row in rows]
            moves += [np.outer(a, b) + np.outer(b, a) for a in rows for b in loadings.T]
            rank = np.linalg.matrix_rank(np.reshape(moves, (len(moves), -1)))
            assert (q <= identified_factors(d)) == (rank < d * (d + 1) // 2)
            if q <= identified_factors(d):
                family = GaussianMixture().plain_family(f"UUU{q}")
                assert family.n_parameters(3, d) == 3 * (d + rank)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("structure", ["CCU1", "CCU2", "UUU1", "UUU2", "CCU5"])
@pytest.mark.parametrize("kind", [GaussianMixture, StudentMixture])
def test_the_objective_never_falls(kind, structure, prior):
    for d in (10, 30):  # of which the second takes the low-rank pass
        x = battery(200, d, apart=3.0)[0] * np.random.default_rng(d).lognormal(size=d)
        start = np.random.default_rng(0).dirichlet(np.ones(3), len(x))
        model = kind(3, structure, prior=PRIORS[prior], resolution=0.01)
        trace = quiet_fit(x, model, EM(init=start, tol=0, max_iter=30)).trace
        assert len(trace) == 30 and np.diff(trace).min() >= -1e-11 * np.abs(trace).max()


@pytest.mark.parametrize("kind", [GaussianMixture, StudentMixture])
@pytest.mark.parametrize("structure", ["CCU2", "UUU2"])
def test_the_low_rank_pass_gives_the_dense_one(kind, structure, monkeypatch):
    x, labels = battery(200, 30)
    x[::2], weights = with_intervals(x[::2]), 1 + np.arange(200) % 3
    model, method = kind(2, structure, resolution=0.02), EM(init=labels, tol=0, max_iter=6)
    thin = quiet_fit(x, model, method, sample_weight=weights)
    assert thin.record.bound().em_updates([2]).width == 2
    monkeypatch.setattr(factor_em, "_FEWEST_COLUMNS", 100)
    dense = quiet_fit(x, model, method, sample_weight=weights)
    assert dense.record.bound().em_updates([2]).width == 1
    np.testing.assert_allclose(thin.trace, dense.trace, rtol=1e-11)
    np.testing.assert_allclose(thin.loadings, dense.loadings, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "is_exact"),
    [
        (GaussianMixture(2, "CCU2"), True),
        (GaussianMixture(2, "UUU2", concentration=2.0), True),
        (GaussianMixture(2, "UUU1", prior=priors.FraleyRaftery()), True),
        (GaussianMixture(2, "CCU1", prior=priors.Conjugate(scale=2.0), standardize=True), True),
        (StudentMixture(2, "UUU2", df=5), True),
        (GaussianMixture(2, "CCU2"), False),
    ],
)
def test_the_answer_is_a_stationary_point_of_the_program(model, is_exact, float64):
    x = X if is_exact else np.where(np.arange(X.size).reshape(X.shape) % 17, X, np.nan)
    fit = quiet_fit(x, model, EM(tol=1e-11, stop="parameters", max_iter=20_000))
    assert_is_stationary(fit, x)


def assert_is_canonical(fit):
    standard = fit.loadings / np.sqrt(fit.unique_variances)[..., None]
    for products in standard.mT @ standard:
        np.testing.assert_allclose(products, np.diag(np.sort(np.diag(products))[::-1]), atol=1e-8)
    assert (standard.sum(axis=1) > 0).all()
    whole = fit.loadings @ fit.loadings.mT + fit.unique_variances[..., None] * np.eye(X.shape[1])
    np.testing.assert_allclose(whole, fit.covariances, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("structure", ["CCU2", "UUU2"])
def test_loadings_are_canonical_in_any_units_and_order(structure):
    units, order = 10.0 ** np.arange(-3, 3), [0, 5, 3, 1, 2, 4]
    fit = quiet_fit(X, GaussianMixture(2, structure), EM(tol=1e-13))
    other = quiet_fit((X * units)[::-1, order], fit.model, EM(tol=1e-13))
    assert_is_canonical(fit)
    assert same_partition(fit.labels, LABELS)
    np.testing.assert_allclose(
        other.loadings / units[order, None], fit.loadings[:, order], atol=1e-4
    )
    parts = [
        stats.multivariate_normal(*own).pdf(X)
        for own in zip(fit.means, fit.covariances, strict=True)
    ]
    assert fit.log_likelihood == pytest.approx(np.log(fit.weights @ parts).sum())


def test_bootstrap_refits_are_turned_towards_the_fit():
    # Two equally strong factors have no stable canonical rotation.
    loadings, rng = np.kron(np.eye(2), np.full((4, 1), 0.8)), np.random.default_rng(0)
    x = rng.normal(size=(1000, 2)) @ loadings.T + rng.normal(0, 0.6, (1000, 8))
    draws = quiet_fit(x, GaussianMixture(1, "CCU2")).bootstrap(50).draws["loadings"]
    assert draws.std(axis=1).max() < 2 / np.sqrt(1000)  # as no loading's error exceeds 1 / sqrt(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GaussianMixture(2, "UUU2"), "optimize"),
        (GaussianMixture(2, "CCU2"), "svi"),
        (StudentMixture(2, "UUU2"), mixpyro.NUTS(500, 300)),
    ],
)
@pytest.mark.covering("*-optimize", "*-svi")
def test_the_gradient_methods_agree_with_em(model, method):
    mode, fit = quiet_fit(X, model), quiet_fit(X, model, method)
    assert fit.converged and same_partition(fit.labels, mode.labels)
    assert_is_canonical(fit)
    # A covariance of 150 rows has a standard error of at least 8% of the columns' spreads.
    units = np.sqrt(mode.variances[:, None] * mode.variances[..., None])
    assert np.abs((fit.covariances - mode.covariances) / units).max() < 0.08
    if fit.method == "nuts":  # without the anchor it takes a thousand
        assert fit.record.sample_stats["n_steps"].mean() < 64


@pytest.mark.slow
def test_the_optimiser_reaches_the_mode_of_em_with_intervals():
    x, model = with_intervals(X), GaussianMixture(2, "CCU1")
    mode, fit = quiet_fit(x, model), quiet_fit(x, model, "optimize")
    assert mode.limits and fit.trace[0] == pytest.approx(mode.trace[-1], abs=0.05)
    assert fit.trace[-1] == pytest.approx(mode.trace[-1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["CCU2", "UUU2"])
def test_prior_draws_in_numpy_are_those_of_the_program(structure, float64):
    import jax
    from numpyro.infer import Predictive

    model = GaussianMixture(2, structure, prior=priors.Hierarchical(1.0, 0.5, 12.0, 3.0))
    program, rng = model.program(X), np.random.default_rng(0)
    theirs = Predictive(program, num_samples=4000)(jax.random.key(0), n=1)
    bound = program._bound
    ours = [bound.family.simulate_prior(bound.hyper(2), 2, rng) for _ in range(4000)]
    for name in ("means", "covariances", "unique_variances"):
        pair = np.array([np.asarray(theirs[name]), [one[name] for one in ours]])
        assert_mean_is(np.diff(np.arcsinh(pair) ** 2, axis=0), 0.0)


@pytest.mark.parametrize(("d", "q", "k"), [(15, 1, 1), (8, 2, 1), (12, 3, 2), (30, 6, 3)])
def test_the_default_finds_the_factors_and_the_groups(d, q, k):
    x, labels = battery(400, d, q, k, seed=1)
    fit = mixpyro.fit(x)
    assert (fit.structure, fit.k) == (f"CCU{q}", k) and not fit.warnings
    assert k == 1 or (fit.labels == fit.labels[:k][labels]).mean() > 0.99


def test_components_with_their_own_factors_are_told_apart():
    x = np.vstack([battery(200, 10, 1, k=1, apart=0, seed=seed)[0] for seed in (2, 3)])
    fit = quiet_fit(x * np.repeat([1, 2], 200)[:, None])
    assert (fit.structure, fit.k) == ("UUU1", 2)


def test_who_gets_the_factor_structures():
    two = range(1, 3)
    assert structures_in(quiet_fit(X, GaussianMixture(two))) > {*NAMES, "CCU1", "UUU1"}
    assert structures_in(quiet_fit(X[:, :3], GaussianMixture(two))) == set(NAMES)
    for prior in (None, priors.FraleyRaftery()):
        assert structures_in(quiet_fit(X, GaussianMixture(two, prior=prior))) == set(NAMES)
        asked = quiet_fit(X, GaussianMixture(two, "factor", prior=prior))
        assert structures_in(asked) == {"CCU1", "CCU2", "UUU1", "UUU2"}
        assert (asked.structure, asked.k) == ("CCU2", 2)


def test_a_unique_variance_stays_off_zero():
    x = battery(200, 6, 1, k=1)[0]
    x[:, 0] = x[:, 1:] @ np.sign(np.corrcoef(x.T)[1, 1:]) + np.random.default_rng(0).normal(
        0, 0.3, 200
    )
    free, held = (
        quiet_fit(x, GaussianMixture(1, "CCU1", prior=p)) for p in (None, PRIORS["default"])
    )
    floor = held.hyperparameters["scale"] / (200 + held.hyperparameters["dof"])
    assert free.unique_variances[0, 0] < held.unique_variances[0, 0]
    assert (held.unique_variances > floor).all() and held.converged


@pytest.mark.parametrize(
    ("covariance", "d", "method", "message"),
    [
        ("CCU3", 6, "em", "takes 7 columns to identify 3 factors, but the data have 6"),
        ("factor", 3, "em", "takes 4 columns to identify 1 factor"),
        ("CCU0", 6, "em", "CCU1"),
        ("CCU1", 6, "variational", 'no conjugate prior.*"em", "optimize", "svi", "nuts"'),
        ("UUU1", 6, "reversible-jump", "no conjugate prior"),
    ],
)
def test_refusals(covariance, d, method, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(X[:, :d], GaussianMixture(2, covariance), method)


def test_a_fit_is_saved_exported_and_drawn(tmp_path):
    fit = quiet_fit(with_intervals(X), StudentMixture(2, "UUU2")).bootstrap(5)
    fit.save(tmp_path / "fit.nc", rows=True)
    loaded = mixpyro.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.loadings, fit.loadings)
    assert loaded.summary() == fit.summary() and "UUU2" in fit.summary()
    np.testing.assert_array_equal(loaded.bootstrap(5).draws["loadings"], fit.draws["loadings"])
    dims = loaded.to_arviz()["posterior"]["loadings"].dims
    assert dims == ("chain", "draw", "cluster", "feature", "factor")
    assert loaded.plot("projection").axes

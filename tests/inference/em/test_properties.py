"""What must hold for every covariance structure."""

import numpy as np
import pytest

import mixpyro
from mixpyro import EM, GaussianMixture, priors
from mixpyro.models.common.structures import NAMES
from mixpyro.models.gaussian.em import HEURISTIC_STRUCTURES
from tests.mclust import table
from tests.stationary import assert_is_stationary

pytestmark = [
    pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning", "ignore::mixpyro.DataWarning"),
]

PRIORS = {
    "default": priors.Hierarchical(),
    "conjugate": priors.Conjugate(),
    "paper": priors.FraleyRaftery(),
    "none": None,
}
FREE_OF_COLUMN_UNITS = ("EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVV", "VVV")


def random_case(seed, n=150, d=4, k=3):
    """Overlapping clusters in mixed units, with a random soft start."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(k, size=n)
    noise = np.einsum("nij,nj->ni", rng.normal(size=(k, d, d))[labels], rng.normal(size=(n, d)))
    x = (2 * rng.normal(size=(k, d))[labels] + noise) * rng.lognormal(size=d)
    return x, rng.dirichlet(np.ones(k), size=n)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("structure", NAMES)
def test_objective_never_falls(structure, prior):
    for seed, concentration, noise in [(0, 1, False), (1, 0.3, True), (2, 4, False)]:
        x, start = random_case(seed)
        model = GaussianMixture(3 - noise, structure, noise, PRIORS[prior], concentration, 0.05)
        found = mixpyro.fit(x, model, EM(init=start, tol=0, max_iter=40)).trace
        assert len(found) == 40
        assert np.diff(found).min() >= -1e-11 * np.abs(found).max()
        assert found[-1] > found[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "prior"),
    [(name, "default") for name in NAMES]
    + [(name, "conjugate") for name in NAMES if name[0] == "V"]
    + [(name, "paper") for name in NAMES if name not in HEURISTIC_STRUCTURES],
)
@pytest.mark.covering(*(f"{name}-default" for name in ("VII", "EVI", "VEE", "EEV", "VVV")))
def test_answer_is_a_stationary_point_of_the_program(structure, prior, float64):
    x = table("iris")
    model = GaussianMixture(3, structure, prior=PRIORS[prior], concentration=2.0)
    fit = mixpyro.fit(x, model, EM(tol=1e-11, stop="parameters", max_iter=20_000))
    assert_is_stationary(fit, x)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["default", "none"])
@pytest.mark.parametrize("structure", NAMES)
def test_units_change_no_label(structure, prior):
    model = GaussianMixture(range(1, 5), structure, prior=PRIORS[prior])
    for x in (table("iris"), random_case(3)[0]):
        changes = [x + 1e4, x * 1e-9, x * 1e9]
        if structure in FREE_OF_COLUMN_UNITS:
            changes.append(x * [1, 1e6, 1, 1])
        labels = mixpyro.fit(x, model).labels
        for changed in changes:
            np.testing.assert_array_equal(mixpyro.fit(changed, model).labels, labels)


@pytest.mark.parametrize("prior", PRIORS)
def test_integer_weights_equal_repeated_rows(prior):
    x = random_case(4, n=90)[0]
    counts = np.random.default_rng(4).integers(0, 4, size=len(x))
    model = GaussianMixture(range(1, 4), prior=PRIORS[prior])
    weighted = mixpyro.fit(x, model, sample_weight=counts)
    repeated = mixpyro.fit(np.repeat(x, counts, axis=0), model)
    assert weighted.structure == repeated.structure
    for column in ("log_likelihood", "bic", "icl"):
        np.testing.assert_allclose(
            weighted.selection[column], repeated.selection[column], rtol=1e-8
        )
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-7)


@pytest.mark.parametrize("structure", NAMES)
def test_log_likelihood_is_that_of_the_reported_mixture(structure):
    x = table("iris")
    fit = mixpyro.fit(x, GaussianMixture(3, structure))
    assert fit.log_prob(x).sum() == pytest.approx(fit.log_likelihood, rel=1e-11)


@pytest.mark.parametrize("structure", NAMES)
def test_covariances_obey_their_structure(structure):
    covariances = mixpyro.fit(table("iris"), GaussianMixture(3, structure)).covariances
    volumes = np.linalg.det(covariances) ** 0.25
    shapes = np.linalg.eigvalsh(covariances) / volumes[:, None]
    first, second, _ = covariances
    assert np.allclose(volumes, volumes[0]) == (structure[0] == "E")
    assert np.allclose(shapes, shapes[0]) == (structure[1] != "V")
    assert np.allclose(shapes, 1) == (structure[1] == "I")
    assert np.allclose(first @ second, second @ first) == (structure[2] != "V")
    assert np.allclose(first, np.diag(np.diag(first))) == (structure[2] == "I")


@pytest.mark.parametrize("structure", NAMES)
def test_objective_never_falls_beside_narrow_groups_and_mixed_precision(structure):
    x, start = random_case(5)
    x[:40] = x[:40] / 1000 + 3 * x.std(axis=0)
    x[40:100] = x[40:100].round()
    found = mixpyro.fit(x, GaussianMixture(3, structure), EM(start, tol=0, max_iter=100)).trace
    assert np.diff(found).min() >= -1e-11 * np.abs(found).max()

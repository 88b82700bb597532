"""The verdict on the model: each check finds its fault, and leaves sound fits alone."""

import dataclasses

import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, StudentMixture, priors
from mixpyro.api.report import report
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.models.own import Counts

pytestmark = pytest.mark.slow

X, LABELS = two_clusters()
CONJUGATE = priors.Conjugate()
columns = pytest.mark.parametrize("d", [1, 3])


def beside_normals(column, d):
    return np.column_stack([column, np.random.default_rng(1).normal(size=(len(column), d - 1))])


def cautions(fit):
    return " ".join(fit.diagnose().cautions)


@pytest.mark.parametrize("method", ["em", "variational"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sound_fit_is_never_called_trustworthy_in_words(family, method):
    diagnosis = mixpyro.fit(X, FAMILIES[family](k=2), method).diagnose()
    assert diagnosis.cautions == () and "no check found a problem" in diagnosis.splitlines()[0]
    assert "can be trusted" not in diagnosis


@columns
@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (GaussianMixture(2, "VVV"), CONJUGATE),
        (GaussianMixture(2, "VII"), CONJUGATE),
        (StudentMixture(2, "VVV"), CONJUGATE),
        (MultiScaleMixture(2), priors.NormalGamma()),
    ],
)
def test_a_prior_that_widens_a_narrow_group(model, fixed, d):
    x = np.random.default_rng(0).normal(size=(ROWS, d))
    x[LABELS == 0] = x[LABELS == 0] / 1000 - 8
    widened = quiet_fit(x, dataclasses.replace(model, prior=fixed), "em")
    assert "The prior outweighs the rows of component 0 (about 120)" in cautions(widened)
    assert "outweighs" not in cautions(quiet_fit(x, model, "em"))


@pytest.mark.parametrize(
    ("structure", "prior"),
    [
        ("EEE", priors.Conjugate(dof=3000, scale=3e4)),
        ("VVV", priors.Conjugate(dof=3000, scale=30)),
        ("VVV", priors.Conjugate(scale=[3000, 1])),
        ("VVI", priors.Conjugate(scale=[3000, 1])),
    ],
)
def test_a_given_prior_that_is_too_wide_too_narrow_or_wide_in_one_column(structure, prior):
    fit = quiet_fit(X, GaussianMixture(2, structure, prior=prior), mixpyro.EM(LABELS))
    assert "outweighs the rows of components 0 and 1" in cautions(fit)


@pytest.mark.parametrize("structure", ["EEE", "EII", "VVI"])
def test_a_structure_that_does_not_suit_is_not_blamed_on_the_prior(structure):
    x = (
        X.to_numpy() @ [[1, 0.9], [0, 0.2]] * np.where(LABELS, 5, 1)[:, None]
        + 100 * LABELS[:, None]
    )
    assert "outweighs" not in cautions(quiet_fit(x, GaussianMixture(2, structure)))


@columns
def test_a_component_on_one_value(d):
    x = beside_normals(np.where(LABELS, 10 + X["across"], 0.0), d)
    assert "repeated value" not in cautions(quiet_fit(x, GaussianMixture(2)))  # which is a floor
    found = cautions(quiet_fit(x, GaussianMixture(2, limits=None)))
    assert "Component 0 sits on one repeated value: 100% of its rows hold 0 in column 'x1'" in found


@columns
def test_heavy_tails_name_the_family_that_has_them(d):
    x = beside_normals(np.random.default_rng(0).standard_t(3, 1000), d)
    found = cautions(quiet_fit(x, GaussianMixture(1)))
    assert "clearly heavy-tailed in column 'x1'" in found and "StudentMixture" in found
    assert cautions(quiet_fit(x[:, 0], StudentMixture(1))) == ""


@columns
@pytest.mark.parametrize("family", FAMILIES)
def test_skewness(family, d):
    x = beside_normals(np.random.default_rng(0).lognormal(0, 0.8, 1000), d)
    found = cautions(quiet_fit(x, FAMILIES[family](k=1), "em"))
    assert "clearly skewed in column 'x1'" in found and "logarithms" in found


@columns
def test_a_component_on_both_sides_of_another(d):
    x = np.random.default_rng(0).normal(size=(ROWS, d)) * np.where(LABELS, 1, 8)[:, None]
    fit = quiet_fit(x, GaussianMixture(2))
    wide = fit.variances[:, 0].argmax()
    assert f"Component {wide} wins on both sides of component {1 - wide} in column" in cautions(fit)


def test_the_summary_and_the_report_say_what_the_diagnosis_does():
    frame = X.assign(**{"<b>": np.random.default_rng(0).lognormal(size=ROWS)})
    fit = quiet_fit(frame[["<b>"]], GaussianMixture(1))
    assert "Warning: The rows of component 0 are clearly skewed" in fit.summary()
    page = report(fit.record, "table.csv", [])
    assert "clearly skewed in column &#39;&lt;b&gt;&#39;" in page and "<b>" not in page


def test_a_report_on_an_unconverged_fit_headlines_no_answer():
    fit = quiet_fit(X, GaussianMixture(range(4, 7), "VVV"), mixpyro.EM(max_iter=2))
    page = report(fit.record, "table.csv", [])
    assert "No answer yet for the 300 rows" in page and "best described" not in page


def test_missing_cells_weights_and_noise_raise_no_false_caution():
    rng = np.random.default_rng(0)
    x = X.mask(rng.random(X.shape) < 0.3).dropna(how="all")
    fit = quiet_fit(x, GaussianMixture(2, noise=True), sample_weight=rng.integers(0, 3, len(x)))
    assert cautions(fit) == ""


def test_a_family_of_your_own_is_checked_against_its_own_draws():
    model, rng = mixpyro.Mixture(Counts(), k=1), np.random.default_rng(0)
    assert cautions(quiet_fit(rng.poisson(4, ROWS), model)) == ""
    overdispersed = quiet_fit(rng.negative_binomial(4, 0.5, ROWS), model)
    assert "more or less dispersed than the family allows" in cautions(overdispersed)


@dataclasses.dataclass(frozen=True)
class DensityAlone(Counts):
    def simulate(self, *_):
        raise NotImplementedError


def test_a_family_that_cannot_simulate_claims_no_check_of_shape():
    fit = quiet_fit(np.random.default_rng(0).poisson(4, ROWS), mixpyro.Mixture(DensityAlone(), k=1))
    assert "repeated value" in fit.diagnose() and "skewness" not in fit.diagnose()

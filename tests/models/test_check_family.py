"""The contract test passes sound families, and names the fault of each broken one."""

import contextlib
from dataclasses import dataclass

import numpy as np
import numpyro
import pytest
from scipy import stats

import mixpyro
from mixpyro.data.intake import as_table
from mixpyro.testing import check_family
from tests.models.own import COUNTS, CountsWithMarginal, WithMarginal, X
from tests.skew_normal import SkewNormal, SkewNormalDistribution

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("family", "x"),
    [(SkewNormal(), None), (WithMarginal(), X * [1e-6, 1e6]), (CountsWithMarginal(), COUNTS)],
)
def test_a_sound_family_passes(family, x):
    assert check_family(family, x) is None


@pytest.mark.parametrize(
    ("model", "structure"),
    [
        (mixpyro.GaussianMixture(), "VEV"),
        (mixpyro.StudentMixture(), "VVV"),
        (mixpyro.MultiScaleMixture(), "multi-scale"),
        (mixpyro.SharedAxesMixture(), "learned"),
    ],
)
@pytest.mark.covering("*-VEV", "*-learned")
def test_the_built_in_families_keep_the_same_contract(model, structure):
    assert check_family(model.family_for(structure, as_table(X)), X) is None


def altered(base, **members):
    return type("Broken", (base,), members)


def broken(**members):
    return dataclass(frozen=True)(altered(SkewNormal, **members))()


def with_distribution(**members):
    kind = altered(SkewNormalDistribution, **members)
    return broken(distribution=lambda self, p: kind(*map(p.get, self.parameters)).to_event(1))


def unnormalised(self, value):
    return SkewNormalDistribution.log_prob(self, value) - np.log(1.05)


def mirrored(self, key, sample_shape=()):
    return 2 * self.mean - SkewNormalDistribution.sample(self, key, sample_shape)


def normal_marginal(self, parameters, column):
    variances = parameters["covariances"][:, column, column]
    return stats.norm(parameters["means"][:, column], np.sqrt(variances))


def undeclared(self, hyper, components):
    return {"loc": SkewNormal.prior(self, hyper, components)["loc"]}


def outside_the_plate(self, hyper, components):
    return SkewNormal.prior(self, hyper, contextlib.nullcontext())


def without_event(self, hyper, components):
    with components:
        loc = numpyro.sample("loc", numpyro.distributions.Normal(hyper["centre"], 9))
    return {"loc": loc, "scale": np.ones((components.size, 2)), "skew": 0 * loc}


@pytest.mark.parametrize(
    ("message", "family"),
    [
        ("normalising constant", with_distribution(log_prob=unnormalised)),
        ("log_prob and sample", with_distribution(sample=mirrored)),
        ("The mean of", with_distribution(mean=property(lambda self: self.loc))),
        ("The covariance of", with_distribution(variance=property(lambda self: self.scale**2))),
        ("marginal of column 0", broken(marginal=normal_marginal)),
        ("gives 8, but 12", broken(n_parameters=lambda self, k, d: 2 * k * d)),
        ("log_densities differs", broken(log_densities=lambda self, p, x: np.zeros((len(x), 2)))),
        ("rows of simulate", broken(simulate=lambda self, p, labels, rng: p["loc"][labels])),
        ("site_values does not", broken(site_values=lambda self, hyper, p: {"loc": p["loc"]})),
        ("inside `with components:`", broken(prior=outside_the_plate, init=lambda *_: {})),
        ("no axis for 'column'", broken(prior=without_event, init=lambda *_: {})),
        ("init must return a dict", broken(init=lambda *_: None)),
        ("was given a value of shape", broken(init=lambda s, h, p: {"scale": p.covariances})),
        ("NumPyro distribution", broken(distribution=lambda self, p: stats.norm())),
        ("lacks 'scale'", broken(prior=undeclared)),
        ("'width', which its prior does not sample", broken(init=lambda *_: {"width": 1.0})),
        ("'scale' outside the support", broken(init=lambda *_: {"scale": -1.0})),
        ("to_event", broken(distribution=lambda self, p: SkewNormalDistribution(**p))),
    ],
)
def test_a_fault_is_named(message, family):
    with pytest.raises(AssertionError, match=message):
        check_family(family, X)


def test_a_plate_that_cannot_span_the_columns_is_explained():
    with pytest.raises(mixpyro.InputError, match=r"K = 3.*to_event"):
        mixpyro.fit(X, mixpyro.Mixture(broken(prior=without_event, init=lambda *_: {}), k=3))

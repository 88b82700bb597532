"""What a file holds of a chain, and that later changes to the code cannot alter its meaning."""

import dataclasses
from collections import namedtuple

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, InputError, ReversibleJump, SharedAxesMixture, priors
from mixpyro.data.rounding import Rounding
from mixpyro.data.table import Table
from mixpyro.inference.reversible_jump import saved
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.models import bound
from tests.clusters import quiet_fit, two_clusters
from tests.inference.reversible_jump.support import sampler_of
from tests.skew_normal import SkewNormal
from tests.surveys import KINDS, MIXED, survey

pytestmark = pytest.mark.slow

GALAXY, AUTO = mixpyro.datasets.load("galaxy"), SCHEDULES["auto"]
MODELS = [
    kind(covariance=name, prior=prior)
    for kind in (GaussianMixture, mixpyro.StudentMixture)
    for name in ("VVV", "VVI", "VII", "EEE")
    for prior in (priors.Hierarchical(), priors.Conjugate())
]
MODELS += [
    SharedAxesMixture(),
    SharedAxesMixture(prior=priors.Zhang()),
    mixpyro.MultiScaleMixture(),
    mixpyro.Mixture(SkewNormal()),
    mixpyro.LatentClassMixture(kinds=KINDS, covariance="VVV"),
]


def rows_for(model):
    x = survey(MIXED).x if isinstance(model, mixpyro.LatentClassMixture) else two_clusters()[0]
    return x.mask(np.eye(*x.shape, dtype=bool))


def numbered_chain(model, schedule=AUTO):
    """A chain in which no two numbers are alike, so that none can stand in for another."""
    chain = sampler_of(model, rows_for(model), schedule).start(2, np.random.default_rng(0))
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda values: rng.integers(2**62, size=np.shape(values)), chain)


def test_the_table_covers_every_field_of_a_chain_and_no_other():
    fields = {
        jax.tree_util.keystr(path, simple=True, separator=".")
        for model in MODELS
        for path, _ in jax.tree.leaves_with_path(numbered_chain(model))
    }
    assert sorted(fields) == sorted([*saved.ATTRIBUTES.values(), "tally"])


@pytest.mark.parametrize("schedule", [AUTO, {"near": 1.0, "birth_death": 0.5}, {}])
@pytest.mark.parametrize("model", MODELS)
def test_a_chain_comes_back_whole(model, schedule):
    schedule = sampler_of(model, rows_for(model), schedule).schedule
    chain = numbered_chain(model, schedule)
    details, blank = saved.packed([chain], schedule), jax.tree.map(np.zeros_like, chain)
    assert saved.schedule_of(details) == schedule
    np.testing.assert_equal(saved.unpacked(details, 0, blank), chain)
    if schedule:
        np.testing.assert_equal(
            details["chain0_tally_birth_death"], chain.tally[int("split_combine" in schedule)]
        )


def test_renaming_a_field_changes_no_key(monkeypatch):
    chain = numbered_chain(SharedAxesMixture())
    details = saved.packed([chain], AUTO)
    renamed = namedtuple("Renamed", ["first", *chain.components._fields[1:]])
    monkeypatch.setitem(saved.ATTRIBUTES, "components_means", "components.first")
    later = saved.unpacked(details, 0, chain._replace(components=renamed(0, 0, 0)))
    np.testing.assert_equal(later.components.first, details["chain0_components_means"])
    np.testing.assert_equal(saved.packed([later], AUTO), details)


def short_fit(draws):
    return quiet_fit(
        two_clusters()[0], SharedAxesMixture(range(1, 5)), ReversibleJump(draws, 200, 2, 3)
    )


def test_a_chain_keeps_its_schedule_and_library_when_the_default_changes(monkeypatch, tmp_path):
    short_fit(20).save(tmp_path / "fit.nc")
    whole, earlier = short_fit(40).record, mixpyro.load(tmp_path / "fit.nc")
    assert "library_anchors" in whole.details
    monkeypatch.setitem(SCHEDULES, "auto", {"birth_death": 3.0})
    later = quiet_fit(two_clusters()[0], earlier.model, ReversibleJump(20, resume=earlier)).record
    for part in ("draws", "sample_stats", "details"):
        np.testing.assert_equal(getattr(later, part), getattr(whole, part))


def test_a_chain_with_a_move_from_a_later_version_is_refused():
    fit = short_fit(20)
    details = fit.record.details | {"schedule_leap": np.array(1.0)}
    newer = type(fit)(dataclasses.replace(fit.record, details=details))
    with pytest.raises(InputError, match=r"no move called 'leap'.*Upgrade"):
        mixpyro.fit(two_clusters()[0], fit.model, ReversibleJump(5, resume=newer))


def test_a_chain_keeps_its_widths_when_their_rule_changes(monkeypatch, tmp_path):
    x, model = np.log(GALAXY.round()), GaussianMixture(range(1, 10))
    quiet_fit(x, model, ReversibleJump(20, 30, 2, 3)).save(tmp_path / "fit.nc")
    whole = quiet_fit(x, model, ReversibleJump(40, 30, 2, 3)).record
    assert len(np.unique(whole.details["rounding_widths"])) > 5
    monkeypatch.setattr(bound, "detected_rounding", lambda table: Rounding.uniform(np.ones(1)))
    later = quiet_fit(x, model, ReversibleJump(20, resume=mixpyro.load(tmp_path / "fit.nc")))
    for part in ("draws", "sample_stats", "details"):
        np.testing.assert_equal(getattr(later.record, part), getattr(whole, part))


@pytest.mark.parametrize(
    "kind", [GaussianMixture, mixpyro.StudentMixture, mixpyro.MultiScaleMixture]
)
@pytest.mark.covering("GaussianMixture")
def test_a_chain_keeps_its_prior_when_the_pilot_changes(kind, monkeypatch, tmp_path):
    model = kind(range(1, 10))  # a default range could grow in the longer run alone
    quiet_fit(GALAXY, model, ReversibleJump(20, 30, 2, 3)).save(tmp_path / "fit.nc")
    whole = quiet_fit(GALAXY, model, ReversibleJump(40, 30, 2, 3))
    monkeypatch.setattr(Table, "within_covariance", np.array([[1e-4]]))
    monkeypatch.setattr("mixpyro.models.common.pilot.SIZE_ROWS", 7.0)
    monkeypatch.setattr("mixpyro.models.multi_scale.priors.SIZE_ROWS", 7.0)
    afresh = quiet_fit(GALAXY, model, ReversibleJump(40, 30, 2, 3))
    assert afresh.hyperparameters["shrinkage"] != whole.hyperparameters["shrinkage"]
    later = quiet_fit(GALAXY, model, ReversibleJump(20, resume=mixpyro.load(tmp_path / "fit.nc")))
    np.testing.assert_equal(later.hyperparameters, whole.hyperparameters)
    np.testing.assert_equal(later.draws, whole.draws)


def test_a_chain_does_not_go_on_under_another_prior():
    earlier = quiet_fit(GALAXY, GaussianMixture(prior=priors.Conjugate()), ReversibleJump(5, 5, 1))
    with pytest.raises(InputError, match="another model"):
        mixpyro.fit(GALAXY, GaussianMixture(), ReversibleJump(5, resume=earlier))

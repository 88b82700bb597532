"""Candidates that cannot come near the best are left early, and say so."""

import numpy as np
import pytest

import mixpyro
from mixpyro import EM, GaussianMixture, MultiScaleMixture, Variational
from mixpyro.models.common.structures import NAMES
from tests.clusters import quiet_fit
from tests.pairs import same_partition

IRIS = mixpyro.datasets.load("iris")


def test_pruned_cells_are_far_behind_and_every_k_has_a_finished_one():
    selection = quiet_fit(IRIS).selection
    whole = quiet_fit(IRIS, None, EM(prune=False)).selection
    is_pruned = selection["status"] == "pruned"
    assert is_pruned.mean() > 0.5 and "pruned" not in set(whole["status"])
    assert np.isfinite(selection["bic"]).all()
    assert whole["bic"][is_pruned].max() < whole["bic"].max() - 20
    assert set(selection.query("status == 'converged'")["k"]) == set(range(1, 10))
    best_at_each_k = selection.sort_values("bic", ascending=False).drop_duplicates("k")
    assert best_at_each_k["status"][:2].tolist() == ["converged"] * 2


@pytest.mark.parametrize(
    ("covariance", "method"),
    [(NAMES, EM()), ("auto", EM(tol=1e-4)), ("auto", EM(starts=2)), ("auto", EM("hierarchical"))],
)
def test_settings_of_your_own_finish_every_cell(covariance, method):
    selection = quiet_fit(IRIS, GaussianMixture([2, 3], covariance), method).selection
    assert set(selection["status"]) == {"converged"}


@pytest.mark.parametrize("prior", [None, mixpyro.priors.FraleyRaftery()])
def test_the_priors_of_mclust_finish_every_cell(prior):
    assert "pruned" not in set(
        quiet_fit(IRIS, GaussianMixture([2, 3], prior=prior)).selection.status
    )


@pytest.mark.parametrize("criterion", ["bic", "icl", "aic"])
def test_the_criterion_and_the_prior_on_k_decide_what_is_within_reach(criterion):
    model = GaussianMixture({2: 1e-60, 3: 1e-60, 4: 1.0})
    pruned, whole = (
        quiet_fit(IRIS, model, EM(criterion=criterion, prune=p)) for p in (True, False)
    )
    assert (pruned.k, pruned.structure) == (4, whole.structure) and pruned.converged


def test_groups_that_pay_only_at_a_large_k_are_found():
    """On a 3 x 3 lattice, no K below 9 does much better than 1."""
    labels = np.arange(450) % 9
    rows = np.column_stack(divmod(labels, 3)) + np.random.default_rng(0).normal(0, 0.12, (450, 2))
    fit = quiet_fit(rows)
    assert (fit.structure, fit.k) == ("EII", 9) and same_partition(fit.labels, labels)


@pytest.mark.slow
@pytest.mark.usefixtures("spread_steps")
def test_the_variational_path_prunes_costly_components():
    x, model = mixpyro.datasets.load("banknote"), MultiScaleMixture(range(1, 8))
    pruned, whole = (quiet_fit(x, model, Variational(starts=4, prune=p)) for p in (True, False))
    assert pruned.k == whole.k and pruned.converged
    assert pruned.trace[-1] == pytest.approx(whole.trace[-1], abs=0.5)
    assert pruned.selection["status"].iloc[-1] == "pruned"
    assert "pruned" not in set(whole.selection["status"])


@pytest.mark.parametrize("method", [EM, Variational])
def test_prune_is_a_flag(method):
    with pytest.raises(mixpyro.InputError, match="prune"):
        method(prune="all")

"""The choices of K that the docs tabulate, on as many samples as a test can afford."""

import pytest

import mixpyro
from benchmarks.studies import arnaud_tables, choosing_k

pytestmark = pytest.mark.slow
RELIABLE = ["TypeIIML+FEtest", "SparseDirichlet+FEtest", "MMP+BIC"]


@pytest.mark.parametrize("name", RELIABLE)
def test_old_faithful_has_two_heavy_tailed_clusters(name):
    assert arnaud_tables.chosen_k(mixpyro.datasets.load("faithful"), name) == 2


@pytest.mark.parametrize("name", ["SparseDirichlet", "SparseDirichlet+πtest"])
def test_without_the_free_energy_test_old_faithful_has_three(name):
    assert arnaud_tables.chosen_k(mixpyro.datasets.load("faithful"), name) == 3


@pytest.mark.parametrize("table", arnaud_tables.DESIGNS)
@pytest.mark.parametrize("name", RELIABLE)
@pytest.mark.covering("SparseDirichlet+FEtest-Table 2", "MMP+BIC-Table 1")
def test_the_papers_designs_have_three_clusters(name, table):
    assert arnaud_tables.chosen_k(arnaud_tables.DESIGNS[table].sample(0)[0], name) == 3


@pytest.mark.parametrize("family", choosing_k.MODELS)
def test_the_default_finds_the_true_k(family):
    """On the first sample of each design in the plane."""
    planar = {at: design for at, design in enumerate(choosing_k.DESIGNS) if design.d == 2}
    hits = [choosing_k.chosen_ks(family, at, 1) == [len(planar[at].weights)] for at in planar]
    assert hits.count(False) <= 1


@pytest.mark.xfail(strict=True, reason="A learned axis can turn so that any d rows lie flat on it")
def test_shared_axes_find_one_normal_group_in_ten_columns():
    assert choosing_k.chosen_ks("shared-axes", 2, 10) == [1] * 10

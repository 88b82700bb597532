import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.inference.starts.agglomeration import equal_variance_tree, unconstrained_tree
from tests.mclust import reference, table


def unweighted(x):
    return WeightedRows((x - x.mean(axis=0)) / x.std(axis=0, ddof=1), np.ones(len(x)))


@pytest.mark.parametrize("name", ["trees", "iris"])
def test_unconstrained_tree_is_mclusts(name):
    tree = unconstrained_tree(unweighted(table(name)))
    for k, expected in reference("hc")["datasets"][name]["SVD"]["partitions"].items():
        assert adjusted_rand_score(tree.cut(int(k)), expected) == 1


def test_equal_variance_tree_is_wards():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(60, 3)), rng.integers(1, 4, size=60)
    tree = equal_variance_tree(WeightedRows(x, counts.astype(float)))
    linkage = hierarchy.linkage(np.repeat(x, counts, axis=0), "ward")
    for k in range(1, 20):
        expected = hierarchy.fcluster(linkage, k, "maxclust")
        assert adjusted_rand_score(np.repeat(tree.cut(k), counts), expected) == 1

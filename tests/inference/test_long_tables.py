"""On a long table the candidates compete on a sample, and still give the whole table's answer."""

import numpy as np
import pytest

import mixpyro
from mixpyro import EM, GaussianMixture
from mixpyro.data.intake import as_table
from mixpyro.data.sample import sample
from mixpyro.inference.long_tables import SampledSearch
from tests.clusters import quiet_fit
from tests.pairs import same_partition

N = 100_000
FEW = GaussianMixture(range(1, 6), ["EII", "VVI", "VVV"])


def two_groups(n=N, seed=0):
    labels = np.arange(n) % 2
    return np.random.default_rng(seed).standard_normal((n, 3)) + 12.0 * labels[:, None], labels


@pytest.mark.parametrize("method", ["em", "variational"])
@pytest.mark.parametrize("seed", [0, 1])
def test_rare_far_groups_get_their_components(method, seed):
    x, labels = two_groups(seed=seed)
    x[:20] += [14, -14, 0] - 12.0 * labels[:20, None]
    x[20:320] += [-25, 0, 25] - 12.0 * labels[20:320, None]
    labels[:20], labels[20:320] = 2, 3
    fit = quiet_fit(x, GaussianMixture(range(1, 7), "VVV"), method, seed=seed)
    assert same_partition(fit.labels, labels)


def test_what_only_all_rows_can_show_is_found():
    """Variances of 1 and 1.1 gain 0.002 a row, which pays for their parameters only at length."""
    x, labels = two_groups()
    x[labels == 0] *= np.sqrt([1.1, 1, 1 / 1.1])
    assert quiet_fit(x[:4000], FEW).structure == "EII"
    fit = quiet_fit(x, FEW)
    assert (fit.structure, fit.k) == ("VVI", 2) and fit.converged


def test_only_finalists_iterate_on_all_rows_and_no_score_is_overstated(monkeypatch):
    x, seen, promote = two_groups()[0], [], SampledSearch._promote

    def noted(self, cells, rows, outcomes):
        seen.extend(cells if rows is None else [])
        return promote(self, cells, rows, outcomes)

    monkeypatch.setattr("mixpyro.inference.long_tables._ROUND_ROWS", 0)
    whole = quiet_fit(x, FEW, EM(prune=False))
    monkeypatch.setattr(SampledSearch, "_promote", noted)
    fit = quiet_fit(x, FEW)
    assert (fit.structure, fit.k) == (whole.structure, whole.k) == ("EII", 2)
    assert fit.log_likelihood == pytest.approx(fit.log_prob(x).sum(), rel=1e-12)
    is_pruned = fit.selection["status"] == "pruned"
    assert len(seen) == (~is_pruned).sum() < 9 and "pruned" not in set(whole.selection["status"])
    assert (fit.selection["bic"] < whole.selection["bic"].max())[is_pruned].all()


def test_a_sample_ignores_the_order_of_the_rows_and_how_repeats_are_given():
    x, counts = two_groups(30_000)[0], np.random.default_rng(0).integers(1, 4, 30_000)
    repeated = np.random.default_rng(1).permutation(np.repeat(x, counts, axis=0))
    found, expected = sample(as_table(repeated), 4096), sample(as_table(x, counts), 4096)
    np.testing.assert_array_equal(found.values, expected.values)
    np.testing.assert_allclose(found.weights, expected.weights)
    assert abs(len(found.values) - 4096) < 4 * np.sqrt(4096)


@pytest.mark.parametrize("n", [10_000, N])
def test_a_repeated_row_keeps_its_share(n):
    x = two_groups(n)[0]
    x[: n // 3] = 0.0
    found = sample(as_table(x), 4096)
    share = found.weights[~found.values.any(axis=1)].sum() / found.weights.sum()
    assert share == pytest.approx(1 / 3, abs=4 * np.sqrt(2 / 3 / 4096) / 3)


def test_a_class_with_three_labelled_rows_is_in_the_sample():
    x, labels = two_groups()
    known = np.where(np.arange(N) < 6, labels, np.nan)
    assert np.bincount(
        np.nan_to_num(sample(as_table(x, None, known), 4096).values[:, -1], nan=2).astype(int)
    )[:2].tolist() == [3, 3]
    fit = mixpyro.fit(x, GaussianMixture(2, "VVV"), labels=1 - known)
    np.testing.assert_array_equal(fit.labels[6:], 1 - labels[6:])

"""Sampling weights and subjects: what the rows are worth, K, and the bootstrap's errors."""

import dask.array
import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import GaussianMixture, InputError, ReversibleJump
from mixpyro.data.intake import as_table
from mixpyro.data.weighting import as_repeats, weighted
from mixpyro.studies.compare import Folds
from tests.clusters import ROWS, quiet_fit, two_clusters

X, LABELS = two_clusters()
WEIGHTS = np.random.default_rng(1).lognormal(0, 0.8, ROWS)
ONE, TWO = GaussianMixture(1, "VVV"), GaussianMixture(2, "VVV")
CHAIN = ReversibleJump(draws=20, warmup=20, chains=2, thin=2)


def worth(fit):
    return fit.record.table.total


def visits(share, count=100, size=5, apart=0.0, seed=0):
    """Rows of subjects who explain that share of the variance, and each row's subject."""
    rng, subjects = np.random.default_rng(seed), np.arange(count).repeat(size)
    own = rng.normal(0, np.sqrt(share), (count, 2)) + np.outer(np.arange(count) % 2, [apart, 0])
    return rng.normal(own[subjects], np.sqrt(1 - share)), subjects


def test_sampling_weights_have_no_scale_and_kishs_size():
    fit = mixpyro.fit(X, sample_weight=WEIGHTS)
    assert worth(fit) == pytest.approx(WEIGHTS.sum() ** 2 / (WEIGHTS**2).sum())
    assert f"worth {worth(fit):,.1f} independent rows" in " ".join(fit.summary().split())
    for factor in (1e-200, 1e-3, 1e6):
        other = mixpyro.fit(X, sample_weight=WEIGHTS * factor)
        assert (other.k, other.structure) == (2, fit.structure)
        np.testing.assert_allclose(other.means, fit.means, rtol=1e-6)
    free = quiet_fit(X, GaussianMixture(1, "VVV", prior=None), sample_weight=WEIGHTS)
    np.testing.assert_allclose(free.means[0], np.average(X, axis=0, weights=WEIGHTS))


@pytest.mark.parametrize("method", ["em", pytest.param("optimize", marks=pytest.mark.slow)])
def test_each_component_is_charged_for_its_own_design_effect(method):
    weights = np.where(LABELS, 0.5, 4.5)  # so the rows of a component are alike
    fit = quiet_fit(X, TWO, method, sample_weight=weights)
    effects = np.array([0.5, 4.5]) * weights.sum() / (weights**2).sum()
    count, row = 11 + 6 * (effects - 1).sum(), fit.selection.iloc[0]
    assert row["aic"] == pytest.approx(2 * fit.log_likelihood - 2 * count)
    assert row["bic"] == pytest.approx(2 * fit.log_likelihood - count * np.log(worth(fit)))


@pytest.mark.parametrize("method", ["em", "variational"])
def test_heavy_rows_make_neither_components_nor_piles(method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, weights = rng.normal(size=(400, 4)), rng.lognormal(0, 1.0, 400)
        weights[x[:, 0].argmax()] = weights.max()
        fit = quiet_fit(x, None, method, sample_weight=weights)
        assert fit.k == 1 and not fit.limits


def test_what_whole_weights_mean():
    totals, bins = np.round(1500 * WEIGHTS), np.linspace(-3, 3, 25)
    with pytest.raises(InputError, match=r'weighting="repeats" or weighting="sampling"'):
        mixpyro.fit(X, sample_weight=totals)
    with pytest.raises(InputError, match="weighting="):  # respondents to two items
        mixpyro.fit(X.round(), sample_weight=totals)
    assert worth(quiet_fit(X, ONE, sample_weight=totals, weighting="repeats")) == totals.sum()
    assert worth(quiet_fit(X, ONE, sample_weight=totals, weighting="sampling")) < ROWS
    counts = np.round(1000 * np.exp(-(bins**2) / 2))
    assert counts.min() > 2 and worth(quiet_fit(bins, ONE, sample_weight=counts)) == counts.sum()
    few = (1 + np.arange(ROWS) % 40) * 0.1 * 10  # whole but for floating-point error
    assert worth(quiet_fit(X, ONE, sample_weight=few)) == pytest.approx(few.sum())
    with pytest.raises(InputError, match="there is none"):
        mixpyro.fit(X, weighting="sampling")
    with pytest.raises(InputError, match="sampling"):
        mixpyro.fit(X, sample_weight=WEIGHTS, weighting="survey")


def test_dask_takes_sampling_weights_and_refuses_subjects(tmp_path):
    spread = dask.array.from_array(X.to_numpy(), (100, 2))
    fit = quiet_fit(spread, TWO, sample_weight=dask.array.from_array(WEIGHTS, 100))
    local = quiet_fit(X, TWO, sample_weight=WEIGHTS)
    pd.testing.assert_frame_equal(fit.selection, local.selection)
    fit.save(tmp_path / "fit.nc", rows=True)
    loaded = mixpyro.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    assert not loaded.record.bound().data.is_coarse.any()
    with pytest.raises(InputError, match="subjects needs the rows in memory"):
        mixpyro.fit(spread, subjects=np.arange(ROWS))


@pytest.mark.parametrize("share", [0.0, 0.5, 0.8, 0.98])
def test_subjects_are_worth_what_the_correlation_of_their_squares_says(share):
    x, subjects = visits(share, count=400)
    fit = mixpyro.fit(x, subjects=subjects)
    # The share has a standard error of at most 0.02, which moves the size by at most 4%.
    assert fit.k == 1 and worth(fit) == pytest.approx(2000 / (1 + 4 * share**2), rel=0.12)


@pytest.mark.parametrize(("count", "size", "k"), [(60, 5, 2), (10, 30, 1)])
def test_near_copies_count_as_one_row(count, size, k):
    x, subjects = visits(0.98, count, size, apart=6.0 * (k - 1))
    fit = quiet_fit(x, subjects=[f"S{one}" for one in subjects])
    assert fit.k == k < quiet_fit(x).k and count <= worth(fit) < 1.2 * count
    assert f"of {count} subjects" in fit.summary()


def test_near_copies_count_as_one_row_in_more_columns_than_subjects():
    rng, subjects = np.random.default_rng(0), np.arange(20).repeat(10)
    x = rng.normal(rng.normal(size=(20, 30))[subjects], 0.15)
    fit = quiet_fit(x, subjects=subjects)
    assert fit.k == 1 and 20 <= worth(fit) < 24


@pytest.mark.parametrize("seed", range(3))
def test_one_subject_with_most_of_the_rows_is_still_one(seed):
    x, subjects = visits(0.98, 60, np.r_[500, [1] * 59], apart=7.0, seed=seed)
    fit = quiet_fit(x, subjects=subjects)
    assert fit.k == 2 and 60 <= worth(fit) < 61


def test_the_test_of_k_takes_a_design():
    x, subjects = visits(0.98, count=60, apart=7.0)
    fit = quiet_fit(x, TWO, subjects=subjects, sample_weight=WEIGHTS)
    assert fit.bootstrap_test(1, replicates=9)["p_value"].item() == 0.1


def test_varied_cells_of_few_patients_count_as_many():
    rng = np.random.default_rng(0)
    shares = [[0.8, 0.1, 0.05, 0.05], [0.05, 0.8, 0.1, 0.05], [0.05, 0.05, 0.45, 0.45]]
    types = np.concatenate([rng.choice(4, 1000, p=own) for own in shares])
    x = rng.normal(6.0 * np.c_[types % 2, types // 2])
    fit = mixpyro.fit(x, subjects=np.arange(3).repeat(1000))
    assert fit.k == 4 and worth(fit) > 2500
    alone = mixpyro.fit(x[2000:], subjects=["only"] * 1000)
    assert worth(alone) == 1000
    with pytest.raises(InputError, match="all rows are of one"):
        alone.bootstrap()


def test_subjects_depend_on_neither_order_nor_units_nor_names():
    x, subjects = visits(0.7, apart=6.0)
    x[::7, 0], x[3], order = np.nan, np.nan, np.random.default_rng(0).permutation(len(x))
    fit = quiet_fit(x, TWO, subjects=subjects)
    other = quiet_fit(x[order] * [1e3, 1e-3], TWO, subjects=pd.Categorical(-subjects[order]))
    assert worth(other) == pytest.approx(worth(fit), rel=1e-6)
    blank = quiet_fit(X, TWO, subjects=[None, " ", np.nan] * (ROWS // 3))
    assert worth(blank) == blank.record.table.n_subjects == ROWS


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        ("id", r"x.pop\(name\)"),
        ([1, 2], r"subjects has shape \(2,\)"),
        (pd.Series([[at] for at in range(ROWS)]), "text or a number"),
    ],
)
def test_unusable_subjects(subjects, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(X, subjects=subjects)


def test_two_subjects_of_near_copies_are_too_few():
    x, subjects = visits(0.999, count=2, size=50, apart=6.0)
    with pytest.raises(InputError, match="By their subjects the rows are worth 2"):
        mixpyro.fit(x, subjects=subjects)


@pytest.mark.parametrize(
    ("method", "resample"),
    [
        ("em", "multinomial"),
        ("em", "dirichlet"),
        pytest.param("optimize", "multinomial", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("design", ["weights", "subjects", "both"])
def test_bootstrap_errors_are_the_sandwich_estimates(design, method, resample):
    x, subjects = visits(0.5, count=60)
    x, rng = x.round(1), np.random.default_rng(0)  # so that some rows are equal
    x[::11, 1], weights = np.nan, rng.lognormal(0, 0.5, ROWS) * (np.arange(ROWS) % 13 > 0)
    given = {"sample_weight": weights} if design != "subjects" else {}
    given |= {"subjects": subjects} if design != "weights" else {}
    fit = quiet_fit(x, GaussianMixture(1, "VVI"), method, **given).bootstrap(400, resample=resample)
    weights = given.get("sample_weight", np.ones(ROWS))
    terms = weights * (x[:, 0] - np.average(x[:, 0], weights=weights)) / weights.sum()
    error = np.linalg.norm(np.bincount(given.get("subjects", np.arange(ROWS)), terms))
    assert fit.draws["means"][..., 0].std() == pytest.approx(error, rel=4.5 / np.sqrt(2 * 400))


def test_a_design_is_saved_and_its_subjects_are_sealed(tmp_path):
    x, subjects = visits(0.8, count=60, apart=6.0)
    fit = quiet_fit(x, TWO, subjects=[f"Patient {one}" for one in subjects], sample_weight=WEIGHTS)
    fit.save(path := tmp_path / "fit.nc")
    assert mixpyro.load(path).summary() == fit.summary()
    assert b"Patient" not in path.read_bytes() and b"data.subjects" not in path.read_bytes()
    again = mixpyro.load(path, x).bootstrap(5)
    np.testing.assert_array_equal(again.draws["means"], fit.bootstrap(5).draws["means"])


def test_folds_keep_subjects_whole():
    x, subjects = visits(0.98, count=60, apart=6.0)
    table = as_table(x, subjects=subjects).but(n_subjects=60)
    folds = Folds(table, 4, np.random.default_rng(0))
    for part in range(4):
        rest, held_out = folds.fold(table, part)
        assert np.unique(rest.subjects, return_counts=True)[1].tolist() == [5] * 45
        assert len(held_out) == 75
    models = {str(k): GaussianMixture(k, "VVV") for k in (2, 9)}
    assert mixpyro.compare(x, models, subjects=subjects).table.index[0] == "2"


def test_compare_takes_sampling_weights_at_any_scale():
    small, large = (mixpyro.compare(X, [TWO], sample_weight=WEIGHTS * s) for s in (1e-3, 1e3))
    assert small.table["log_density"].item() == pytest.approx(large.table["log_density"].item())
    assert next(iter(small.fits.values())).record.table.is_sampled


def test_a_systematic_sample_follows_the_weights_with_few_copies():
    table = weighted(as_table(X, WEIGHTS * np.where(LABELS, 1, 3)), "auto")
    places = as_repeats(table)
    assert 1 - len(np.unique(places)) / len(places) < 0.08
    share = np.average(LABELS, weights=table.sample_weight)
    assert abs(LABELS[places].mean() - share) < 4.5 * np.sqrt(share * (1 - share) / len(places))


@pytest.mark.slow
def test_reversible_jump_takes_repeats_as_copies_and_resumes():
    x, counts, model = X[::2], 1 + np.arange(ROWS // 2) % 3, GaussianMixture(range(1, 5))
    fit = quiet_fit(x, model, CHAIN, sample_weight=counts)
    copied = quiet_fit(x.to_numpy().repeat(counts, axis=0), model, CHAIN)
    np.testing.assert_allclose(fit.trace, copied.trace)
    assert fit.log_likelihood == pytest.approx(copied.log_likelihood) and len(fit.labels) == len(x)
    half = quiet_fit(x, model, ReversibleJump(10, 20, 2, 2), sample_weight=counts)
    whole = quiet_fit(x, model, ReversibleJump(10, resume=half), sample_weight=counts)
    np.testing.assert_array_equal(whole.trace, fit.trace)
    with pytest.raises(InputError, match="other weights"):
        quiet_fit(x, model, ReversibleJump(10, resume=half), sample_weight=counts[::-1])
    started = ReversibleJump(2, 0, 2, 1, init=LABELS[::2])
    assert quiet_fit(x, model, started, sample_weight=counts).k == 2


@pytest.mark.slow
def test_samplers_say_what_they_do_with_a_design(tmp_path):
    x, subjects = visits(0.98, count=60, apart=8.0)
    chain = ReversibleJump(draws=200, warmup=200, chains=2, thin=5)
    fit = quiet_fit(x, GaussianMixture(range(1, 7)), chain, subjects=subjects)
    assert fit.k == 2 and "a systematic sample" in " ".join(fit.summary().split())
    fit.save(tmp_path / "fit.nc")
    loaded = mixpyro.load(tmp_path / "fit.nc", x)
    more = quiet_fit(x, fit.model, ReversibleJump(5, resume=loaded), subjects=subjects)
    assert len(more.given(2).labels) == len(more.partition()) == len(x)
    assert "posterior" in more.to_arviz() and more.diagnose() and more.plot().axes
    other = quiet_fit(X, TWO, "variational", sample_weight=WEIGHTS)
    assert "posterior given the rows at that size" in " ".join(other.summary().split())

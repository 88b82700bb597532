"""A saved fit holds no rows unless it is asked to, and takes them back."""

import h5py
import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import GaussianMixture, InputError
from mixpyro.data import sealing
from tests.clusters import ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS

X, LABELS = two_clusters()
NEEDS_ROWS = r"needs the fitted rows.*mixpyro\.load\(path, x\)"


def reloaded(fit, folder, x=None, **options):
    fit.save(folder / "fit.nc", **options)
    return mixpyro.load(folder / "fit.nc", x)


def numbers_in(path):
    """Every array of real numbers in a file."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: (
                found.update({name: item[()]})
                if isinstance(item, h5py.Dataset) and item.dtype.kind == "f" and not item.is_scale
                else None
            )
        )
    return found


def cells_in(path, x):
    """Count the cells whose bytes or digits are in a file, or that it holds less their median."""
    content, stored = path.read_bytes(), np.hstack([*map(np.ravel, numbers_in(path).values())])
    cells = np.append(x, (centred := x - np.quantile(x, 0.5, axis=0))[centred != 0])
    return sum(
        cell.tobytes() in content
        or repr(float(cell))[:14].encode() in content
        or np.isclose(stored, cell, rtol=1e-12, atol=0).any()
        for cell in cells
    )


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("em", "variational")))
        for name in SHORT_METHODS
    ],
)
def test_no_cell_is_in_the_file_nor_any_real_number_for_each_row(method, tmp_path):
    """The far row is a group of its own, whose statistics a chain keeps."""
    x = np.vstack([X, [40.123456789012345, -30.98765432109876]])
    k = range(1, 5) if method == "reversible-jump" else 2
    fit, path = quiet_fit(x, GaussianMixture(k, "VVV"), SHORT_METHODS[method]), tmp_path / "fit.nc"
    fit.save(path)
    assert cells_in(path, x) == 0
    # A row's density or probability could be solved for the row. The library pads the rows to 384.
    assert [n for n, one in numbers_in(path).items() if {len(x), 384} & set(np.shape(one))] == []
    fit.save(path, rows=True)
    assert cells_in(path, x) >= x.size


def test_nor_is_a_sample_of_a_dask_collection(tmp_path):
    import dask.array

    x = X.to_numpy()
    fit = quiet_fit(lazy := dask.array.from_array(x, (100, 2)), GaussianMixture(2, "VVV"))
    loaded = reloaded(fit, tmp_path)
    assert cells_in(tmp_path / "fit.nc", x) == 0 and loaded.summary() == fit.summary()
    for rows in (lazy, x):
        np.testing.assert_array_equal(reloaded(fit, tmp_path, rows).labels, fit.labels.compute())
    with pytest.raises(InputError, match="other data"):
        reloaded(fit, tmp_path, x + np.array([0, 0.01]))


@pytest.fixture(scope="module")
def fit():
    known = np.where(np.arange(ROWS) % 5, None, np.take(["low", "high"], LABELS))
    model = GaussianMixture(3, "VVV", noise=True)
    x = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    return x, quiet_fit(x, model, labels=known, sample_weight=1 + np.arange(ROWS) % 3)


def test_what_the_file_stores_answers_as_the_fit_did(fit, tmp_path):
    x, fit = fit
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    for answer in (
        lambda one: (one.summary(), one._repr_html_(), one.diagnose(), one.diagnose().cautions),
        lambda one: (one.labels, one.n_rows, one.classes, one.groups().labels, repr(one.groups(2))),
        lambda one: (one.groups().hierarchy.to_dict(), one.groups(2).predict(x)),
        lambda one: (one.predict_proba(x), one.log_prob(x), one.impute(x).to_numpy()),
        lambda one: (one.sample(500, 0, labels=True), one.quantile([0.1, 0.999], "up")),
    ):
        np.testing.assert_equal(answer(loaded), answer(fit))
    assert set(loaded.to_arviz().children) == {"posterior"} and loaded.plot("groups").axes


@pytest.mark.parametrize(
    "member",
    [
        lambda fit: fit.uncertainty,
        lambda fit: fit.impute(),
        lambda fit: fit.plot(),
        lambda fit: fit.plot("envelope"),
        lambda fit: fit.plot("density"),
        lambda fit: fit.bootstrap(2),
        lambda fit: fit.bootstrap_test(replicates=2),
        lambda fit: fit.to_arviz(predictive=True),
        lambda fit: fit.save("never.nc", rows=True),
    ],
)
def test_a_member_that_needs_the_rows_says_how_to_give_them_back(fit, member, tmp_path):
    with pytest.raises(InputError, match=NEEDS_ROWS):
        member(reloaded(fit[1], tmp_path))


def test_the_rows_bring_back_their_weights_and_classes(fit, tmp_path):
    x, fit = fit
    x.assign(site="a").iloc[:, ::-1].to_csv(tmp_path / "x.csv")
    # pandas does not read every last digit back.
    whole = reloaded(fit, tmp_path, pd.read_csv(tmp_path / "x.csv"))
    for name in ("sample_weight", "known"):
        np.testing.assert_array_equal(*(getattr(one.record.table, name) for one in (whole, fit)))
    np.testing.assert_allclose(whole.uncertainty, fit.uncertainty, atol=1e-12)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("change", [lambda x: x[::-1], lambda x: x[1:], lambda x: x.round(4)])
def test_other_rows_are_refused(fit, change, rows, tmp_path):
    with pytest.raises(InputError, match="other data"):
        reloaded(fit[1], tmp_path, change(fit[0]), rows=rows)


def test_two_seals_under_one_key_share_no_stream():
    plain = [{"a": X.to_numpy(), "b": np.array(last)} for last in (1.0, 2.0)]
    one, other = (sealing.sealed(arrays, b"key") for arrays in plain)
    assert np.mean(one[:4000] == other[:4000]) < 0.01  # 1 / 256 by chance, with s.e. 0.001
    np.testing.assert_equal(sealing.unsealed(one, b"key"), plain[0])
    assert sealing.unsealed(one, b"other") is None


def test_saving_replaces_no_other_kind_of_file(fit, tmp_path):
    (path := tmp_path / "table.csv").write_text("a\n1\n")
    with pytest.raises(InputError, match="not a saved mixpyro fit"):
        fit[1].save(path)
    assert path.read_text() == "a\n1\n"

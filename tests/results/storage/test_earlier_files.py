"""Files that earlier versions wrote must open for ever. Never rewrite one to pass these tests."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import mixpyro
from mixpyro._names import METHODS
from mixpyro.models.bound import BoundModel
from mixpyro.results.arviz_export import tree_of
from mixpyro.results.storage.netcdf import FORMAT_VERSION
from tests import skew_normal  # noqa: F401 - registers the family that some files name
from tests.clusters import FAMILIES, quiet_fit

FIXTURES = Path(__file__).parents[2] / "fixtures"


def each_file(pattern, formats="*"):
    paths = sorted(FIXTURES.glob(f"format-{formats}/{pattern}.nc"))
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}"
    )


def fitted_rows(path):
    return json.loads(path.with_suffix(".json").read_text()).get("fitted")


def whole(path):
    return mixpyro.load(path, fitted_rows(path))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_its_files(version):
    assert len(list(FIXTURES.glob(f"format-{version}/*.nc"))) >= len(METHODS)


def test_the_current_format_has_each_family_under_each_method():
    families = [*FAMILIES, "classes", "skew-normal"]
    pairs = {f"{family}-{method}" for family in families for method in METHODS}
    files = {path.stem for path in FIXTURES.glob(f"format-{FORMAT_VERSION}/*.nc")}
    assert pairs - files == {"skew-normal-variational"}


@each_file("*")
def test_opens_and_predicts_as_it_did(path):
    fit, expected = mixpyro.load(path), json.loads(path.with_suffix(".json").read_text())
    assert (fit.method, fit.k) == (expected["method"], expected["k"])
    for name in ("predict_proba", "log_prob"):
        # Another processor may round differently.
        np.testing.assert_allclose(getattr(fit, name)(expected["rows"]), expected[name], rtol=1e-9)
    assert f"{fit.k} components" in fit.summary()


def test_classes_and_refits_are_read():
    fit = mixpyro.load(FIXTURES / "format-2/labelled-bootstrap-em.nc")
    assert fit.classes.tolist() == ["high", "low"] and not fit.uncertainty[::5].any()
    assert fit.record.is_bootstrap and fit.draws["means"].shape == (1, 4, 2, 2)


@each_file("*", "[12]")
def test_an_earlier_file_keeps_its_rows_and_gets_the_new_dimensions(path):
    fit = mixpyro.load(path)
    if not fit.record.table.is_distributed:
        assert len(fit.uncertainty) == len(fit.labels) == fit.n_rows
    assert (
        "feature" in tree_of(fit.record, simulates_prior=False, predictive=False)["posterior"].dims
    )


@each_file("*", "[12]")
def test_it_holds_the_prior_that_it_was_fitted_under(path):
    """The defaults behind these files have not changed, so they can check the migration."""
    record = mixpyro.load(path).record
    fresh = BoundModel(record.model, record.table, record.structure)
    restored = record.bound().reported_hyperparameters(record.k)
    assert restored.keys() == record.hyperparameters.keys()
    for name, value in record.hyperparameters.items():
        np.testing.assert_allclose(restored[name], value, rtol=1e-14)
    expected = fresh.reported_hyperparameters(record.k).get("size_shape")
    assert record.hyperparameters.get("size_shape") == expected


@pytest.mark.slow
@each_file("*-reversible-jump")
@pytest.mark.covering("format-[127]/*")
def test_its_chains_go_on(path):
    earlier = mixpyro.load(path)
    rows, kept = fitted_rows(path) or earlier.record.table.values, earlier.k_draws.shape[1]
    later = quiet_fit(rows, earlier.model, mixpyro.ReversibleJump(draws=3, resume=earlier))
    np.testing.assert_array_equal(later.k_draws[:, :-3], earlier.k_draws)
    for name, value in earlier.hyperparameters.items():
        np.testing.assert_allclose(later.hyperparameters[name], value, rtol=1e-14)
    assert later.k_draws.shape[1] == kept + 3 and np.isfinite(later.trace).all()


@each_file("*-reversible-jump")
def test_it_is_saved_again_in_the_current_format(path, tmp_path):
    earlier = whole(path)
    earlier.save(tmp_path / "again.nc", rows=True)
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["mixpyro_format_version"] == FORMAT_VERSION
        assert "details.rounding_widths" in file["mixpyro"]
    again = mixpyro.load(tmp_path / "again.nc")
    np.testing.assert_equal(again.record.details, earlier.record.details)

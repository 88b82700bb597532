"""Files that earlier versions wrote must open for ever. Never rewrite one to pass these tests."""

import json
from pathlib import Path

import numpy as np
import pytest

import mixpyro
from mixpyro._names import METHODS
from mixpyro.results.storage.netcdf import FORMAT_VERSION
from tests.fixtures.write import continued  # also registers the family that one file names

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[2] / "fixtures"


def each_file(pattern):
    paths = sorted(FIXTURES.glob(f"format-*/{pattern}.nc"))
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}"
    )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_its_files(version):
    assert len(list(FIXTURES.glob(f"format-{version}/*.nc"))) >= len(METHODS)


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
    assert fit._record.is_bootstrap and fit.draws["means"].shape == (1, 4, 2, 2)


@each_file("*-reversible-jump")
def test_its_chain_continues_as_it_did(path):
    earlier = mixpyro.load(path)
    later = continued(earlier)
    expected = json.loads(Path(f"{path.parent}-continued.json").read_text())[path.stem]
    np.testing.assert_array_equal(later.draws["k"], np.hstack([earlier.k_draws, expected["k"]]))
    np.testing.assert_allclose(later.sample_stats["lp"][:, -3:], expected["lp"], rtol=1e-9)


@each_file("*-reversible-jump")
def test_it_is_saved_again_in_the_current_format(path, tmp_path):
    earlier = mixpyro.load(path)
    earlier.save(tmp_path / "again.nc")
    again = mixpyro.load(tmp_path / "again.nc")
    np.testing.assert_equal(again._record.details, earlier._record.details)

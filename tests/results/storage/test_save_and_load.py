import dataclasses
import json
import os

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixpyro
from mixpyro import InputError, priors
from mixpyro.api.load import declared_classes
from mixpyro.results.storage import netcdf, values
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair

pytestmark = pytest.mark.slow

X, _ = two_clusters()
NEW, _ = two_clusters(seed=1)


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        for name in expected:
            assert_identical(found[name], expected[name])
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, np.ndarray | np.generic):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert found == expected and repr(found) == repr(expected)


def assert_same_fit(found, expected):
    assert found.record.details.keys() == expected.record.details.keys()
    for name, value in expected.record.details.items():
        assert_identical(found.record.details[name], value)
    np.testing.assert_equal(
        *(dataclasses.asdict(fit.record.recording) for fit in (found, expected))
    )
    for field in dataclasses.fields(expected.record):
        if field.name not in ("table", "warnings", "details", "recording"):
            assert_identical(*(getattr(fit.record, field.name) for fit in (found, expected)))
    assert_same_answers(found, expected)


def assert_same_answers(found, expected):
    assert found.diagnose() == expected.diagnose()
    assert type(found) is type(expected) and repr(found.warnings) == repr(expected.warnings)
    assert found.summary() == expected.summary()
    assert_identical(found.labels, expected.labels)
    assert_identical(found.sample(50, seed=1), expected.sample(50, seed=1))
    np.testing.assert_equal(found.sample(9, 1, labels=True), expected.sample(9, 1, labels=True))
    for method in ("predict", "predict_proba", "log_prob"):
        assert_identical(*(getattr(fit, method)(NEW.to_numpy()) for fit in (found, expected)))


def reloaded(fit, folder, x=None, **options):
    fit.save(folder / "fit.nc", **options)
    return mixpyro.load(folder / "fit.nc", x)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(X, FAMILIES["gaussian"](k=2))


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@every_pair
@pytest.mark.covering(
    "gaussian-*", "shared-axes-*", "*em", "*variational", "*optimize", "*svi", "*nuts"
)
def test_a_loaded_fit_is_the_original_bit_for_bit(family, method, tmp_path):
    k = range(1, 5) if method == "reversible-jump" else 2
    fit = quiet_fit(X, FAMILIES[family](k=k), SHORT_METHODS[method], seed=5)
    assert_same_fit(reloaded(fit, tmp_path, rows=True), fit)
    assert_same_answers(reloaded(fit, tmp_path), fit)
    assert_same_fit(mixpyro.load(tmp_path / "fit.nc", X), fit)


def test_noise_weights_gaps_odd_names_and_declared_priors_survive(tmp_path):
    x = X.mask(np.random.default_rng(0).random(X.shape) < 0.1).set_axis(["a/b\0", "µ"], axis=1)
    prior = priors.FraleyRaftery(mean=[0, 1], scale=[[1, 0.1], [0.1, 1]])
    model = mixpyro.GaussianMixture({1: 0.2, 2: 0.8}, ["VVV"], True, prior, resolution=[0.1, 0])
    fit = quiet_fit(x, model, seed=2**70, sample_weight=1.5 + np.arange(ROWS) % 3)
    loaded = reloaded(fit, tmp_path, x)
    assert_same_fit(loaded, fit)
    assert loaded.columns == fit.columns
    assert_identical(loaded.impute(), fit.impute())


@pytest.mark.parametrize("family", ["gaussian", "shared-axes"])
def test_a_saved_chain_continues_as_if_never_stopped(family, tmp_path):
    model, short = FAMILIES[family](k=range(1, 5)), SHORT_METHODS["reversible-jump"]
    whole = quiet_fit(X, model, dataclasses.replace(short, draws=160), seed=5)
    stopped = reloaded(quiet_fit(X, model, short, seed=5), tmp_path)
    continued = quiet_fit(X, stopped.model, mixpyro.ReversibleJump(draws=60, resume=stopped))
    assert_same_fit(continued, whole)


def test_a_fit_on_dask_keeps_at_most_a_sample_of_its_rows(tmp_path):
    import dask.array

    fit = quiet_fit(dask.array.from_array(X.to_numpy(), (100, 2)), FAMILIES["gaussian"](k=2))
    loaded = reloaded(reloaded(fit, tmp_path, rows=True), tmp_path, rows=True)
    assert loaded.n_rows == ROWS and loaded.summary() == fit.summary()
    assert_identical(loaded.predict_proba(NEW), fit.predict_proba(NEW))
    with pytest.raises(InputError, match="rows are not saved"):
        _ = loaded.labels


@pytest.mark.parametrize(
    "value",
    [
        np.empty((0, 3), int),
        np.array(["a", "bé"]),
        np.float32(0.1),
        {"a": (1, [None, True, "x"]), 2: range(9, 1, -2)},
        pd.DataFrame({"name": ["a", None], "flag": [True, False], "score": [np.nan, np.inf]}),
    ],
)
def test_values_come_back_as_they_were(value):
    arrays = {}
    text = json.dumps(values.encoded(value, "value", arrays))
    assert_identical(values.decoded(json.loads(text), arrays, declared_classes()), value)


def test_arviz_and_xarray_open_the_file(tmp_path):
    import arviz as az

    fit = quiet_fit(X, FAMILIES["gaussian"](k=2), "variational")
    fit.save(tmp_path / "fit.nc", rows=True)
    tree = az.from_netcdf(tmp_path / "fit.nc")
    found = az.summary(tree, var_names=["weights"], kind="stats")["mean"].astype(float)
    np.testing.assert_allclose(found, fit.weights, atol=0.01)
    assert az.loo(tree).elpd == pytest.approx(fit.log_likelihood, abs=20)
    with xr.open_datatree(tmp_path / "fit.nc") as opened:
        assert json.loads(opened.attrs["library_versions"])["mixpyro"] == mixpyro.__version__


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_cut_off_file(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="cut off or damaged"):
        mixpyro.load(saved)


def test_a_changed_number_is_noticed(saved):
    with h5py.File(saved, "a") as file:
        file["mixpyro/parameters.means"][0, 0] += 1e-9
    with pytest.raises(InputError, match="checksum"):
        mixpyro.load(saved)


def test_a_newer_file(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["mixpyro_format_version"] = netcdf.FORMAT_VERSION + 1
    with pytest.raises(InputError, match=r"newer mixpyro.*Upgrade"):
        mixpyro.load(saved)


def test_foreign_files(tmp_path):
    X.to_xarray().to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    X.to_csv(tmp_path / "other.csv")
    X.to_pickle(tmp_path / "other.pkl")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a saved mixpyro fit"):
            mixpyro.load(path)
    with pytest.raises(InputError, match="No such file"):
        mixpyro.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("name", ["fit", "Fit", "InputError", "os.system"])
def test_a_file_can_name_only_models_and_priors(name):
    with pytest.raises(ValueError, match="no model or prior"):
        values.decoded({"declared": [name, {}]}, {}, declared_classes())


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(fit, saved, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError if isinstance(failure, OSError) else KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def test_saving_again_keeps_links_and_permissions(fit, saved):
    saved.chmod(0o600)
    (link := saved.with_name("link.nc")).symlink_to(saved)
    fit.save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600


def test_unwritable_paths(fit, tmp_path):
    with pytest.raises(InputError, match="there is no folder"):
        fit.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(InputError, match="it is a folder"):
        fit.save(tmp_path)

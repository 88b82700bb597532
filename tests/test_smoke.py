"""One use of each dependency. CI runs this on their lowest and on their newest versions."""

import io
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro.infer.util import log_density
from sklearn.model_selection import cross_val_score

import mixpyro
from mixpyro.sklearn import MixtureEstimator
from tests.clusters import faithful_fit, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.DataWarning")

X = mixpyro.datasets.load("faithful")
MODEL = mixpyro.GaussianMixture(2, "VVV")
WEIGHTS = pytest.approx([0.356, 0.644], abs=0.01)  # as mclust finds them
SAVED = Path(__file__).parent / "data" / "files" / "saved"


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_excel("x.xlsx")
    fit = "fit x.xlsx -k 2 --covariance VVV --json --save fit.nc --report fit.html --labels out.csv"
    done = subprocess.run([sys.executable, "-m", "mixpyro", *fit.split()], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["weights"] == WEIGHTS
    assert (mixpyro.load("fit.nc").labels == pd.read_csv("out.csv")["cluster"]).all()
    assert "eruptions" in Path("fit.html").read_text()


@pytest.mark.parametrize("ending", ["sav", "dta", "xpt", "sas7bdat", "rds", "RData", "xls", "ods"])
def test_statistical_files(ending):
    assert mixpyro.read_table(SAVED / f"table.{ending}").count().tolist() == [8, 8, 7, 8]


def test_parquet_and_a_legacy_encoding():
    assert mixpyro.read_table(io.BytesIO(X.to_parquet())).equals(X.astype(float))
    content = X.set_axis(["извержение", "ожидание"], axis=1).to_csv(index=False).encode("cp1251")
    assert mixpyro.read_table(io.BytesIO(content)).shape == X.shape


def test_variational_em_and_a_plot():
    fit = faithful_fit("gaussian", "variational")
    assert fit.weights == WEIGHTS and fit.plot().axes[0].has_data()
    pyplot.close("all")


@pytest.mark.slow
def test_reversible_jump_and_arviz():
    method = mixpyro.ReversibleJump(draws=200, warmup=100, chains=2, moves="paper")
    fit = quiet_fit(X, mixpyro.GaussianMixture(range(2, 4), "VVV"), method)
    row = az.summary(fit.to_arviz()).loc["mixture_mean[waiting]"]
    assert abs(float(row["mean"]) - X["waiting"].mean()) < float(row["sd"])


@pytest.mark.slow
def test_nuts_the_program_and_loo():
    fit = faithful_fit()
    assert fit.weights == WEIGHTS and len(az.loo(fit.to_arviz(), pointwise=True).pareto_k) == 272
    program = MODEL.program(X)
    assert np.isfinite(
        jax.jit(lambda at: log_density(program, (X,), {}, at)[0])(program.site_values(fit))
    )


def test_dask_and_scikit_learn():
    spread = dd.from_pandas(X.assign(count=2), npartitions=3).shuffle("waiting")
    assert quiet_fit(spread[list(X)], MODEL, sample_weight=spread["count"]).weights == WEIGHTS
    with pytest.raises(mixpyro.InputError, match="cannot be matched"):
        mixpyro.fit(spread[list(X)], MODEL, sample_weight=np.ones(len(X)))
    assert (cross_val_score(MixtureEstimator(MODEL), X, cv=2) > -4.5).all()

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mixpyro
from mixpyro import priors
from mixpyro.cli.fit import _model
from mixpyro.cli.parser import build_parser
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters

X = two_clusters()[0].round(4)
FIT = "fit table.csv -k 2 --covariance VVV"


def reference(x=X, **options):
    return quiet_fit(x, FAMILIES["gaussian"](k=2), **options)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_json_is_the_librarys_answer(run):
    X.assign(site="north").to_csv("table.csv")
    status, out, err = run(f"{FIT} --json")
    found, expected = strict_json(out), reference()
    assert status == 0 and "'site' (text)" in err and "'row' (row numbers)" in err
    assert (found["n_rows"], found["columns"]) == (ROWS, ["across", "up"])
    assert (found["k"], found["structure"]) == (2, "VVV")
    for name in ("weights", "means", "covariances"):
        assert found[name] == getattr(expected, name).tolist()


@pytest.mark.parametrize(("flag", "df"), [("", None), ("--df 3", 3)])
def test_student_with_learned_or_given_degrees_of_freedom(run, flag, df):
    X.to_csv("table.csv", index=False)
    status, out, _ = run(f"{FIT} --model student {flag} --json")
    found, expected = strict_json(out), quiet_fit(X, FAMILIES["student"](k=2, df=df))
    assert (status, found["model"], found["method"]) == (0, "student", "em")
    assert (found["df"], found["means"]) == (expected.df.tolist(), expected.means.tolist())


def test_columns_are_standardised_unless_that_is_turned_off(run):
    (X * [1000, 1]).to_csv("table.csv", index=False)
    command = "fit table.csv -k 2 --model shared-axes --method em --json"
    assert "--standardize" in run(f"{command} --no-standardize").err
    status, out, err = run(command)
    assert (status, err) == (0, "") and len(strict_json(out)["column_scales"]) == 2
    spherical = "fit table.csv -k 2 --covariance EII --json"
    assert "column_scales" not in strict_json(run(spherical).out)
    assert "column_scales" in strict_json(run(f"{spherical} --standardize").out)


def test_only_a_command_with_no_option_of_the_model_lets_noise_win(run):
    strays = np.random.default_rng(0).uniform(-30, 30, (10, 2))
    pd.DataFrame(np.vstack([X, strays]), columns=X.columns).to_csv("table.csv", index=False)
    status, out, _ = run("fit table.csv --report r.html --labels out.csv --save fit.nc")
    assert status == 0 and "2 components and noise" in out and "Noise won" in out
    assert "Noise won" in mixpyro.load("fit.nc").summary()
    assert strict_json(run("fit table.csv --model gaussian --json").out)["noise_weight"] == 0


def test_json_holds_the_cautions_about_the_model(run):
    (2 ** X[["across"]]).to_csv("table.csv", index=False)
    _, out, err = run("fit table.csv -k 1 --json")
    assert "clearly skewed" in strict_json(out)["cautions"][0] and "clearly skewed" in err


def test_an_option_of_another_model_is_refused(run):
    status, _, err = run("fit example:faithful --df 3")
    assert status == 2 and "--df is for --model student, not gaussian" in err


def test_text_is_the_summary(run):
    status, out, err = run("fit example:faithful -k 2 --covariance vvv")
    assert (status, err) == (0, "")
    assert out == reference(mixpyro.datasets.load("faithful")).summary() + "\n"


def test_a_candidate_without_a_score_is_null(run):
    X[:4].to_csv("table.csv", index=False)
    last = strict_json(run("fit table.csv -k 1,5 --covariance VVV --json").out)["selection"][-1]
    assert last["bic"] is None and last["status"] == "too_few_rows"


def test_standard_input(run, monkeypatch):
    data = X.to_csv(index=False, sep=";", decimal=",").encode("utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    found = strict_json(run("fit - -k 2 --covariance VVV --json").out)
    assert found["means"] == reference().means.tolist()


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("", None),
        ("--model gaussian", mixpyro.GaussianMixture()),
        ("-k 2,4-5 --noise", mixpyro.GaussianMixture(k=[2, 4, 5], noise=True)),
        ("-k 3 --prior none", mixpyro.GaussianMixture(k=3, prior=None)),
        ("--covariance eee,diag", mixpyro.GaussianMixture(covariance=["EEE", "diag"])),
        ("--prior FraleyRaftery", mixpyro.GaussianMixture(prior=priors.FraleyRaftery())),
        ("--model multi-scale --prior arnaud", mixpyro.MultiScaleMixture(prior=priors.Arnaud())),
        ("--model shared-axes --prior richardson-green", mixpyro.SharedAxesMixture()),
    ],
)
def test_options_declare_the_model(options, model):
    assert _model(build_parser().parse_args(["fit", "table.csv", *options.split()])) == model


def test_columns_weights_method_and_seed(run):
    counts = 1 + np.arange(ROWS) % 3
    X.rename(columns={"up": "up, m"}).assign(n=counts, z=X.up**2).to_csv("table.csv", index=False)
    out = run(f"{FIT} --json --weights n --method variational --seed 4 --columns", '"up, m",across')
    expected = reference(X[["up", "across"]], sample_weight=counts, method="variational", seed=4)
    assert strict_json(out.out)["means"] == expected.means.tolist()


def test_labels_return_every_row_and_column(run):
    table = X.assign(code=[f"A{at:04}" for at in range(ROWS)], cluster="mine")
    table.loc[3, "up"] = np.nan
    table.to_csv("table.csv", index=False, sep=";", decimal=",")
    status, _, err = run(f"{FIT} --drop-missing --labels out.csv")
    assert status == 0 and "Dropped 1 row with missing cells (the first is in row 5" in err
    written, expected = pd.read_csv("out.csv"), reference(X.drop(3))
    pd.testing.assert_frame_equal(written.iloc[:, :4], table)
    assert list(written)[4:] == ["cluster_2", "probability_0", "probability_1", "uncertainty"]
    assert written.iloc[3, 4:].isna().all()
    kept = written.drop(3)
    np.testing.assert_array_equal(kept["cluster_2"], expected.labels)
    np.testing.assert_allclose(kept.filter(like="prob"), expected.predict_proba(X.drop(3)))
    np.testing.assert_allclose(kept["uncertainty"], expected.uncertainty)


def test_labels_hold_no_formula(run):
    risky = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1"]
    X.assign(**{"=name": [*risky, *["é"] * (ROWS - 6)]}).to_csv("table.csv", index=False)
    run(f"{FIT} --labels out.csv")
    written = pd.read_csv("out.csv")
    assert written["'=name"][:7].tolist() == [*(f"'{cell}" for cell in risky[:5]), "'=1", "é"]
    assert written["up"].tolist() == X["up"].tolist()  # negative numbers stay numbers


def test_missing_cells_are_integrated_or_dropped(run):
    X.assign(up=X.up.mask(X.index == 3)).to_csv("table.csv", index=False)
    status, out, err = run(f"{FIT} --json")
    assert status == 0 and strict_json(out)["n_rows"] == ROWS and "Kept 1 row" in err
    status, _, err = run(f"{FIT} --method variational")
    assert status == 0 and "row 5, column 'up'" in err and "--drop-missing" in err


@pytest.mark.parametrize("header", [True, False])
def test_predict_matches_columns_by_name_or_else_by_position(run, header):
    X.to_csv("table.csv", index=False)
    run(f"{FIT} --save fit.nc")
    new = X[118:122].assign(up=[-4.0, 0.1, np.nan, 4.0])
    (new.assign(other=2.5).iloc[:, ::-1] if header else new).to_csv(
        "new.csv", index=False, header=header
    )
    expected = reference().predict_proba(new)
    printed = pd.read_csv(io.StringIO(run("predict fit.nc new.csv").out))
    np.testing.assert_allclose(printed.filter(like="probability"), expected)
    assert run("predict fit.nc new.csv --labels out.csv").out == ""
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), printed)
    found = strict_json(run("predict fit.nc new.csv --json --drop-missing").out)
    assert found["labels"] == [*expected[:2].argmax(axis=1), None, expected[3].argmax()]


def test_predict_one_row(run):
    X.to_csv("table.csv", index=False)
    run(f"{FIT} --save fit.nc")
    Path("new.csv").write_text("up,across\n4,0\n")
    assert strict_json(run("predict fit.nc new.csv --json").out)["labels"] == [
        reference().labels[-1]
    ]
    Path("new.csv").write_text("up,sideways\n4,0\n")
    assert "no column 'across'" in run("predict fit.nc new.csv").err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "required"),
        ("fit absent.csv", "Cannot read 'absent.csv'"),
        ("fit example:irs", "Did you mean 'iris'"),
        ("fit table.csv --frobnicate", "unrecognized"),
        ("fit table.csv -k two", "-k takes"),
        ("fit table.csv -k 5-2", "-k takes"),
        ("fit table.csv -k 0", "at least 1"),
        ("fit table.csv -k 2,1-99999999999", "above the limit"),
        ("fit table.csv -k 400", "too few for 400"),
        ("fit table.csv --seed -1", "seed"),
        ("fit table.csv --method gibbs", "Unknown method"),
        ("fit table.csv --covariance XYZ", "Unknown covariance"),
        ("fit table.csv --prior zhang", "'conjugate', 'fraley-raftery', 'none'"),
        ("fit table.csv --model multi-scale --noise", "--noise is for --model gaussian"),
        ("fit table.csv --covariance VEV --method reversible-jump", "Methods that can"),
        ("fit table.csv --columns up,down", "no column 'down'"),
        ("fit table.csv --weights up", "missing or negative"),
        ("fit table.csv --header top", "header"),
        ("fit table.csv --report table.csv", "would overwrite the input"),
        ("fit table.csv --save kept.csv", "would overwrite the file of --labels"),
        ("fit table.csv --save absent/fit.nc", "there is no folder"),
        ("predict table.csv table.csv", "not a saved mixpyro fit"),
    ],
)
def test_bad_input_is_one_message_and_damages_nothing(run, command, words):
    X.to_csv("table.csv", index=False)
    earlier = "up,cluster,probability_0,uncertainty\n1.5,0,1.0,0.0\n"
    Path("kept.csv").write_text(earlier)
    status, out, err = run(command and f"{command} --labels kept.csv")
    assert (status, out) == (2, "") and words in err and err.count("\n") == 1
    assert Path("kept.csv").read_text() == earlier
    assert sorted(os.listdir()) == ["kept.csv", "table.csv"]


def loaded_modules(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "mixpyro", *arguments.split()]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_loads_nothing_heavy(tmp_path):
    out, modules = loaded_modules("fit --help", tmp_path)
    assert "--drop-missing" in out and "argparse" in modules
    assert not modules & {"jax", "numpy", "pandas"}


def test_a_plain_fit_loads_only_what_it_needs(tmp_path):
    out, modules = loaded_modules("fit example:faithful -k 2 --covariance VVV", tmp_path)
    assert "2 components" in out and not any(tmp_path.iterdir())
    heavy = {"jax", "matplotlib", "xarray", "arviz", "numpyro", "scipy.stats", "sklearn", "dask"}
    assert not modules & {*heavy, "openpyxl", "jinja2", "h5py"}


@pytest.mark.slow
def test_a_compiled_method_fills_the_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("MIXPYRO_NO_CACHE")
    loaded_modules("fit example:faithful -k 2 --covariance VVV --method optimize", tmp_path)
    assert any((tmp_path / "mixpyro/programs").glob("*.program"))


def test_exclude_answers_the_warning_about_a_doubtful_column(run):
    X.assign(site=np.arange(ROWS) ** 2 % 7, n=2).to_csv("table.csv", index=False)
    assert run(f"{FIT} --json").err.count("'site' may hold class codes") == 1
    status, out, err = run(f"{FIT} --json --exclude SITE --exclude n")
    assert (status, err, strict_json(out)["columns"]) == (0, "", ["across", "up"])
    assert run(f"{FIT} --exclude site,n --weights n").status == 0
    assert "no column 'town'" in run(f"{FIT} --exclude town").err


def test_value_labels_name_the_known_classes(run):
    kinds = np.where(np.arange(ROWS) % 3, 1 + (X["up"] > 0), 9)
    labels = {"kind": {1: "low", 2: "high", 9: "not answered"}}
    pyreadstat.write_sav(X.assign(kind=kinds), "table.sav", variable_value_labels=labels)
    assert run("fit table.sav -k 2 --covariance VVV --known kind --labels out.csv").status == 0
    written = pd.read_csv("out.csv")
    assert written["kind"].tolist() == [labels["kind"][kind] for kind in kinds]
    assert written["class"].tolist() == np.where(X["up"] > 0, "high", "low").tolist()


@pytest.mark.parametrize("command", ["predict fit.nc table.csv", "sample fit.nc 3"])
def test_redirected_output_is_utf_8_in_any_locale(run, monkeypatch, command):
    x = X.rename(columns={"up": "Łódź"})
    reference(x).save("fit.nc")
    x.to_csv("table.csv", index=False)
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", file)
    assert run(command).status == 0
    assert file.buffer.getvalue().startswith("across,Łódź,".encode())

"""Known labels, groups, resampling, given means and samples on the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixpyro
from tests.cli.test_report import Page
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import same_partition

X, LABELS = two_clusters()
X = X.round(4)
FIT = "fit table.csv -k 2 --covariance VVV"


@pytest.mark.parametrize(
    ("cells", "classes", "written"),
    [
        (["none", "=<b>$x$"], ["=<b>$x$", "none"], ["none", "'=<b>$x$"]),
        (["10", "9"], [9, 10], [10, 9]),
    ],
)
def test_known_classes_go_through_every_output(run, cells, classes, written):
    kinds = np.array(cells, dtype=object)[LABELS]
    kinds[1::3], kinds[2::3], kinds[0] = "", "NA", cells[1]
    X.assign(kind=kinds).to_csv("table.csv", index=False)
    status, out, _ = run(
        f"{FIT} --known kind --labels out.csv --save fit.nc --report r.html --json"
    )
    assert status == 0 and json.loads(out)["classes"] == classes
    assert json.loads(out)["columns"] == ["across", "up"]
    expected = np.array(written)[[1, *LABELS[1:]]]
    assert (pd.read_csv("out.csv")["class"] == expected).all()
    page = Page(Path("r.html").read_text("utf-8"))
    assert "b" not in page.tags and set(map(str, classes)) <= set(page.labels(0))
    assert f"Class {classes[0]} makes up" in page.text

    predicted = pd.read_csv(io.StringIO(run("predict fit.nc table.csv").out))
    assert (predicted["class"][1:] == expected[1:]).all()
    drawn = pd.read_csv(io.StringIO(run("sample fit.nc 50 --seed 3").out))
    rows, labels = mixpyro.load("fit.nc").sample(50, 3, labels=True)
    np.testing.assert_allclose(drawn[["across", "up", "cluster"]], np.column_stack([rows, labels]))
    assert (drawn["class"] == np.array(written)[1 - labels]).all()


def test_groups_are_reported_and_label_the_rows(run):
    x = np.random.default_rng(0).uniform(size=(ROWS, 2)) * [12, 2] + [0, 40] * LABELS[:, None]
    pd.DataFrame(x, columns=["a", "b"]).to_csv("table.csv", index=False)
    status, out, _ = run(f"{FIT} -k 4 --groups auto --labels out.csv --save fit.nc --report r.html")
    assert status == 0 and "group 1: components" in out
    found = pd.read_csv("out.csv")
    assert same_partition(found["group"], LABELS) and found["cluster"].nunique() == 4
    text = Page(Path("r.html").read_text("utf-8")).text
    assert "4 components, which form 2 groups" in text and "From components to groups" in text
    assert (
        len(set(json.loads(run("predict fit.nc table.csv --groups 3 --json").out)["group_labels"]))
        == 3
    )


def test_the_bootstrap_and_its_test_are_the_librarys(run):
    X.to_csv("table.csv", index=False)
    status, out, _ = run(
        f"{FIT} --bootstrap 50 --bootstrap-test 4 --json --save fit.nc --report r.html"
    )
    found, fit = json.loads(out), quiet_fit(X, FAMILIES["gaussian"](k=2))
    expected = fit.bootstrap(50).parameter_summary()
    assert status == 0 and [row["sd"] for row in found["intervals"]] == expected["sd"].tolist()
    assert found["bootstrap_test"] == fit.bootstrap_test(replicates=4).reset_index().to_dict(
        "records"
    )
    assert mixpyro.load("fit.nc").parameter_summary().equals(expected)
    text = Page(Path("r.html").read_text("utf-8")).text
    assert "90% intervals" in text and "Bootstrap tests" in text and "How precise" in text


@pytest.mark.parametrize(("option", "prunes"), [("", True), ("--no-prune", False)])
def test_pruning_can_be_turned_off(run, option, prunes):
    X.to_csv("table.csv", index=False)
    status, out, _ = run(f"fit table.csv -k 1-3 --json {option}")
    assert status == 0 and ('"pruned"' in out) == prunes


def test_given_means_and_a_criterion(run):
    X.to_csv("table.csv", index=False)
    Path("means.csv").write_text("up,across\n-4,-1\n-4,1\n4,0\n")
    status, out, _ = run("fit table.csv --covariance VVV,EEE --means means.csv --criterion aic")
    assert status == 0 and "3 components" in out and "AIC" in out


def test_a_projection_leads_the_report_above_three_columns(run):
    assert run("fit example:iris -k 2-4 --covariance VVV --report r.html").status == 0
    page = Page(Path("r.html").read_text("utf-8"))
    assert "loading" in page.labels(0) and "number of components" in page.labels(1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--known up --columns up,across", "both --columns and --known"),
        ("--known kind", "no column 'kind'"),
        ("--known up --method reversible-jump", "does not take known labels"),
        ("--bootstrap 100 --method nuts", "for a point fit"),
        ("--bootstrap 1", "at least 2"),
        ("--criterion aic --method nuts", "for --method em or optimize"),
        ("--groups many", "a number of groups or auto"),
        ("--groups 3", "cannot make 3 groups"),
    ],
)
def test_bad_options(run, options, words):
    X.to_csv("table.csv", index=False)
    status, _, err = run(f"{FIT} {options}")
    assert status == 2 and words in err


def test_sensitivity_is_the_librarys_and_goes_into_every_output(run):
    X.to_csv("table.csv", index=False)
    command = "fit table.csv -k 1-3 --covariance VVV --sensitivity"
    status, out, _ = run(f"{command} --json --report r.html")
    rows = pd.DataFrame(json.loads(out)["sensitivity"]).set_index("prior")
    expected = mixpyro.sensitivity(X, mixpyro.GaussianMixture(range(1, 4), "VVV"), "em").table
    assert status == 0 and list(rows.index) == list(expected.index)
    np.testing.assert_allclose(rows["2"], expected[2])
    assert "shrinkage x 10" in Path("r.html").read_text("utf-8") and "scale x 4" in run(command)[1]
    status, _, errors = run(f"{FIT} --sensitivity")
    assert status == 2 and "-k must allow several" in errors

"""``predict`` reads a file as the fit's own was read, and rows are numbered as in the file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mixpyro
from tests.clusters import ROWS, quiet_fit, two_clusters

CLEAN = (two_clusters()[0] * 1000).round().set_axis(["-log10(p)", "größe"], axis=1)
HOLED = CLEAN.assign(größe=CLEAN["größe"].mask(CLEAN.index % 9 == 0))
FIT = "fit table -k 2 --covariance VVV --save fit.nc --labels labels.csv"


def two_sheets(x):
    with pd.ExcelWriter("table", engine="openpyxl") as book:
        (-x).to_excel(book, sheet_name="other", index=False)
        x.to_excel(book, sheet_name="ours", index=False)


def thousands(x):
    x.map(lambda value: f"{value:,.0f}".replace(",", ".")).to_csv("table", sep=";", index=False)


FORMS = {
    "--na=200": lambda x: x.fillna(200).to_csv("table", index=False),
    "--na=lost --delimiter :": lambda x: x.to_csv("table", sep=":", na_rep="lost", index=False),
    "--encoding mac_roman": lambda x: x.to_csv("table", encoding="mac_roman", index=False),
    "--header 2": lambda x: Path("table").write_text("1,7\n" + x.to_csv(index=False), "utf-8"),
    "--decimal ,": thousands,
    "--na=-99.9": lambda x: x.fillna(-99.9).to_csv("table", sep=";", decimal=",", index=False),
    "--seed 0": lambda x: x.to_csv("table", na_rep="--", index=False),
    "--sheet ours": two_sheets,
    "--as-is größe": lambda x: x.fillna(-999999).to_csv("table", index=False),
}


def predicted(run, name):
    status, out, err = run(f"predict fit.nc {name} --json")
    assert status == 0, err
    return np.array(json.loads(out)["probabilities"])


@pytest.mark.parametrize("options", FORMS)
def test_the_fitted_file_its_labels_and_a_plain_file_are_all_read_rightly(run, options):
    FORMS[options](HOLED)
    assert run(f"{FIT} {options}").status == 0
    expected = pd.read_csv("labels.csv").filter(like="probability")
    for name in ("table", "labels.csv"):
        np.testing.assert_allclose(predicted(run, name), expected, atol=1e-12)
    (CLEAN + 0.125).to_csv("plain.csv", index=False)
    exact = mixpyro.load("fit.nc").predict_proba(CLEAN + 0.125)
    np.testing.assert_allclose(predicted(run, "plain.csv"), exact, atol=1e-12)


def test_a_fit_in_python_remembers_how_its_table_was_read(run):
    FORMS["--na=200"](HOLED)
    fit = quiet_fit(mixpyro.read_table("table", na="200"), mixpyro.GaussianMixture(2, "VVV"))
    fit.save("fit.nc")
    np.testing.assert_allclose(predicted(run, "table"), fit.predict_proba(HOLED), atol=1e-12)


def test_a_code_among_new_rows_is_refused_however_few_they_are(run):
    (CLEAN / 1000).to_csv("table", index=False)
    run(FIT)
    Path("new.csv").write_text("-log10(p),größe\n0.5,-999\n", "utf-8")
    status, _, err = run("predict fit.nc new.csv")
    assert status == 2 and "--na=-999" in err
    assert [
        run("predict fit.nc new.csv", *more).status
        for more in (["--na=-999"], ["--as-is", "größe"])
    ] == [0, 0]


def test_empty_rows_are_not_fitted_and_are_numbered_as_in_the_file(run):
    CLEAN.reindex([0, 1, -1, *range(2, ROWS)]).assign(site="a").to_csv("table", index=False)
    status, out, err = run(f"{FIT} --json")
    assert status == 0 and json.loads(out)["n_rows"] == ROWS
    assert "1 row with no values, first row 4" in err and "counting from 0" not in out + err
    assert pd.read_csv("labels.csv")["cluster"].isna().tolist()[:4] == [False, False, True, False]
    whole = mixpyro.load("fit.nc", pd.read_csv("table"))
    assert f"Fitted to {ROWS} rows" in whole.summary() and len(whole.uncertainty) == ROWS


def test_rows_are_saved_only_on_request_and_groups_need_none(run):
    CLEAN.to_csv("table", index=False)
    run(FIT)
    assert not mixpyro.load("fit.nc").record.table.has_rows
    assert set(json.loads(run("predict fit.nc table --groups 1 --json").out)["group_labels"]) == {0}
    run(f"{FIT} --save-rows")
    np.testing.assert_array_equal(mixpyro.load("fit.nc").impute(), CLEAN)
    assert "--save" in run("fit table --save-rows").err


def test_labelled_codes_and_dropped_rows_are_treated_as_in_the_fit(run):
    x = HOLED.set_axis(["a", "b"], axis=1).fillna(8)
    pyreadstat.write_sav(x, "table", variable_value_labels={"b": {8: "Don't know"}})
    assert run(f"{FIT} --model student --drop-missing").status == 0
    expected = pd.read_csv("labels.csv")
    for name in ("table", "labels.csv"):
        assert run(f"predict fit.nc {name} --labels again.csv").status == 0
        found = pd.read_csv("again.csv").filter(like="cluster").iloc[:, -1]
        np.testing.assert_array_equal(found, expected["cluster"])


def test_a_guess_at_the_decimal_mark_is_not_remembered_and_a_unit_is(run):
    (CLEAN / 100).map(lambda value: f"{value} mm".replace(".", ",")).to_csv(
        "table", sep=";", index=False
    )
    assert run(FIT).status == 0
    for cells, words in (("10.125;20.250", "--decimal"), ("1,5 cm;2,5 cm", "the fit's was in mm")):
        Path("new.csv").write_text(f"{';'.join(CLEAN)}\n{cells}\n", "utf-8")
        assert words in run("predict fit.nc new.csv").err

"""Latent classes and covariates on the command line."""

import base64
import csv
import io
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import mixpyro
from tests.surveys import MIXED, survey

ITEMS = survey(holes=0.03).x
PEOPLE = survey(MIXED)
TABLE = PEOPLE.x.join(PEOPLE.covariates)
KINDS = "--kinds income=lognormal,visits=count,wind=degrees --covariance VVV"
LATENT = "--model latent-class"


def answer(run, frame, options, *more):
    frame.to_csv("table.csv", index=False)
    out = run(f"fit table.csv --json {options}", *more)
    assert out.status == 0, out.err
    return json.loads(out.out, parse_constant=pytest.fail), out.err


def predicted(run, frame, options="", **saving):
    frame.to_csv("new.csv", index=False, **saving)
    return probabilities(run(f"predict fit.nc new.csv --json {options}"))


def probabilities(out):
    assert out.status == 0, out.err
    return json.loads(out.out)["probabilities"]


def refusal(out):
    assert out.status == 2 and not out.out
    return out.err


def test_the_answer_is_pythons(run):
    found, _ = answer(run, ITEMS, f"{LATENT} -k 1-4 --labels out.csv")
    fit = mixpyro.fit(ITEMS, mixpyro.LatentClassMixture(range(1, 5)), seed=0)
    assert (found["model"], found["k"], fit.k) == ("latent-class", 3, 3)
    assert found["log_likelihood"] == pytest.approx(fit.log_likelihood)
    assert [*map(tuple, found["categories"])] == fit.item_probabilities.columns.tolist()
    np.testing.assert_allclose(found["probabilities"], fit.item_probabilities)
    written = pd.read_csv("out.csv")
    pd.testing.assert_frame_equal(written[ITEMS.columns], ITEMS, check_dtype=False)
    np.testing.assert_array_equal(written["cluster"], fit.predict(ITEMS))


def test_kinds_and_covariates_are_pythons_in_fit_and_predict(run):
    found, _ = answer(run, TABLE, f"-k 3 {KINDS} --covariates Age,sex --save fit.nc")
    model = mixpyro.LatentClassMixture(3, kinds=PEOPLE.kinds, covariance="VVV")
    fit = mixpyro.fit(PEOPLE.x, model, covariates=PEOPLE.covariates, seed=0)
    assert found["kinds"] == fit.kinds and found["columns"] == MIXED
    pd.testing.assert_frame_equal(
        pd.DataFrame(found["coefficients"]), fit.coefficients.reset_index(drop=True), atol=1e-6
    )
    expected = fit.predict_proba(PEOPLE.x, covariates=PEOPLE.covariates)
    reordered = TABLE.iloc[:, ::-1]
    np.testing.assert_allclose(predicted(run, reordered, sep=";", decimal=","), expected, atol=1e-6)
    np.testing.assert_allclose(predicted(run, TABLE[:1]), expected[:1], atol=1e-6)

    for rows, message in [
        (TABLE.drop(columns="age"), "no column 'age'"),
        (TABLE[:2].assign(sex=["m", "x"]), "Row 3 of column 'sex' holds 'x'"),
        (TABLE[:2].assign(age=None), "missing covariate (the first is in row 2"),
        (TABLE[:2].assign(visits=[1, 2.5]), "holds 2.5 in row 3, but a count"),
    ]:
        rows.to_csv("new.csv", index=False)
        assert message in refusal(run("predict fit.nc new.csv"))


def test_the_default_leaves_categories_out_and_names_the_way_on(run):
    found, notes = answer(run, TABLE[["q0", "colour", "score"]], "")
    assert found["columns"] == ["score"] and found["model"] != "latent-class"
    assert "'q0' and 'colour' (text)" in notes and LATENT in notes
    assert LATENT in refusal(run("fit table.csv --columns q0,score"))
    assert LATENT in refusal(run("fit table.csv --exclude score"))


def test_free_text_and_ids_are_left_out_or_refused_by_name(run):
    frame = ITEMS.assign(id=range(300), remark=[f"I said {at} things" for at in range(300)])
    found, notes = answer(run, frame, f"{LATENT} -k 2")
    assert found["columns"] == [*ITEMS] and "'remark' (IDs or free text)" in notes
    for options in ("--columns q0,q1,remark", "--covariates remark"):
        assert "'remark' has 300 distinct" in refusal(run(f"fit table.csv {LATENT} {options}"))


def test_one_kind_is_for_the_numbers_that_no_other_names(run):
    frame = TABLE[["q0", "score", "visits"]].assign(stars=1 + TABLE["visits"] * 7 % 5)
    found, _ = answer(run, frame, "-k 2 --kinds categorical,score=normal,visits=count")
    assert [*found["kinds"].values()] == ["categorical", "normal", "count", "categorical"]
    assert ["stars", 5] in found["categories"]
    found, _ = answer(run, frame, "-k 2 --kinds count --columns q0,visits")
    assert found["kinds"] == {"q0": "categorical", "visits": "count"}


def test_the_kind_of_a_covariate_does_not_choose_the_model(run):
    frame = TABLE[["q0", "score"]].assign(ward=np.resize([1, 2, 5], 300))
    found, _ = answer(run, frame, "-k 2 --covariates ward --kinds ward=categorical --save fit.nc")
    assert (found["model"], found["columns"]) == ("gaussian", ["score"])
    assert [*found["coefficients"]] == ["intercept", "ward=2", "ward=5"]
    assert len(predicted(run, frame[1:2])) == 1


def test_a_covariate_that_is_named_like_codes_gets_a_note(run):
    frame = TABLE[["score", "age"]].assign(region=np.resize([1, 2, 5], 300))
    _, notes = answer(run, frame, "-k 2 --covariates age,region")
    assert "--kinds region=categorical" in notes and "'age'" not in notes
    assert not answer(run, frame, "-k 2 --covariates age,region --kinds region=normal")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kinds visits=cont", "Did you mean 'count'?"),
        ("--kinds count,normal", "one for the rest"),
        ("--kinds nope=count", "no column 'nope'"),
        ("--kinds visits=count --exclude visits", "'visits', which is not among the fitted"),
        ("--kinds score=count", "in row 2, but a count"),
        ("--kinds visits=count --model student", "--kinds is for --model latent-class"),
        ("--kinds age=count --covariates age", "only be normal or categorical"),
        ("--covariates age --columns age,score", "both --columns and --covariates"),
    ],
)
def test_bad_options(run, options, message):
    TABLE.to_csv("table.csv", index=False)
    assert message in refusal(run(f"fit table.csv {options}"))


def test_an_unseen_category_is_named_with_its_row(run):
    answer(run, ITEMS, f"{LATENT} -k 3 --save fit.nc")
    blank = predicted(run, ITEMS[:3].assign(colour=["red", None, "blue"]))
    new = ITEMS[:3].assign(colour=["red", "pink", "blue"])
    assert predicted(run, new, "--na pink") == blank
    message = refusal(run("predict fit.nc new.csv"))
    assert "Row 3 of column 'colour' holds 'pink'" in message and "'green' and 'red'" in message
    assert predicted(run, new.assign(colour=["RED ", "NA", "Blue"])) == blank


def test_a_few_new_rows_are_read_as_the_fit_read_its_own(run):
    frame = ITEMS.assign(
        kids=np.resize(["0", "1", "2", "3+"], 300),
        zone=np.resize(["EU", "NA", "AS"], 300),
        room=np.resize(["01", "02", "hall", "attic", "None"], 300),
        paid=np.resize(["TRUE", "FALSE"], 300),
    )
    answer(run, frame, "-k 2 --kinds room=categorical --as-is zone --save fit.nc --labels out.csv")
    expected = pd.read_csv("out.csv").filter(like="probability")
    for row in range(5):
        np.testing.assert_allclose(predicted(run, frame[row : row + 1]), expected[row : row + 1])
    np.testing.assert_allclose(probabilities(run("predict fit.nc out.csv --json")), expected)


def test_a_fit_from_python_predicts_a_spreadsheets_flags(run):
    flags = ITEMS.dropna().drop(columns="colour") == "yes"
    fit = mixpyro.fit(flags, mixpyro.LatentClassMixture(2), seed=0)
    fit.save("fit.nc")
    typed = flags.map(lambda flag: str(flag).upper())
    np.testing.assert_allclose(predicted(run, typed), fit.predict_proba(flags))


def test_saved_forms_give_the_same_answer(run):
    clean, _ = answer(run, ITEMS, f"{LATENT} -k 3")
    ITEMS.to_excel("table.xlsx", index=False)
    (ITEMS + " ").to_csv("excel.csv", sep=";", encoding="utf-8-sig", na_rep="N/A")
    for name in ("table.xlsx", "excel.csv"):
        assert json.loads(run(f"fit {name} {LATENT} -k 3 --json").out) == clean


def test_labelled_codes_in_fit_labels_and_predict(run):
    words = {1: "Never", 2: "Rarely", 3: "Often", 9: "Refused"}
    codes = ITEMS[["q0", "q1", "q3"]].map({"yes": 3.0, "no": 1.0}.get).fillna(9.0).astype(float)
    codes.loc[::7, "q0"] = 2.0
    labels = dict.fromkeys(codes, words)
    pytest.importorskip("pyreadstat").write_sav(codes, "t.sav", variable_value_labels=labels)
    out = run("fit t.sav -k 2 --kinds categorical --json --save fit.nc --labels out.csv")
    assert json.loads(out.out)["categories"][:3] == [["q0", words[code]] for code in (1, 2, 3)]
    assert "Read 9 ('Refused') in 'q0' as missing" in out.err
    expected = pd.read_csv("out.csv").filter(like="probability")
    for name in ("t.sav", "out.csv"):
        np.testing.assert_allclose(probabilities(run(f"predict fit.nc {name} --json")), expected)

    fit = mixpyro.fit(codes.mask(codes == 9), mixpyro.LatentClassMixture(2, "categorical"), seed=0)
    fit.save("codes.nc")
    found = probabilities(run("predict codes.nc t.sav --json"))
    np.testing.assert_allclose(found, fit.predict_proba(codes.mask(codes == 9)))


def test_rows_without_a_covariate_are_left_out_and_no_others(run):
    frame = TABLE[["q0", "q3", "colour", "age"]].assign(age=TABLE["age"].mask(TABLE.index == 4))
    frame.loc[7, "colour"] = None
    found, notes = answer(run, frame, f"{LATENT} -k 2 --covariates age --labels out.csv")
    assert (found["n_rows"], found["n_dropped"]) == (299, 1)
    assert np.flatnonzero(pd.read_csv("out.csv")["cluster"].isna()).tolist() == [4]
    assert "row 6, column 'age'" in notes


def test_bootstrap_saved_rows_and_sample(run):
    options = f"-k 3 {KINDS} --covariates age,sex --bootstrap 4 --save fit.nc --save-rows"
    found, _ = answer(run, TABLE, options)
    assert {"sex=m", "age"} <= {row["column"] for row in found["intervals"]}
    assert mixpyro.load("fit.nc").classification_table()["rows"].sum() == 300
    drawn = pd.read_csv(io.StringIO(run("sample fit.nc 200").out))
    assert drawn.columns.tolist() == [*MIXED, "cluster"] and drawn["visits"].dtype == int
    assert {*drawn["colour"]} == {"blue", "green", "red"} and drawn["wind"].between(0, 360).all()


def test_means_to_start_from_may_hold_categories(run):
    Path("means.csv").write_text("q0,score\nyes,0\nyes,20\nno,40\n")
    found, _ = answer(run, TABLE[["q0", "score"]], f"{LATENT} -k 3 --means means.csv")
    assert sorted(row[1] for row in found["means"]) == pytest.approx([0, 20, 40], abs=6)


def test_users_text_stays_text(run):
    words = {"red": "=cmd()", "green": "<b>x</b>", "blue": "$a$"}
    frame = TABLE[["q0", "q3", "colour", "score", "sex"]].replace(
        {"colour": words, "sex": {"f": "+f", "m": r"@<i>$\m$"}}
    )
    frame = frame.rename(columns={"q0": "=q0", "q3": r"<u>$\q$"})
    outputs = "--labels out.csv --report out.html --save fit.nc --bootstrap 3"
    found, _ = answer(run, frame, f"{LATENT} -k 3 --covariates sex {outputs}")
    assert ["colour", "=cmd()"] in found["categories"]

    written = Path("out.csv").read_text()
    for text in (written, run("predict fit.nc table.csv").out, run("sample fit.nc 50").out):
        cells = {cell for row in csv.reader(io.StringIO(text)) for cell in row}
        assert {"'=cmd()", "'=q0", "<b>x</b>"} <= cells
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    again = [probabilities(run(f"predict fit.nc {name}.csv --json")) for name in ("out", "table")]
    assert again[0] == again[1]

    page = BeautifulSoup(Path("out.html").read_text("utf-8"), "html.parser")
    assert not page.select("b, i, u, script")
    assert all(word in page.get_text() for word in (*words.values(), r"sex=@<i>$\m$"))
    pictures = [base64.b64decode(re.sub(".*,", "", one["src"])) for one in page.select("img")]
    drawn = [text for svg in pictures for text in ElementTree.fromstring(svg).itertext()]
    for word in (*words.values(), r"<u>$\q$"):
        assert any(word in text for text in drawn), word

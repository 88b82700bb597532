"""Categories in files, as people save their surveys."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from mixpyro import DataWarning, InputError, read_table
from tests.surveys import survey

PLAIN = survey(["q0", "q1", "q3", "colour"], n=60, holes=0.05).x
ANSWERS = PLAIN.replace({"q1": {"yes": "Strongly agree", "no": "Café, or not"}})
CSV = ANSWERS.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
YES_NO = {"yes": 1.0, "no": 2.0}


def read(source, **options):
    """Return the frame, and the notes on it."""
    if isinstance(source, str | bytes):
        source = io.BytesIO(source.encode() if isinstance(source, str) else source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        frame = read_table(source, **{"categories": True} | options)
    return frame, " ".join(str(one.message) for one in caught)


def beside(*cells):
    """The survey with a first column `a`, which cycles through these cells."""
    frame = ANSWERS.copy()
    frame.insert(0, "a", np.resize(np.array(cells, object), len(frame)))
    return frame.to_csv(index=False)


def assert_same(frame, expected=ANSWERS):
    assert frame.columns.tolist() == expected.columns.tolist()
    assert (frame.dtypes == "category").all()
    assert frame.astype(object).fillna("").equals(expected.astype(object).fillna(""))


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return file.getvalue()


SAVED = {
    "clean": CSV,
    "semicolons": ANSWERS.to_csv(index=False, sep=";"),
    "tabs": ANSWERS.to_csv(index=False, sep="\t"),
    "spaces": ANSWERS.to_csv(index=False, sep=" ", na_rep="NA"),
    "byte-order mark": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "padded": CSV.replace("yes,", "yes ,").replace(",red", ", red  "),
    "R's missing cells": ANSWERS.to_csv(index=False, na_rep="NA"),
    "no-break space": CSV.replace("Strongly agree", "Strongly\xa0agree", 1),
    "decomposed accent": CSV.replace("é", "e\u0301", 1),
    "workbook": workbook(Data=ANSWERS),
}
NOTED = {
    "title and source": (f"Survey of 2024\n\n{CSV}\nSource: our own\n", "'Source: our own'"),
    "total": (f"{CSV}Total,60,60,60\n", "row 62"),
    "group names": (f"Health,,Taste\n{CSV}", "row 1"),
    "questions": (f"{HEADER}\nDo you smoke?,Agreed?,Do you run?,Which?\n{BODY}", "row 2"),
    "index": (ANSWERS.to_csv(), "'row' (row numbers)"),
    "row names": (ANSWERS.rename(index="R{}".format).to_csv(), "'row' (IDs or free text)"),
    "title and index": (f"Survey of 2024\n{ANSWERS.to_csv()}", "'row' (row numbers)"),
    "capitals": (CSV.replace("green", "GREEN", 1), "Read 'GREEN' in 'colour' as 'green'"),
    "full stop": (CSV.replace("green", "green.", 1), "Read 'green.' in 'colour' as 'green'"),
    "a sheet of notes": (
        workbook(About=pd.DataFrame({"Notes": ["Wave", 2024]}), Data=ANSWERS),
        "sheet 'Data'",
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_survey_reads_the_same_however_it_is_saved(form):
    frame, notes = read(SAVED[form])
    assert_same(frame)
    assert not notes


@pytest.mark.parametrize("form", NOTED)
def test_and_whatever_was_skipped_or_guessed_is_named(form):
    frame, notes = read(NOTED[form][0])
    assert_same(frame)
    assert NOTED[form][1] in notes


def test_a_row_of_answers_is_no_header():
    frame, notes = read(BODY)
    assert_same(frame, ANSWERS.set_axis(["x1", "x2", "x3", "x4"], axis=1))
    assert "no header" in notes


def test_questions_below_the_names_beside_numbers():
    text = ANSWERS.assign(age=20 + np.arange(60) * 7 % 41).to_csv(index=False).split("\n", 1)
    frame, _ = read(f"{text[0]}\nSmoke?,Agreed?,Run?,Which?,How old?\n{text[1]}")
    assert_same(frame.drop(columns="age"))
    assert frame["age"][:2].tolist() == [20, 27]


@pytest.mark.parametrize(
    "cells", [("tea;milk", "tea", "a;b;c"), ("1;2", "1;3;4", "2"), ("a|b", "c")]
)
def test_marks_inside_answers_are_no_delimiter(cells):
    frame, _ = read(beside(*cells))
    assert frame["a"][: len(cells)].tolist() == [*cells]
    assert_same(frame.drop(columns="a"))


def test_one_column_of_phrases():
    frame, _ = read("answer\n" + "strongly agree\ndo not agree\n" * 10)
    assert frame["answer"].tolist() == ["strongly agree", "do not agree"] * 10


@pytest.mark.parametrize(
    ("cells", "levels", "note"),
    [
        (
            ("None", "Mild", "Severe"),
            ["Mild", "None", "Severe"],
            "Took 'None' in 'a' for an answer",
        ),
        (("no", "yes", "NA", "n/a"), ["no", "yes"], ""),
        (("EU", "NA", "AS"), ["AS", "EU"], "Read 'NA' in 'a' as missing"),
        (("TRUE", "FALSE", "NA"), [False, True], ""),
        (("AA", "Aa", "aa"), ["AA", "Aa", "aa"], ""),
        (("+", "-"), ["+", "-"], "Took '-'"),
        (("0", "1", "2", "3+"), ["0", "1", "2", "3+"], ""),
        (("1 - bad", "2", "3", "4 or more"), ["1 - bad", "2", "3", "4 or more"], ""),
        (("1 year", "2 years"), ["1 year", "2 years"], ""),
        (("18-24", "25-64", "65+"), ["18-24", "25-64", "65+"], ""),
    ],
)
def test_answers(cells, levels, note):
    frame, notes = read(beside(*cells))
    assert frame["a"].cat.categories.tolist() == levels
    assert note in notes and bool(note) == bool(notes)


def test_options_settle_the_doubtful_answers():
    assert read(beside("EU", "NA", "eu"), as_is="a")[0]["a"][:3].tolist() == ["EU", "NA", "eu"]
    frame, notes = read(beside("None", "Mild", "Severe"), na="a=none")
    assert frame["a"].isna().sum() == 20 and not notes


def test_a_word_among_numbers_is_a_category_only_if_declared():
    text = beside("1", "2", "3", "lost")
    with pytest.raises(InputError, match=r"Row 5 of column 'a' holds 'lost'.*categories=\['a'\]"):
        read(text)
    assert read(text, categories=["a"])[0]["a"].cat.categories.tolist() == ["1", "2", "3", "lost"]
    assert read(beside(3, 1), categories="a")[0]["a"].cat.categories.tolist() == [1, 3]
    assert read(beside(3, 1))[0]["a"].dtype == float


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (CSV + CSV, "Row 62 repeats the header"),
        (beside("yes", "no", "#DIV/0!"), "Row 4 of column 'a' holds '#DIV/0!'"),
        (workbook(A=ANSWERS, B=ANSWERS), "'A' and 'B' each hold a table"),
    ],
    ids=["joined files", "spreadsheet error", "two sheets"],
)
def test_an_ambiguous_file_is_refused_by_its_cause(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ([f"R{at}" for at in range(60)], "IDs or free text"),
        (["Too long", "Fine", "Why ask?"] + [""] * 57, "IDs or free text"),
        (["same"], "constant"),
        (["x", ""], "one answer and blanks"),
        (["2024-01-05", "2024-02-05"], "dates"),
    ],
)
def test_columns_that_tell_no_classes_apart_are_left_out(cells, reason):
    frame, notes = read(beside(*cells))
    assert_same(frame)
    assert f"'a' ({reason})" in notes


def test_by_default_categories_are_left_out():
    frame, notes = read(beside(1.5, 2.5, 4), categories=False)
    assert frame.columns.tolist() == ["a"] and "categories=True takes categories too" in notes
    with pytest.raises(InputError, match="To fit categories, give categories=True"):
        read(CSV, categories=False)


def test_flags_are_the_same_in_every_format():
    flags = (PLAIN[["q0", "q1"]] == "yes").astype(bool)
    text = flags.to_csv(index=False).replace("True", "TRUE").replace("False", "FALSE")
    for source in (text, workbook(Data=flags), flags.to_parquet()):
        assert_same(read(source)[0], flags)


def test_a_declared_order_is_kept():
    orders = {"size": ["small", "NA", "large"], "dose": [3, 1, 2]}
    stored = pd.DataFrame({n: pd.Categorical(own * 5, own) for n, own in orders.items()})
    frame, _ = read(stored.to_parquet())
    assert frame["size"].cat.categories.tolist() == orders["size"]
    assert frame["dose"].tolist() == orders["dose"] * 5


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labelled_codes(tmp_path, suffix):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{suffix}")
    colours = {"red": 1.0, "green": 2.0, "blue": 3.0}
    codes = {"q0": YES_NO, "q1": YES_NO, "q3": YES_NO, "colour": colours}
    stored = pd.DataFrame({name: PLAIN[name].map(own).fillna(9.0) for name, own in codes.items()})
    labels = {n: {int(c): w for w, c in own.items()} | {9: "Refused"} for n, own in codes.items()}
    labels["mood"] = {1: "Never", 2: "Rarely", 3: "Often", 4: "Always"}
    stored["mood"] = np.resize([1.0, 3.0, 2.0, 4.0, 2.0], 60)
    write(stored, path := tmp_path / f"survey.{suffix}", variable_value_labels=labels)

    frame, notes = read(path)
    assert_same(frame.drop(columns="mood"), PLAIN)
    assert frame["colour"].cat.categories.tolist() == [*colours]
    assert frame["mood"].dtype == float and "Read 9 ('Refused') in 'colour' as missing" in notes

    frame, _ = read(path, categories="mood", na="colour=3")
    assert frame["mood"].cat.categories.tolist() == [*labels["mood"].values()]
    assert frame["colour"].cat.categories.tolist() == ["red", "green"]

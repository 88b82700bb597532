"""Files that other programs wrote, each holding the table of `saved/write.R`."""

import contextlib
import io
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import parquet

import mixpyro
from mixpyro import DataWarning, InputError
from tests.data.files.forms import CLEAN, VALUES, text, workbook, written
from tests.data.files.test_read_table import read, read_quietly

pytestmark = pytest.mark.filterwarnings("error")

SAVED = Path(__file__).parent / "saved"
WHOLE = CLEAN.assign(age=[31, 45, 28, np.nan, 52, 19, 60, 37], mood=[1.0, 3, 2, 2, 3, 1, 1, 3])
NAMED = {
    "table.sav": "SPSS",
    "table.zsav": "SPSS",
    "table.dta": "Stata",
    "old.dta": "Stata",
    "table.xpt": "SAS",
    "table.sas7bdat": "SAS",
    "table.rds": "R data",
    "ascii.rds": "R data",
    "haven.rds": "R data",
    "table.RData": "R data",
    "table.xls": ".xls",
    "table.ods": "ods",
}
ARFF = r"""% A title, with a comma
@RELATION 'birds'
@attribute 'wing length' REAL % in mm
@attribute mass numeric
@attribute name string
@attribute seen date "yyyy-MM-dd"
@attribute plot{7,8}
@data
1.250, 7, 'Łódź, it\'s', "2024-01-31", 7
% a comment
?,2.5e1,'50% off',2024-02-01,8 % another
{0 3.125, 2 x, 3 2024-02-02}
"""


def saved(name):
    return (SAVED / name).read_bytes()


def spss(tmp_path, columns, labels, **declared):
    path = tmp_path / "survey.sav"
    pyreadstat.write_sav(CLEAN.assign(**columns), path, variable_value_labels=labels, **declared)
    return path


@pytest.mark.parametrize("name", NAMED)
def test_missing_codes_are_missing_and_classes_and_dates_are_left_out(name):
    with pytest.warns(DataWarning, match=r"'seen'( and 'at')? \(dates\)"):
        assert_frame_equal(read(saved(name)), WHOLE, rtol=1e-14)


@pytest.mark.parametrize("name", NAMED)
def test_without_the_extra_the_format_is_named(name, monkeypatch):
    for module in ("pyreadstat", "rdata", "python_calamine"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"{NAMED[name]}.* mixpyro\[formats\]"):
        read(saved(name))


@pytest.mark.parametrize("name", sorted(NAMED.keys() - {"table.xpt"}))
def test_a_file_that_is_cut_off_is_refused(name):
    content = saved(name)
    with pytest.raises(InputError, match="cannot be read as"):
        read(content[: len(content) * 3 // 4])


def test_a_transport_file_that_is_cut_off_is_refused():
    with pytest.raises(InputError, match="cut off"):
        read(saved("table.xpt")[:-100])


def test_a_portable_spss_file(tmp_path):
    pyreadstat.write_por(CLEAN, tmp_path / "table.por")
    assert_frame_equal(mixpyro.read_table(tmp_path / "table.por"), CLEAN.rename(columns=str.upper))


@pytest.mark.parametrize("name", ["table.sav", "table.dta", "haven.rds", "table.rds"])
def test_categories_can_be_asked_for_by_name(name):
    assert read(saved(name), columns="bird")["bird"].tolist() == [1, 2, 3, 3, 1, 2, 2, 1]


def test_r_matrices_vectors_and_workspaces():
    assert_frame_equal(read(saved("matrix.rds")), CLEAN)
    assert read(saved("vector.rds"))["x1"].equals(CLEAN["length"])
    nested = CLEAN.add_prefix("scaled.")
    nested.insert(0, "count", [5, 2, 9, np.nan, 4, 4, 12, 1])
    assert_frame_equal(read(saved("nested.rds")), nested)
    with pytest.raises(InputError, match=r"'d' and 'r' each hold data.*--sheet"):
        read(saved("several.RData"))
    assert_frame_equal(read(saved("several.RData"), sheet="numbers"), CLEAN)
    with pytest.raises(InputError, match="no data frame"):
        read(saved("call.rds"))
    with pytest.raises(InputError, match=r"holds something .*RAW"):
        read(saved("raw.rds"))


def test_a_label_that_means_no_answer_is_missing_and_another_is_refused(tmp_path):
    ages = {"age": [31, 98, 28, 99, 52, 19, 60, 777]}
    path = spss(tmp_path, ages, {"age": {98: "Don't know", 99: "REFUSED", 777: "keine Angabe"}})
    with pytest.raises(InputError, match=r"777 as 'keine Angabe'.*--na=777"):
        mixpyro.read_table(path)
    with pytest.warns(DataWarning, match="98 .* 99 .* as missing"):
        assert mixpyro.read_table(path, na="777")["age"].dropna().tolist() == [31, 28, 52, 19, 60]


@pytest.mark.parametrize(
    ("code", "label", "is_refused"),
    [
        (996, "Not in universe", True),
        (-2, "Legitimate skip", True),
        (9000, "Filter", True),
        (0, "None", False),
        (0, "Non-smoker", False),
        (2500, "Warm", False),
        (2000, "2000 or more", False),
        (1500, "Full time", False),
    ],
)
def test_a_labelled_value_among_plain_numbers(tmp_path, code, label, is_refused):
    hours = [310, 1200, 280, 1700, 520, 1900, 600, code]
    path = spss(tmp_path, {"hours": hours}, {"hours": {code: label}})
    with pytest.raises(InputError, match=label) if is_refused else contextlib.nullcontext():
        assert mixpyro.read_table(path)["hours"].tolist() == hours
    assert mixpyro.read_table(path, as_is="hours")["hours"].tolist() == hours


def test_ratings_stay_although_they_have_labels(tmp_path):
    steps = [1, 3, 2, 2, 3, 1, 1, 3]
    labels = {"ends": {1: "not at all", 3: "very"}, "ranked": {1: "a", 2: "b", 3: "c"}}
    path = spss(
        tmp_path, dict.fromkeys(labels, steps), labels, variable_measure={"ranked": "ordinal"}
    )
    assert list(mixpyro.read_table(path)) == [*CLEAN, *labels]


SCALE = dict(enumerate(["Strongly agree", "Agree", "Not sure", "Disagree", "Strongly disagree"], 1))


@pytest.mark.parametrize(
    ("labels", "expected", "words"),
    [
        (SCALE | {8: "Can't choose"}, [1, 2, 3, 4, 5, np.nan], "8 .* as missing"),
        (SCALE | {0: "Declined a lot"}, [1, 2, 3, 4, 5, 0], None),
        ({0: "None", 1: "One", 2: "Two or more"}, [0, 1, 2], None),
        ({0: "10", 1: "20", 2: "50"}, [10, 20, 50], "labels of 'q', which are numbers"),
        ({0: "0", 1: "1", 2: "2"}, [0, 1, 2], None),
        (dict(enumerate(sorted(SCALE.values()))), None, r"'q' \(categories\)"),
        ({1: "Junior high school", 2: "High school", 3: "Trade"}, None, r"'q' \(categories\)"),
    ],
)
def test_a_column_whose_every_value_has_a_label(tmp_path, labels, expected, words):
    order = [2, 0, 5, 1, 4, 4, 3, 0]
    path = spss(tmp_path, {"q": np.take(list(labels), order, mode="wrap")}, {"q": labels})
    with pytest.warns(DataWarning, match=words) if words else contextlib.nullcontext():
        frame = mixpyro.read_table(path)
    if expected is None:
        assert "q" not in frame
    else:
        np.testing.assert_array_equal(frame["q"], np.take(expected, order, mode="wrap"))


@pytest.mark.parametrize(
    ("ending", "shown"),
    [("dta", "%tm"), ("dta", "%tdnn/dd/CCYY"), ("sav", "MOYR8"), ("xport", "MONYY7.")],
)
def test_a_column_that_is_shown_as_dates_is_left_out(tmp_path, ending, shown):
    frame, path = CLEAN.assign(v=[743.0, 722, 700, 731] * 2), tmp_path / "table"
    getattr(pyreadstat, f"write_{ending}")(frame, path, variable_format={"v": shown})
    with pytest.warns(DataWarning, match=r"'v' \(dates\)"):
        assert list(mixpyro.read_table(path)) == list(CLEAN)


def test_a_label_off_a_ratings_scale_is_refused(tmp_path):
    path = spss(tmp_path, {"q": [3, 1, 8, 2, 5, 5, 4, 1]}, {"q": SCALE | {8: "weiß nicht"}})
    with pytest.raises(InputError, match="labels 8 as 'weiß nicht'"):
        mixpyro.read_table(path)


def test_r_columns_of_one_name_are_kept_and_what_cannot_be_read_spoils_nothing():
    with pytest.warns(DataWarning, match="'z' .not numbers., 'never' .dates"):
        frame = read(saved("awkward.RData"))
    assert_frame_equal(frame, CLEAN.join(2 * CLEAN.add_suffix("_2")))


def test_parquet_text_in_arrows_newer_layout():
    table = pa.table(CLEAN).append_column("s", pa.array(["a", "b"] * 4, pa.string_view()))
    assert_frame_equal(read_quietly(written(lambda file: parquet.write_table(table, file))), CLEAN)


def test_arff():
    left_out = "'name' (text), 'seen' (dates), 'plot' (categories)"
    with pytest.warns(DataWarning, match=re.escape(left_out)):
        frame = read(ARFF)
    expected = pd.DataFrame({"wing length": [1.25, np.nan, 3.125], "mass": [7, 25, 0.0]})
    assert_frame_equal(frame, expected)
    assert read(ARFF.replace("\n", "\r\n"), columns="plot")["plot"].tolist() == [7, 8, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ARFF + "1,2\n", "Row 13 .* 2 values"),
        (ARFF + "1,2,x,2024-02-03,7,{5}\n", "row weight"),
        (ARFF + "{0 1.5}, {2}\n", "row weight"),
        (ARFF + ",\n", "Row 13 .* 0 values"),
        (ARFF.replace("2.5e1", "oops"), "Row 11 of column 'mass'"),
        (ARFF.partition("@data")[0], "no @data"),
    ],
    ids=["short", "weighted", "sparse and weighted", "comma", "word", "cut"],
)
def test_a_bad_arff_file(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_mplus_writes_a_star_for_missing():
    frame = read_quietly("     1.250     7.000\n         *     2.500\n     3.125         *\n")
    np.testing.assert_array_equal(frame, [[1.25, 7], [np.nan, 2.5], [3.125, np.nan]])


def test_parquet_marks_its_index_and_categories():
    frame = CLEAN.assign(u=pd.Categorical([10, 70] * 4), v=CLEAN["length"] * 2, w=[9, 4, 7, 1] * 2)
    with pytest.warns(DataWarning, match=re.escape("'u' (categories), 'v' and 'w' (the index)")):
        assert_frame_equal(read(written(frame.set_index(["v", "w"]).to_parquet)), CLEAN)


def rewritten(content, old, new):
    """An archive with a pattern replaced in each of its parts."""

    def write(file):
        with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file, "w") as copy:
            for name in source.namelist():
                copy.writestr(name, re.sub(old, new, source.read(name)))

    return written(write)


def with_formulas(rows, columns=(1,)):
    return workbook(
        data=[
            [
                "=1+1" if at in rows and column in columns else cell
                for column, cell in enumerate(row)
            ]
            for at, row in enumerate(VALUES, 1)
        ]
    )


NO_RESULT = rb"<v ?/>|<v></v>"


@pytest.mark.parametrize("rows", [[2], [2, 3, 4], [9], range(2, 10)], ids=str)
@pytest.mark.parametrize("columns", [(1,), (0, 1)], ids=str)
@pytest.mark.parametrize("stored", [b"", b"<v>0</v>"], ids=["nothing", "XlsxWriter's 0"])
def test_formulas_with_no_result_are_refused(rows, columns, stored):
    content = rewritten(with_formulas(rows, columns), NO_RESULT, stored)
    with pytest.raises(InputError, match=f"{len(rows)} formulas? .* first in row {rows[0]}"):
        read(content)


def test_formulas_with_a_result_are_read_and_others_can_be_excluded():
    content = with_formulas([3])
    assert read(rewritten(content, NO_RESULT, b"<v>2</v>"))["mass"][1] == 2
    zero = rewritten(rewritten(content, NO_RESULT, b"<v>0</v>"), b'fullCalcOnLoad="1"', b"")
    assert read(zero)["mass"][1] == 0
    some = rewritten(with_formulas([3, 4]), rb'("B3"><f>1\+1</f>)<v ?/?>(</v>)?', rb"\1<v>2</v>")
    with pytest.raises(InputError, match=r"1 formula .* row 4"):
        read(rewritten(some, NO_RESULT, b"<v>0</v>"))
    assert np.isnan(read(rewritten(content, b'r="B3"', b'r="B3" t="str"'))["mass"][1])
    assert_frame_equal(read(content, exclude="mass"), CLEAN[["length"]])
    assert_frame_equal(read_quietly(workbook(data=[*VALUES, ["Total", "=SUM(B2:B9)"]])), CLEAN)


def test_an_ods_formula_with_no_result_is_refused():
    cell = rb'<table:table-cell [^>]*"54(\.0)?"[^>]*>'
    with pytest.raises(InputError, match="formulas with no stored result"):
        read(rewritten(saved("table.ods"), cell, b'<table:table-cell table:formula="of:=1+1">'))


@pytest.mark.parametrize("mark", ".,")
def test_a_workbooks_text_that_may_be_thousands_asks_for_the_mark(mark):
    content = workbook(data=[["a", "b"], [39.125, f"3{mark}750"], [40.5, f"4{mark}125"]])
    with pytest.raises(InputError, match=r"Row 2 of column 'b'.*--decimal"):
        read(content)
    assert read(content, decimal=mark).to_numpy().tolist() == [[39.125, 3.75], [40.5, 4.125]]
    other = ".,".replace(mark, "")
    assert read(content, decimal=other).to_numpy().tolist() == [[39.125, 3750], [40.5, 4125]]


def test_an_archive_is_named():
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("table.csv", text())

    with pytest.raises(InputError, match=r"zip archive of 'table\.csv'"):
        read(written(write))

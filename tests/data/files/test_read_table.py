import bz2
import io
import lzma
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixpyro
from mixpyro import DataWarning, InputError
from tests.data.files import forms
from tests.data.files.forms import CELLS, CLEAN, ROWS, text, workbook, written

pytestmark = pytest.mark.filterwarnings("error")


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return mixpyro.read_table(io.BytesIO(data), **options)


def read_quietly(content, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return read(content, **options)


def with_cell(cell, row=3, rows=ROWS):
    """With another first cell in this row of the file."""
    return [[cell, *own[1:]] if at == row else own for at, own in enumerate(rows, 1)]


@pytest.mark.parametrize("form", forms.QUIET)
def test_gives_the_clean_table(form):
    assert_frame_equal(read(forms.QUIET[form]), CLEAN, check_exact=True)


@pytest.mark.parametrize("form", forms.REPORTED)
def test_gives_the_clean_table_and_says_what_it_skipped(form):
    content, words = forms.REPORTED[form]
    with pytest.warns(DataWarning, match=re.escape(words)):
        assert_frame_equal(read(content), CLEAN, check_exact=True)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_without_a_header_the_first_row_is_data(delimiter):
    with pytest.warns(DataWarning, match="no header"):
        frame = read(text(CELLS, delimiter))
    assert_frame_equal(frame, CLEAN.set_axis(["x1", "x2"], axis=1))


def test_npy_matrix_and_vector():
    matrix = CLEAN.to_numpy().astype(">f8")
    assert (read(written(lambda file: np.save(file, matrix))).to_numpy() == matrix).all()
    assert read(written(lambda file: np.save(file, matrix[:, 0]))).shape == (8, 1)


@pytest.mark.parametrize(
    ("names", "row"),
    [("0,1", "1.5,2.25"), ("2019,2020", "15,7000"), ("400,410.5,421", "0.1,0.5,0.2")],
)
def test_names_that_are_numbers(names, row):
    with pytest.warns(DataWarning, match="numbers in row 1 for names"):
        frame = read("\n".join([names, row, row, row]))
    assert list(frame) == names.split(",") and len(frame) == 3


def test_sodium_is_a_name():
    assert read("Na\n1.5\n2.5\nNA\n").shape == (3, 1)


@pytest.mark.parametrize("numbers", [np.arange(20)[::-1], np.delete(np.arange(23), [2, 9, 10])])
def test_row_numbers_after_sorting_or_filtering(numbers):
    content = pd.DataFrame({"n": numbers, "y": np.arange(20) ** 2}).to_csv(index=False)
    with pytest.warns(DataWarning, match=re.escape("'n' (row numbers)")):
        assert list(read(content)) == ["y"]


def test_a_first_row_of_small_integers_is_data():
    assert len(read_quietly("1,2\n5,3\n2,9\n7,7\n")) == 4


@pytest.mark.parametrize(
    "content", ["v\n9,172\n9,35\n10\n", "9,172\n9,35\n10\n", "Title\n\nv\n9.172\n9.35\n10\n"]
)
def test_one_column(content):
    assert read_quietly(content).to_numpy().tolist() == [[9.172], [9.35], [10.0]]


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "NULL", "None", "?", ".", "-", "#N/A"])
@pytest.mark.parametrize("row", [2, 9])
def test_spellings_of_missing(word, row):
    expected = CLEAN.copy()
    expected.loc[row - 2, "length"] = np.nan
    assert_frame_equal(read(text(with_cell(word, row))), expected)


@pytest.mark.parametrize("at", [1, 4, 9])
def test_a_row_of_missing_values_keeps_its_place(at):
    frame = read(text(forms.inserted(at, ["NA", "NA"])))
    assert np.flatnonzero(frame.isna().all(axis=1)).tolist() == [at - 1]


@pytest.mark.parametrize("word", ["oops", "about 3.6", "#DIV/0!", "<99", "10²", "inf", "1e99"])
@pytest.mark.parametrize("row", [2, 5, 9])
@pytest.mark.parametrize("shape", ["csv", "xlsx", "one column", "one numeric column"])
def test_a_stray_word_is_an_error_that_names_the_cell(word, row, shape):
    rows = with_cell(word, row)
    content = {
        "csv": lambda: text(rows),
        "xlsx": lambda: workbook(data=rows),
        "one column": lambda: text([own[:1] for own in rows]),
        "one numeric column": lambda: text([[own[0], f"site {len(own[1])}"] for own in rows]),
    }[shape]()
    with pytest.raises(InputError, match=re.escape(f"Row {row} of column 'length' holds '{word}'")):
        read(content)


def test_a_stray_word_in_the_first_row_is_no_header():
    with pytest.raises(InputError, match="Row 1 of column 'x1' holds 'oops'"):
        read(text(with_cell("oops", 1, CELLS)))


@pytest.mark.parametrize("mark", ".,")
def test_an_ambiguous_mark_asks_for_the_option(mark):
    content = "a;b\n1.234;7\n2.500;9\n31.000;4\n".replace(".", mark)
    with pytest.raises(InputError, match=r"Row 2 of column 'a'.*--decimal"):
        read(content)
    assert read(content, decimal=mark)["a"].tolist() == [1.234, 2.5, 31.0]
    assert read(content, decimal=".,".replace(mark, ""))["a"].tolist() == [1234, 2500, 31000]


def test_another_column_settles_an_ambiguous_mark():
    with pytest.warns(DataWarning, match="as thousands"):
        assert read("a;b\n1.234;0,5\n2.500;1,25\n")["a"].tolist() == [1234, 2500]


def test_a_workbooks_own_numbers_are_never_thousands():
    rows = [["a", "b"], [1.234, "0,5"], [2.125, "1,25"]]
    assert read(workbook(data=rows)).to_numpy().tolist() == [[1.234, 0.5], [2.125, 1.25]]
    with pytest.raises(InputError, match="unlike the other numbers"):
        read(workbook(data=[["a"], [1.234], ["0,5"], ["1,25"]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a\tb\n1.234\t5\n12.500\t7\n987\t1\n", "--decimal"),
        (text(forms.inserted(1, ["#REF!", "#REF!"])), "Row 2 of column 'length'"),
        (text([*ROWS, ["not measured"] * 2]), "Row 10 of column 'length'"),
        ("length,mass\n", "no rows"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        (text(with_cell("1,8")), "Row 3 has 3 cells, but the header has 2"),
        (text(forms.COMMAS), "Row 2 has 4 cells"),
        (text(with_cell("1,8"), ";"), "Row 3 .* unlike the other numbers"),
        (text(with_cell(""), " "), "Row 3 has 1 cell"),
        (text(with_cell('"1.8')), "Row 3 .* quotation mark"),
        ("[[1, 2, 3],\n[4, 5, 6]]", "JSON"),
        (bytes(range(256)) * 4, "neither text nor"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"old \.xls"),
        (forms.QUIET["xlsx"][:900], "cannot be read as an xlsx"),
        (forms.QUIET["Parquet"][:200], "cannot be read as a Parquet"),
        (forms.QUIET["gzip"][:-9], "cannot be read as a compressed"),
        (written(lambda file: np.save(file, np.array([{}]))), "cannot be read as an npy"),
        (written(lambda file: np.save(file, np.ones((2, 2, 2)))), r"shape \(2, 2, 2\)"),
        (workbook(one=ROWS, two=ROWS), "'one' and 'two' each hold a table.*--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_override_the_guesses():
    assert_frame_equal(read(workbook(one=[["a"], [1]], two=ROWS), sheet="two"), CLEAN)
    assert_frame_equal(read(workbook(one=[["a"], [1]], two=ROWS), sheet=2), CLEAN)
    assert_frame_equal(read(text(delimiter=":"), delimiter=":"), CLEAN)
    assert_frame_equal(read_quietly("1,2\n" + text(), header=2), CLEAN)
    assert len(read("0,1\n0.5,1.5\n2.5,0.1\n", header=None)) == 3
    assert list(read("czę\n1\n5\n".encode("cp1250"), encoding="cp1250")) == ["czę"]
    numbered = text(forms.beside("n", "12345678"))
    assert list(read(numbered, columns=["MASS", "n"])) == ["mass", "n"]


def test_one_refusal_names_every_word_among_the_numbers_and_the_python_arguments():
    content = "a,b,site\n1.5,2.5,x\nk.A.,1.5,y\n2.5,lost,x\n0.5,3.5,y\n4.5,n.d.,z\n1.1,0.2,x\n"
    with pytest.raises(InputError, match=r"'k\.A\.'.* hold 'lost' and 'n\.d\.'\..* use na=, excl"):
        read(content)
    with pytest.warns(DataWarning, match=r"--columns .*\(In Python, use columns=\.\)"):
        assert read(content, na=["k.A.", "lost", "n.d."]).isna().sum().tolist() == [1, 2]
    with pytest.raises(InputError, match="'site' holds 'x'") as refusal:
        read(content, columns="site")
    assert "--header" not in str(refusal.value)


def test_a_code_for_missing_is_refused_until_it_is_declared():
    content = text(with_cell("-999.0"))
    with pytest.raises(InputError, match=r"'length' holds -999.*--na=-999.* na= and as_is="):
        read(content)
    assert read(content, as_is="Length")["length"][1] == -999
    assert np.isnan(read(content, na="-999")["length"][1])
    assert np.isnan(read(text(with_cell("lost")), na=["lost"])["length"][1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["size"]}, "no column 'size'. Its columns are 'length' and 'mass'"),
        ({"columns": []}, "at least one"),
        ({"sheet": 1}, "sheet does not apply to a text file"),
        ({"header": 0}, "at least 1"),
        ({"header": 99}, "row 99"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "utf-32"}, "is not valid.*--encoding"),
        ({"as_is": "size"}, "no column 'size'"),
        ({"delimiter": "::"}, "one character"),
        ({"decimal": ";"}, "Unknown decimal"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read(text(), **options)


def test_paths(tmp_path):
    path = tmp_path / "données (1).XLSX"  # the name says nothing about the format
    path.write_text(text())
    assert_frame_equal(mixpyro.read_table(path), CLEAN)
    for unreadable in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            mixpyro.read_table(unreadable)


def test_repeated_names_are_told_apart():
    assert list(read(text([["a", "a"], *CELLS]))) == ["a", "a_2"]


@pytest.mark.parametrize("title", ["", "A title\n"], ids=["regular", "irregular"])
def test_a_large_file_is_read_to_the_last_digit(title):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 2)), columns=["a", "b"])
    content = title + frame.assign(site="x, y").to_csv(index=False)
    assert_frame_equal(read_quietly(content), frame, check_exact=True)
    with pytest.raises(InputError, match=f"Row {30_003 + len(title.splitlines())} of column 'b'"):
        read(content + "\n1,oops,x\n")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1252") for name in ("Größe", "Sépale", "año", "Länge (µm)", "°C", "São João")),
        ("длина крыла", "cp1251"),
        ("长度重量", "gb18030"),
        ("東京の表ソース", "cp932"),
        ("μήκος", "cp1253"),
    ],
)
def test_a_name_in_a_legacy_code_page(name, encoding):
    with pytest.warns(DataWarning, match="not UTF-8.*--encoding"):
        frame = read(text([[name, "mass"], *CELLS]).encode(encoding))
    assert_frame_equal(frame, CLEAN.set_axis([name, "mass"], axis=1))


@pytest.mark.parametrize("form", ["£{}", "{} €"])
def test_prices_in_a_legacy_code_page(form):
    content = text(forms.respelled(form.format), ";").replace("£-", "-£").encode("cp1252")
    assert_frame_equal(read_quietly(content), CLEAN)


@pytest.mark.parametrize(
    "form", ["({})", "( {} )", "{}-", "(${})", "$({})", "({}%)", "({})%", "{}%-", "{}- €"]
)
@pytest.mark.parametrize("mark", ".,")
def test_negatives_as_accounts_write_them(form, mark):
    plain = re.sub("[-()]", "", form)
    cells = [form.format(1.5), plain.format(2.25), form.format(1234.5), "-"]
    content = text([["v", "w"], *([cell.replace(".", mark)] * 2 for cell in cells)], ";")
    np.testing.assert_array_equal(read_quietly(content)["v"], [-1.5, 2.25, -1234.5, np.nan])


def test_brackets_beside_minus_signs_or_as_numbers_of_columns_are_no_negatives():
    with pytest.raises(InputError, match=re.escape("Row 3 of column 'length' holds '(1.8)'")):
        read(text(with_cell("(1.8)")))
    with pytest.warns(DataWarning, match=re.escape("row 2 ('(1) (2)')")):
        assert_frame_equal(read(text(forms.inserted(1, ["(1)", "(2)"]))), CLEAN)


def test_rows_are_numbered_as_in_a_spreadsheet_although_a_cell_has_two_lines():
    rows = forms.beside("site", ['"a\nb"'] * 8)
    for cell, words in (("oops", "Row 5 of column"), ('"1"8', "Row 5 cannot be split")):
        with pytest.raises(InputError, match=words):
            read(text([*rows[:4], ["c", cell, "1"], *rows[5:]]))


@pytest.mark.parametrize("module", [bz2, lzma])
def test_other_kinds_of_compression(module):
    assert_frame_equal(read(module.compress(text().encode())), CLEAN)


def test_a_late_row_may_be_wider_than_all_before_it():
    frame = read_quietly("a,b\n" + "1.5,2.5\n2.5,3.5\n" * 20_000 + "3.5,4,\n")
    assert frame.shape == (40_001, 2) and frame["a"].iloc[-1] == 3.5
    frame.iloc[0, 0] = 7.0  # Arrow's own memory would be read-only


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        *((cells, "text") for cells in ("4G,5G,3G", "50s,60s,70s", "9M,200K", "1-,2+,3-")),
        *((cells, "unlike units") for cells in ("20 MW,5 mW", "3 days,1 day", "5 min,2 hours")),
    ],
)
def test_what_only_resembles_numbers_is_left_out(cells, reason):
    with pytest.warns(DataWarning, match=f"'v' .*{reason}"):
        frame = read(text(forms.beside("v", np.resize(cells.split(","), 8))))
    assert_frame_equal(frame, CLEAN)


@pytest.mark.parametrize("cells", ["1,2-,2,1-,3,3,2,1", "1.5,(0.3),2.5,(0.4),3.5,(0.1),1.2,(0.2)"])
def test_grades_and_standard_errors_are_no_negatives(cells):
    with pytest.raises(InputError, match="Row 3 of column 'v'"):
        read(text(forms.beside("v", cells.split(","))))


def test_a_code_of_one_column_is_declared_without_harm_to_another():
    rng = np.random.default_rng(0)
    ages, pulses = np.append(rng.integers(18, 70, 190), [99] * 10), rng.integers(60, 110, 200)
    content = pd.DataFrame({"age": ages, "pulse": pulses}).to_csv(index=False)
    with pytest.raises(InputError, match=r"give --na=age=99\."):
        read(content)
    assert read(content, na="age=99").isna().sum().tolist() == [10, 0]
    assert read(content, na=99)["pulse"].isna().sum() == np.sum(pulses == 99) > 0
    assert read(content, as_is=True).notna().all(axis=None)

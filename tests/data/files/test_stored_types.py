"""What typed formats store besides float64, and their less usual forms."""

import decimal
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import parquet

import mixpyro
from mixpyro import InputError
from mixpyro.data.files.categories import known_classes
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.options import Options
from mixpyro.data.intake import as_table, new_rows
from tests.data.files.forms import CLEAN, VALUES, workbook, written
from tests.data.files.test_formats import rewritten, saved
from tests.data.files.test_read_table import read, read_quietly

COUNTS = [5, 2, 9, 3, 4, 4, 12, 2**31 - 1]  # the last is no date that Python can hold
DAYS = pd.date_range("2024", periods=8)
TIMES = {
    "date32": pa.array(COUNTS, pa.date32()),
    "date64": pa.array(DAYS).cast(pa.date64()),
    "time32": pa.array(range(8), pa.time32("s")),
    "time64": pa.array(np.multiply(COUNTS, 1000), pa.time64("ns")),
    "timestamp": pa.array(np.multiply(COUNTS, 10**6), pa.timestamp("ms", "UTC")),
    "duration": pa.array(COUNTS, pa.duration("ns")),
}
OF_PANDAS = {
    "period": DAYS.to_period("D"),
    "quarter": pd.period_range("2020", periods=8, freq="Q"),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "timedelta": DAYS - DAYS[0],
    "objects": DAYS.date,
}


def parquet_of(table):
    return written(lambda file: parquet.write_table(table, file))


def by_readstat(kind, frame, folder, **options):
    getattr(pyreadstat, f"write_{kind}")(frame, folder / "table", **options)
    return (folder / "table").read_bytes()


@pytest.mark.parametrize("kind", ["f2", "f4", "decimal", "stata", "npy"])
def test_a_missing_code_matches_in_the_precision_of_its_column(kind):
    values = [12.5, -99.99, 7.25, 9.0, -99.99]
    frame = pd.DataFrame({"v": values}, dtype="f2" if kind == "f2" else "f4")
    exact = pa.array([decimal.Decimal(f"{value:.2f}") for value in values], pa.decimal128(9, 2))
    content = {
        "decimal": lambda: parquet_of(pa.table({"v": exact})),
        "stata": lambda: written(lambda file: frame.to_stata(file, write_index=False)),
        "npy": lambda: written(lambda file: np.save(file, frame)),
    }.get(kind, frame.to_parquet)()
    np.testing.assert_array_equal(
        read(content, na="-99.99").iloc[:, 0], [12.5, np.nan, 7.25, 9, np.nan]
    )
    with pytest.raises(InputError, match="code for a missing value"):
        read(content)


@pytest.mark.parametrize("kind", [*TIMES, *OF_PANDAS])
def test_a_file_leaves_out_every_kind_of_time_and_can_still_show_it(kind):
    if kind in TIMES:
        content = parquet_of(pa.table(CLEAN).append_column("t", TIMES[kind]))
    else:
        content = CLEAN.assign(t=OF_PANDAS[kind]).to_parquet()
    with pytest.warns(mixpyro.DataWarning, match=r"'t' \(dates\)"):
        assert_frame_equal(read(content), CLEAN)
    shown = [str(cell) for cell in sheet_in(content, Options()).shown("t")]
    assert len(set(shown)) >= 7 and (kind != "quarter" or shown[0] == "2020Q1")


@pytest.mark.parametrize("unit", ["M8[M]", "M8[h]", "m8[D]"])
def test_an_npy_file_with_times(unit):
    records = np.rec.fromarrays(
        [*CLEAN.to_numpy().T, np.arange(8).astype(unit)], names=[*CLEAN, "t"]
    )
    assert_frame_equal(read_quietly(written(lambda file: np.save(file, records))), CLEAN)


def frames_with_times():
    for cells in TIMES.values():
        table = pa.table(CLEAN).append_column("t", cells)
        yield from (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype))
    yield from (CLEAN.assign(t=cells) for cells in OF_PANDAS.values())
    yield pa.table(CLEAN.assign(t=OF_PANDAS["period"]))


@pytest.mark.parametrize("frame", frames_with_times(), ids=lambda frame: type(frame).__module__)
def test_a_frame_with_times_is_refused_by_a_fit_and_is_no_obstacle_to_prediction(frame):
    with pytest.raises(InputError, match="Column 't' holds"):
        as_table(frame)
    np.testing.assert_array_equal(new_rows(frame, as_table(CLEAN), missing=False).values, CLEAN)


@pytest.mark.parametrize("kind", [pl.Int128, pl.UInt128])
def test_integers_of_128_bits(kind):
    frame = pl.DataFrame({"a": [3, 9, None, 1], "b": [2, 5, 5, 9]}).cast(kind)
    table = as_table(frame, frame["b"], frame["a"])
    np.testing.assert_array_equal(table.values, [[3, 2], [9, 5], [np.nan, 5], [1, 9]])
    assert table.sample_weight.tolist() == [2, 5, 5, 9] and table.classes == (1, 3, 9)
    with pytest.raises(InputError, match="more than 64 bits"):
        read(written(frame.write_parquet))


@pytest.mark.parametrize("kind", ["pandas", "polars", "sav", "dta", "arff", "csv"])
def test_classes_that_a_file_declares_may_be_spelled_as_missing(kind, tmp_path):
    places = ["DK", "NA", "EU", None, "NA", "DK", "EU", "EU"]
    words = {1: "DK", 2: "NA", 3: "EU", 9: "Refused"}
    coded, labels = (
        pd.DataFrame({"p": [1, 2, 3, 9, 2, 1, 3, 3]}),
        {"variable_value_labels": {"p": words}},
    )
    lines = "\n".join(place or "?" for place in places)
    content = {
        "pandas": pd.DataFrame({"p": pd.Categorical(places)}).to_parquet,
        "polars": lambda: written(pl.DataFrame({"p": places}).cast(pl.Categorical).write_parquet),
        "arff": lambda: f"@relation r\n@attribute p {{DK,NA,EU}}\n@data\n{lines}".encode(),
        "csv": lambda: f"p\n{lines}".encode(),
    }.get(kind, lambda: by_readstat(kind, coded, tmp_path, **labels))()
    found = known_classes(sheet_in(content, Options()), "p", Options(), [])
    expected = [None if (kind, place) == ("csv", "NA") else place for place in places]
    assert [None if pd.isna(place) else place for place in found] == expected


def test_a_transport_file_with_two_members(tmp_path):
    for version in (5, 8):
        one, two = (
            by_readstat("xport", frame, tmp_path, table_name=name, file_format_version=version)
            for name, frame in (("ONE", CLEAN), ("TWO", CLEAN[:5] + 1))
        )
        with pytest.raises(InputError, match=r"'ONE' and 'TWO' each hold.*--sheet"):
            read(one + two[240:])
        assert_frame_equal(read(one + two[240:], sheet=1), CLEAN)
        assert_frame_equal(read(one + two[240:], sheet="TWO"), CLEAN[:5] + 1)


def test_a_wild_date_spoils_nothing_and_a_duration_can_be_asked_for(tmp_path):
    frame = CLEAN.assign(wild=[99999999.0] + [20000.0] * 7, seen=20000.0)
    content = by_readstat("dta", frame, tmp_path, variable_format={"wild": "%td", "seen": "%td"})
    assert_frame_equal(read_quietly(content), CLEAN)
    sheet = sheet_in(content, Options())
    assert str(sheet.shown("seen")[0]) == "2014-10-04" and sheet.shown("wild")[0] == "99999999"
    seconds = [7e3, 8e3, 9e4, 2e5] * 2
    content = by_readstat("sav", CLEAN.assign(t=seconds), tmp_path, variable_format={"t": "TIME8"})
    assert read(content, columns="t")["t"].tolist() == seconds and "t" not in read_quietly(content)


@pytest.mark.parametrize("name", ["latin-1", "utf_8", "utf-8-sig", "shift_jis", "mac_roman", "L2"])
def test_pythons_names_of_encodings(name, tmp_path):
    assert_frame_equal(read(by_readstat("sav", CLEAN, tmp_path), encoding=name), CLEAN)


def test_a_workbook_in_the_strict_form():
    old = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/(main|relationships)"
    strict = rewritten(workbook(data=VALUES), old, rb"purl.oclc.org/ooxml/\1/\2")
    assert_frame_equal(read(strict), CLEAN)


def test_an_ods_formula_that_gives_empty_text_is_missing():
    cell = rb'<table:table-cell [^>]*"54(\.0)?"[^>]*>.*?</text:p>'
    blank = b'<table:table-cell table:formula="of:=&quot;&quot;"><text:p/>'
    assert np.isnan(read_quietly(rewritten(saved("table.ods"), cell, blank))["mass"][1])


# R's XDR serialisation, in which each object starts with its type and flags.
def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def texts(*words, flags=0):
    return ints(16 | flags, len(words)) + b"".join(map(char, words))


def char(word):
    return ints(0x40009, len(word)) + word.encode()


def pairs(**items):
    return b"".join(ints(0x402, 1) + char(name) + item for name, item in items.items()) + ints(254)


START, HAS_ATTRIBUTES = b"X\n" + ints(2, 0x40500, 0x20300), 0x200
REAL = ints(14, 3) + struct.pack(">3d", 1.5, 2.25, 0.5)


def test_an_r_matrix_of_text_keeps_its_shape_and_names():
    names = ints(19, 2, 254) + texts("a", "b")
    cells = texts("1.5", "2.25", "0.5", "7", "9.5", "4", flags=HAS_ATTRIBUTES)
    frame = read(START + cells + pairs(dim=ints(13, 2, 3, 2), dimnames=names))
    assert frame.to_dict("list") == {"a": [1.5, 2.25, 0.5], "b": [7, 9.5, 4]}


def test_an_r_workspace_is_searched_inside_lists_and_not_among_hidden_objects():
    objects = {"data": ints(19, 1) + REAL, ".Random.seed": ints(13, 4, 10403, 624, -7, 19)}
    assert read(b"RDX2\n" + START + pairs(**objects)).iloc[:, 0].tolist() == [1.5, 2.25, 0.5]
    with pytest.raises(InputError, match="saveRDS"):
        read(b"RDX2\n" + START + pairs(x=REAL, fit=ints(5, 252) + REAL))

"""Columns of numbers that are no measurements, and those that only look so."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import DataWarning, InputError
from mixpyro.data.checks import check_fittable
from mixpyro.data.intake import as_table

RNG, N = np.random.default_rng(0), 120
SIZE = RNG.normal(size=N).round(2)
GROUP, INDEX = np.repeat([1, 2, 3], 40), np.tile(np.arange(1, 41), 3)
IDS, YEARS = RNG.choice(10**6, N, replace=False), RNG.integers(2007, 2010, N)
SERIALS, MIXED = RNG.integers(39_400, 40_150, N), RNG.permutation(N)

SURE = [
    *((name, IDS) for name in ("#id", "objectID", "objid", "ID_patient", "Sample code number")),
    *((name, INDEX[MIXED]) for name in ("Sample Number", "case no.", "Unnamed: 0", "patientid")),
    *((name, IDS % 9999) for name in ("idno", "id1", "GEOID", "ZIP5")),
    *((name, IDS) for name in ("subject", "MRN", "N°")),
    *((name, GROUP[MIXED]) for name in ("Pclass", "labels")),
    *((name, SERIALS) for name in ("saledate", "mjd")),
    ("k", INDEX),
    ("k", np.delete(np.tile(np.arange(1, 44), 3), RNG.choice(129, 9, replace=False))),
    ("k", MIXED),
    *((name, YEARS) for name in ("year", "Jahr")),
    *((name, GROUP[MIXED]) for name in ("class", "Region", "class_label", "area code", "Species")),
    ("zip", RNG.integers(10_000, 99_999, N)),
    ("Date Egg", SERIALS),
    ("date", SERIALS + RNG.random(N)),
    ("timestamp", RNG.integers(1.6e9, 1.7e9, N)),
    ("when", 20_240_100 + RNG.integers(1, 29, N)),
]
DOUBTFUL = [
    ("index", INDEX[MIXED]),
    ("k", INDEX[MIXED]),
    ("V1", IDS),
    *((name, IDS % 9999) for name in ("accession", "NO", "obs", "id_count", "Species")),
    *((name, GROUP[MIXED] * 7) for name in ("hhid", "InvoiceNo", "Type of glass", "group1")),
    ("yr_renovated", YEARS * (GROUP == 1)),
    ("Years", YEARS),
    ("created_at", 1.6e9 + 1e6 * SIZE**2 + 0.5),
    ("k", IDS % 900_000 + 100_000),
    ("k", np.sort(IDS)),
    *((name, YEARS) for name in ("year_built", "sampled")),
    ("model year", YEARS - 1930),
    ("seen", SERIALS),
    ("laying date", RNG.integers(100, 160, N)),
    *((name, GROUP[MIXED]) for name in ("V1", "site", "wine_class", "target", "month")),
    ("k", GROUP),
    ("age", np.arange(N)),
    ("age", np.tile(np.arange(1, 7), 20)),
]
MEASURED = [
    *((n, RNG.poisson(4, N)) for n in ("count", "eggs", "Number", "number of cases", "class size")),
    *((n, RNG.integers(18, 80, N)) for n in ("age", "Age (years)", "years", "age_at_date", "k")),
    *((name, RNG.integers(1, 6, N)) for name in ("rating", "q1", "visits per year", "grade")),
    ("age", np.sort(RNG.integers(18, 80, N))),
    ("rating", np.sort(RNG.integers(1, 6, N))),
    ("k", RNG.integers(1, 31, N)),
    *((name, GROUP[MIXED]) for name in ("students_per_class", "visits_last_year")),
    ("lines_of_code", IDS % 5000),
    ("MedianHouseValue", IDS % 900_000 + 100_000),
    *((name, RNG.integers(3000, 6000, N)) for name in ("body_mass_g", "lipid", "fluid", "area")),
    *((name, RNG.integers(34_000, 48_000, N)) for name in ("salary", "income to date")),
    *((name, SIZE**2) for name in ("ID", "index", "area", "type")),
]


def cases(columns):
    return pytest.mark.parametrize(("name", "values"), columns, ids=[name for name, _ in columns])


def outcome(name, values, **options):
    """The columns read, and what reading and then fitting say."""
    content = pd.DataFrame({name: values, "size": SIZE}).to_csv(index=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = mixpyro.read_table(io.StringIO(content), **options)
    return list(frame), " ".join(str(one.message) for one in caught), said_by_fit(frame)


def said_by_fit(x):
    return " ".join(str(one) for one in check_fittable(as_table(x), 1, 1) if "may hold" in str(one))


@cases(SURE)
def test_what_is_surely_no_measurement_is_left_out_unless_asked_for(name, values):
    columns, reading, _ = outcome(name, values)
    assert columns == ["size"] and f"Left out {name!r}" in reading
    columns, _, fitting = outcome(name, values, columns=[name, "size"])
    assert columns == [name, "size"] and f"{name!r} may hold" in fitting


@cases(DOUBTFUL)
def test_what_is_doubtful_is_kept_and_named(name, values):
    columns, reading, fitting = outcome(name, values)
    assert columns == [name, "size"]
    assert f"{name!r} may hold" in reading and f"{name!r} may hold" in fitting
    assert outcome(name, values, exclude=name) == (["size"], "", "")


@cases(MEASURED)
def test_counts_ages_and_ratings_stay_without_a_word(name, values):
    assert outcome(name, values) == ([name, "size"], "", "")


@pytest.mark.parametrize("name", mixpyro.datasets.names())
def test_the_bundled_tables_raise_no_doubt(name):
    assert said_by_fit(mixpyro.datasets.load(name)) == ""


def test_a_file_with_no_header_has_its_ids_and_classes_named():
    content = pd.DataFrame({0: IDS, 1: SIZE, 2: GROUP[MIXED]}).to_csv(index=False, header=False)
    with pytest.warns(DataWarning, match="'x1' may hold IDs and 'x3' may hold class codes"):
        mixpyro.read_table(io.StringIO(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "mass"}, "no column 'mass'"),
        ({"exclude": ["k", "size"]}, "Every column"),
        ({"exclude": "k", "columns": "size"}, "not both"),
    ],
)
def test_bad_exclusions(options, message):
    with pytest.raises(InputError, match=message):
        outcome("k", GROUP, **options)

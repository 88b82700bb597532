import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pytest
import scipy.sparse

import mixpyro
from mixpyro import InputError
from mixpyro.data import checks, limits
from mixpyro.data.intake import as_table, new_rows

ROWS = [[1.0, 4.0], [2.0, np.nan], [5.0, 6.0]]
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.mark.parametrize(
    ("x", "columns"),
    [
        (ROWS, ("x1", "x2")),
        ([(1, 4), (Decimal(2), None), (5, 6)], ("x1", "x2")),
        (np.asfortranarray(ROWS, dtype=np.float32), ("x1", "x2")),
        (np.ma.masked_equal([[1, 4], [2, -9], [5, 6]], -9), ("x1", "x2")),
        (pd.DataFrame(ROWS), ("x1", "x2")),
        (FRAME, ("a", "b")),
        (FRAME.astype("Int64"), ("a", "b")),
        (FRAME.astype(object), ("a", "b")),
        (FRAME.convert_dtypes(dtype_backend="pyarrow"), ("a", "b")),
        (FRAME.to_dict("list"), ("a", "b")),
        (FRAME.to_records(index=False), ("a", "b")),
        (polars.DataFrame({"a": [1, 2, 5], "b": [4, None, 6]}), ("a", "b")),
    ],
)
def test_containers_give_one_table(x, columns):
    table = as_table(x)
    np.testing.assert_array_equal(table.values, ROWS, strict=True)
    assert table.columns == columns and table.named == (columns[0] == "a")


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series, polars.Series])
def test_one_dimension_is_one_column(kind):
    table = as_table(kind([3, 1, 2]))
    assert table.values.tolist() == [[3], [1], [2]] and table.columns == ("x1",)


def test_the_table_is_safe_from_later_changes_to_the_input():
    x, weights = np.ones((3, 2)), np.ones(3)
    table = as_table(x, weights)
    x[:], weights[:] = 7, 7
    assert table.values.max() == table.sample_weight.max() == 1


def test_a_large_array_is_checked_without_a_copy():
    x = np.zeros((4_500_000, 8))
    tracemalloc.start()
    table = as_table(x)
    checks.refuse_missing(table, "a method")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(table.values, x) and x.flags.writeable
    assert peak < x.nbytes / 16


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([], "empty"),
        (FRAME[[]], "empty"),
        ([[1, 2], [3, np.inf], [0, 1]], "'x2' holds inf in row 1.*Drop the row"),
        ([1e200, 1, 2], "rescale"),
        ([10**400, 1, 2], "holds inf in row 0"),
        (FRAME.assign(b=list("xyz")), "'b' holds the text 'x'.*select_dtypes"),
        (FRAME.assign(b=["1", "oops", "3"]), "'oops' in row 1"),
        (FRAME.assign(b=["1", "2", "3"]), "to_numeric"),
        ([[1, 2], [3, "x"]], "'x2' holds the text 'x' in row 1"),
        (FRAME.assign(b=pd.Timestamp("2024")), "'b' holds dates"),
        (FRAME.assign(b=pd.Categorical([1, 2, 1])), "'b' holds categories"),
        (np.ones((3, 1), complex), "complex"),
        (FRAME.assign(b=np.nan), "'b' has no values"),
        (FRAME.set_axis(["a", "a"], axis=1), "More than one column is called 'a'"),
        ([[1, 2], [3]], "Row 1 has length 1"),
        (np.ones((3, 2, 2)), "reshape"),
        (3.5, "single value"),
        (None, "NoneType"),
        ("table.csv", "read_table"),
        (scipy.sparse.eye(3), "toarray"),
        (polars.LazyFrame({"a": [1]}), "collect"),
    ],
)
def test_unusable_data_name_the_remedy(x, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(x)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1], r"shape \(2,\)"),
        ([1, -1, 1], "-1 in row 1"),
        ([1, 1, np.nan], "nan in row 2"),
        ([1, np.inf, 1], "inf in row 1"),
        ([0, 0, 0], "zero"),
        ("abc", "must hold numbers"),
        ([0, 1, 0], "'b' has no values"),
        ([0.2, 0.3, 0.5], "worth 2.63 independent ones"),
        (pd.Series([1, 2, 3], index=[2, 1, 0]), "another order"),
    ],
)
def test_unusable_weights(weights, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(FRAME, sample_weight=weights)


def test_new_rows_are_matched_by_name():
    fitted = as_table(FRAME)
    shuffled = FRAME.assign(note="text")[["b", "note", "a"]]
    for x in (shuffled, polars.from_pandas(shuffled), ROWS):
        np.testing.assert_array_equal(new_rows(x, fitted, missing=True).values, ROWS)
    assert new_rows(shuffled.iloc[0], fitted, missing=True).values.tolist() == ROWS[:1]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (FRAME.rename(columns={"b": "c"}), "'b' is part of the fit"),
        (np.ones((2, 3)), "has 2 columns"),
        ([1.0, 2.0], r"\[\[a, b"),
        (FRAME, "missing cells.*--drop-missing"),
    ],
)
def test_unusable_new_rows(x, message):
    with pytest.raises(InputError, match=message):
        new_rows(x, as_table(FRAME), missing=False)


def test_limits_give_the_size_asked_for(monkeypatch):
    with pytest.raises(InputError, match=r"10,001 columns.*limit is 10,000.*transpose"):
        mixpyro.fit(np.zeros((3, 10_001)))
    with pytest.raises(InputError, match=r"k=1001 is above the limit of 1000"):
        mixpyro.GaussianMixture(k=1001)
    monkeypatch.setattr(limits, "usable_memory", lambda: 16e9)
    with pytest.raises(InputError, match=r"1,000,000,000 rows.*64\.0 GB.*has 16\.0 GB"):
        mixpyro.fit(np.broadcast_to(1.0, (10**9, 8)))
    with pytest.raises(InputError, match=r"100 components to 3 rows in 2,000 columns.*204\.8 GB"):
        mixpyro.fit(np.zeros((3, 2000)), mixpyro.GaussianMixture(k=100))

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import InputError
from mixpyro.data.checks import check_fittable
from mixpyro.data.intake import as_table
from tests.models.own import Correlated
from tests.skew_normal import SkewNormal

X = pd.DataFrame(np.random.default_rng(0).normal(size=(2400, 3)), columns=["a", "b", "c"])


def notices(x, weights=None):
    return [str(notice) for notice in check_fittable(as_table(x, weights), 1, 9)]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X[:1], "only 1 row"),
        (X[:2], "only 2 rows"),
        (X.assign(b=7), "'b' is constant.*Leave"),
        (X.assign(b=np.where(X.a > 0, 0.3, 0.1 + 0.2)), "'b' is constant"),
        (X.assign(b=X.b * 1e-70), "'b' varies by less"),
        (X.assign(d=X.a), "'a' and 'd' are duplicates.*Leave out"),
        (X.assign(d=X.b * 1.8e9 + 32), "'b' and 'd' are duplicates"),
        (X.assign(d=100 - X.a - X.c), "'a', 'c' and 'd' are collinear.*Leave out"),
        (X.assign(d=(X.a + X.c).where(X.b > 0)), "'a', 'c' and 'd' are collinear"),
        (X.assign(yes=X.a > 0, no=X.a <= 0), "'yes' and 'no' are duplicates"),
    ],
)
def test_degenerate_tables_name_the_columns(x, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(x)


def test_the_smallest_k_needs_as_many_distinct_rows():
    with pytest.raises(InputError, match=r"3 distinct rows, too few for 4.*k=3 or less"):
        mixpyro.fit([1, 2, 4] * 9, mixpyro.GaussianMixture(k=[4, 5]))


@pytest.mark.parametrize("row", [[1, np.nan, 1], [np.nan] * 3])
def test_a_family_of_dependent_columns_takes_no_missing_cells(row):
    x = X.copy()
    x.loc[5] = row
    with pytest.raises(InputError, match=r"'b'.* missing cells.*row 5.*not independent.*built-in"):
        mixpyro.fit(x, mixpyro.Mixture(Correlated()))


def test_a_family_of_your_own_takes_no_errors():
    with pytest.raises(InputError, match=r"cannot take errors.*GaussianMixture"):
        mixpyro.fit(X, mixpyro.Mixture(SkewNormal(3.0)), errors=0.1)


@pytest.mark.parametrize(
    "x",
    [
        X + 1e7 * (np.arange(len(X)) % 2)[:, None],
        X + 1e11 * (np.arange(len(X)) % 3)[:, None],
        pd.concat([X, X[:1] + 1e12]),
        X * 1e-30,
        X + 1e9,
        X.assign(d=X.a + X.b + 1e-3 * X.c**2),
        *[mixpyro.datasets.load(name) for name in mixpyro.datasets.names()],
    ],
)
def test_far_clusters_outliers_and_real_tables_draw_no_comment(x):
    assert notices(x) == []


def test_one_row_off_the_plane_is_enough():
    x = X.assign(d=X.a + X.b)
    x.loc[7, "d"] += 1
    assert notices(x) == []


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (X[:3], "3 distinct rows for 3 columns"),
        (X.assign(d=X.a + X.b).astype("float32"), "'a', 'b' and 'd' are nearly collinear"),
        (X.assign(b=X.b > 0), "'b' has only two values"),
        (X.assign(n=range(len(X))), "'n' may hold row numbers"),
        (X.reindex([0, 1, -1, *range(2, 50)]), "no values in 1 row, first in row 2"),
    ],
)
def test_what_the_user_should_know(x, words):
    (notice,) = notices(x)
    assert words in notice


def test_units_that_differ_hugely_are_pointed_out():
    table = as_table(X * [1e-9, 1, 1e9])
    assert not list(mixpyro.GaussianMixture().notices(table))
    (notice,) = mixpyro.GaussianMixture(standardize=False).notices(table)
    assert "'c' spreads 1e+18 times as widely as 'a'" in str(notice)


def test_weights_draw_no_comment():
    assert notices(X, np.arange(len(X)) % 3) == []

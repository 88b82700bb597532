"""Cells such as <0.5, from the file to the fit and to new rows."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixpyro
from mixpyro import DataWarning, GaussianMixture, InputError
from tests.clusters import quiet_fit

LEAD = np.random.default_rng(0).normal(2, 1, 400).round(4)
ONE = GaussianMixture(1)


def typed(values, floor=1.0, ceiling=np.inf):
    return [f"<{floor}" if v < floor else f">{ceiling}" if v > ceiling else f"{v}" for v in values]


def read(cells, **options):
    content = pd.DataFrame({"lead": cells, "site": "x"}).to_csv(index=False, sep=";")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return mixpyro.read_table(io.StringIO(content), **options)


@pytest.mark.parametrize(("floor", "ceiling"), [(1.0, np.inf), (2.5, np.inf), (-0.5, 3.0)])
def test_the_fit_is_the_censored_maximum_likelihood(floor, ceiling):
    fit = mixpyro.fit(read(typed(LEAD, floor, ceiling)), ONE)
    is_left, is_right = floor > LEAD, ceiling < LEAD
    cells = stats.CensoredData(
        LEAD[~(is_left | is_right)], left=[floor] * is_left.sum(), right=[ceiling] * is_right.sum()
    )
    assert fit.limits == {"lead": (floor, ceiling if is_right.any() else None)}
    # The prior moves them by far less than their standard errors, which are 0.05 or more.
    found = fit.means.item(), fit.variances.item() ** 0.5
    np.testing.assert_allclose(found, stats.norm.fit(cells), atol=0.03)


@pytest.mark.parametrize(
    "cells",
    [
        ["<0,5", "1,5", "", "2,25"],
        ["< 0.5", "1.5", "NA", "2.25"],
        ["≤0.5", "1.5", "", "2.25"],
        ["<=0.5 mg/L", "1.5 mg/L", "", "2.25 mg/L"],
        ["<0.5", "1.5 mg/L", "", "2.25 mg/L"],
    ],
)
def test_each_spelling_is_read_as_the_limit(cells):
    np.testing.assert_array_equal(read(cells)["lead"], [0.5, 1.5, np.nan, 2.25])


def test_several_limits_become_the_highest_unless_that_would_lose_a_value():
    assert read(["<0.5", "<1", "1.5", "3"])["lead"].tolist() == [1, 1, 1.5, 3]
    with pytest.raises(InputError, match=r"Row 3 .* '<2', but row 4 holds '1\.5'"):
        read(["<0.5", "<2", "1.5", "3"])
    assert read(["<0.5", "<2", "1.5", "3"], na="<2")["lead"].isna().sum() == 1


def test_a_limit_is_no_code_for_a_missing_value():
    cells = typed(np.append(LEAD, [2000] * 20), -np.inf, 999)
    assert quiet_fit(read(cells), ONE).limits == {"lead": (None, 999)}


@pytest.mark.parametrize("cells", [["<65", ">65"], ["<18", "18-65", ">65"], ["0", "1", "2", ">2"]])
def test_answers_stay_categories(cells):
    assert set(read(cells * 5, categories=True)["lead"].cat.categories) == set(cells)


def test_an_error_blames_the_word_and_not_the_limits_or_units():
    content = "a;b\n<0,5;3,1 mg/L\n1,5;2,2 mg/L\nlost;4,3 mg/L\n2,5;1,4 mg/L\n"
    with pytest.raises(InputError, match="Row 4 of column 'a' holds 'lost'") as refusal:
        mixpyro.read_table(io.StringIO(content))
    assert "Other cells" not in str(refusal.value)


def test_a_transformed_column_loses_its_mark():
    shifted = read(typed(LEAD, -0.5)) - 1
    assert shifted.attrs and mixpyro.fit(shifted, ONE).limits.get("lead") != (-0.5, None)


def test_a_model_that_does_not_censor_says_so():
    with pytest.warns(DataWarning, match="takes them for exact"):
        mixpyro.fit(read(typed(LEAD, -0.5)), GaussianMixture(1, limits=None))


def test_new_rows_need_a_limit_that_the_fit_censors():
    fit = mixpyro.fit(read(typed(LEAD)), ONE)
    below = stats.norm.logcdf(1, fit.means.item(), fit.variances.item() ** 0.5)
    for cell in ("<1", "<0.2"):
        assert fit.log_prob(read([cell, "2.5"]))[0] == pytest.approx(below, abs=1e-3)
    for cell in ("<1.5", ">4"):
        with pytest.raises(InputError, match="which the fit does not have"):
            fit.predict(read([cell, "2.5"]))


def test_the_command_line_keeps_them_censored_throughout(run):
    lead = np.append(LEAD, LEAD + 8)
    pd.DataFrame({"lead": typed(lead), "dose": typed(lead[::-1])}).to_csv("lab.csv", index=False)
    status, out, err = run("fit lab.csv --columns lead --json --save fit.nc --labels out.csv")
    assert status == 0 and "censored at a floor of 1" in err
    assert (json.loads(out)["k"], json.loads(out)["limits"]) == (2, {"lead": [1, None]})
    labelled = pd.read_csv("out.csv")
    assert labelled["lead"].tolist() == typed(lead)
    assert json.loads(run("predict fit.nc out.csv --json").out)["labels"] == [*labelled["cluster"]]

    for cell, expected in (("<1", 0), ("<3", 2)):
        pd.DataFrame({"Lead": [cell]}).to_csv("new.csv", index=False)
        assert run("predict fit.nc new.csv").status == expected
    assert "only a fitted column" in run("fit lab.csv --covariates dose").err


def test_the_envelope_shows_a_value_beyond_a_limit_at_that_limit():
    fit = quiet_fit(np.where(LEAD < 1, 0, LEAD), GaussianMixture(1, limits=(1, None)))
    values, shares = fit.plot("envelope").axes[0].lines[0].get_data()
    assert not shares[values < 1].any() and shares[values >= 1][0] >= (LEAD < 1).mean()

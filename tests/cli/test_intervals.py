"""Limits and errors on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro.data.error_names import measured_by

RNG = np.random.default_rng(0)
ERRORS = RNG.lognormal(0.5, 0.6, 200).round(3)
AGES = (RNG.normal(np.repeat([100, 120], 100), 2) + RNG.normal(0, ERRORS)).round(4)
FIT = "fit table.csv -k 2 --covariance V --json"


def write(**columns):
    pd.DataFrame({"age": AGES} | columns).to_csv("table.csv", index=False)


def expected(**options):
    return mixpyro.fit(AGES, mixpyro.GaussianMixture(2, "V"), **options)


@pytest.mark.parametrize(
    ("name", "cells", "flags"),
    [
        ("age_err", ERRORS, ""),
        ("s[age]", ERRORS, "--columns age"),
        ("age_2se", 2 * ERRORS, ""),
        ("age err (%)", 100 * ERRORS / AGES, ""),
        ("blur", ERRORS, "--errors blur"),
        ("blur", ERRORS, "--errors age=blur"),
    ],
)
def test_a_column_of_errors_is_used_as_such(run, name, cells, flags):
    write(**{name: cells})
    status, out, err = run(f"{FIT} {flags} --save fit.nc")
    fit = expected(errors=ERRORS)
    assert status == 0 and f"those of 'age' from {name!r}" in err
    np.testing.assert_allclose(json.loads(out)["covariances"], fit.covariances, rtol=1e-6)
    found = json.loads(run("predict fit.nc table.csv --json")[1])["probabilities"]
    np.testing.assert_allclose(found, fit.predict_proba(AGES, errors=ERRORS), atol=1e-4)


def test_an_excluded_column_of_errors_is_not_used(run):
    write(age_err=ERRORS)
    found = json.loads(run(f"{FIT} --exclude age_err")[1])["covariances"]
    np.testing.assert_allclose(found, expected().covariances)


@pytest.mark.parametrize(
    ("columns", "flags", "words"),
    [
        (
            {"age_err": np.where(np.arange(200) == 3, np.nan, ERRORS)},
            "",
            "Row 5 of column 'age_err'",
        ),
        ({"age_err": ERRORS, "age_se": ERRORS}, "", "Name one in --errors"),
        ({"mass": AGES[::-1], "blur": ERRORS}, "--errors blur", "--errors COLUMN=blur"),
        ({}, "--limits 1-5", "--limits takes"),
        ({}, "--limits mass=1:5", "names the column 'mass'"),
    ],
)
def test_what_is_unclear_is_refused(run, columns, flags, words):
    write(**columns)
    status, _, err = run(f"{FIT} {flags}")
    assert status == 2 and words in err


@pytest.mark.parametrize(
    ("flags", "limits"),
    [("", {"age": [99, None]}), ("--limits none", {}), ("--limits age=:121", {"age": [None, 121]})],
)
def test_limits(run, flags, limits):
    write(age=AGES.clip(99))
    assert json.loads(run(f"{FIT} {flags}")[1])["limits"] == limits


@pytest.mark.parametrize(
    "name",
    ["t_err", "T error", "e_t", "s[t]", "t.se", "err(t)", "terr", "t 2σ", "±t", "t_err (Ma)"],  # noqa: RUF001
)
def test_names_of_errors(name):
    assert measured_by(name, ["t (Ma)", "mass", name]) == "t (Ma)"


@pytest.mark.parametrize("name", ["t_sd", "t_max", "error", "ts", "t_sex", "mass_se2x", "set"])
def test_names_of_measurements(name):
    assert measured_by(name, ["t", "mass", name]) is None

"""Weights and subjects on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
SUBJECTS = np.arange(60).repeat(5)
OWN = RNG.normal(size=(60, 2)) + np.repeat([[0, 0], [6, 0]], 30, axis=0)
FRAME = pd.DataFrame(RNG.normal(OWN[SUBJECTS], 0.15), columns=["a", "b"])
NAMED = [f"P-{one:03}" for one in SUBJECTS]


def answer(run, options="", **columns):
    FRAME.assign(**columns).to_csv("table.csv", index=False)
    out = run(f"fit table.csv --json {options}")
    assert out.status == 0, out.err
    return json.loads(out.out), out.err


@pytest.mark.parametrize(
    "columns",
    [
        {"subject": NAMED},
        {"Patient No": 1000 + 7 * SUBJECTS},
        {"participant": SUBJECTS},
        {"id": SUBJECTS},
        {"who": NAMED},
        {"patient_id": SUBJECTS, "record_id": np.arange(300), "family_id": SUBJECTS // 3},
    ],
)
def test_ids_that_repeat_are_subjects(run, columns):
    found, notes = answer(run, **columns)
    assert (found["k"], found["n_subjects"], found["columns"]) == (2, 60, ["a", "b"])
    assert f"Took {next(iter(columns))!r} for subjects" in notes


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ("--subjects none", {"subject": NAMED}),
        ("--exclude subject", {"subject": NAMED}),
        ("", {"cluster_id": NAMED}),
        ("", {"subject": np.where(SUBJECTS < 30, "maths", "art")}),
        ("", {"id": [f"R{at}" for at in range(300)]}),
    ],
)
def test_other_columns_are_not(run, options, columns):
    found, notes = answer(run, f"-k 2 {options}", **columns)
    assert "n_subjects" not in found and "for subjects" not in notes


def test_subjects_by_name_with_rows_left_out(run):
    holed = FRAME["a"].mask(SUBJECTS == 0)
    found, _ = answer(run, "--subjects batch --drop-missing --bootstrap 5", batch=SUBJECTS, a=holed)
    assert (found["k"], found["n_subjects"]) == (2, 59) and 59 < found["n_effective"] < 70


def test_whole_totals_need_a_weighting(run):
    totals = RNG.integers(500, 3000, 300)
    found, _ = answer(run, "-k 2 --weights w --weighting sampling", w=totals)
    assert found["n_effective"] == pytest.approx(totals.sum() ** 2 / (totals**2).sum())
    out = run("fit table.csv --weights w")
    assert out.status == 2 and "--weighting" in out.err


def test_a_factor_structure_in_lower_case(run):
    found = json.loads(run("fit example:iris -k 2 --covariance uuu1 --json").out)
    assert found["structure"] == "UUU1" and np.shape(found["loadings"]) == (2, 4, 1)

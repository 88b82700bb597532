"""Maximum likelihood against StepMix from the same start. The recipe is beside the values."""

import functools
import json

import numpy as np
import pandas as pd
import pytest

import mixpyro
from tests.reference.stepmix.recipe import HERE, HOLED, start
from tests.surveys import ITEMS

TABLE, VALUES = pd.read_csv(HERE / "survey.csv"), json.loads((HERE / "values.json").read_text())
COLUMNS = {"plain": ITEMS, "holes": HOLED, "mixed": [*ITEMS, "score", "mass"], "covariates": ITEMS}


@functools.cache
def fitted(case):
    """The fit, and the places of StepMix's classes among its own."""
    structure = "VVV" if case == "mixed" else "auto"
    fit = mixpyro.fit(
        TABLE[COLUMNS[case]],
        mixpyro.LatentClassMixture(3, covariance=structure, prior=None),
        mixpyro.EM(init=start(TABLE), tol=1e-14, max_iter=20_000),
        covariates=TABLE[["age", "sex"]] if case == "covariates" else None,
    )
    gaps = np.array(VALUES[case]["probabilities"])[:, None] - fit.item_probabilities.to_numpy()
    return fit, np.abs(gaps).sum(axis=-1).argmin(axis=1)


def assert_agrees(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("case", COLUMNS)
def test_the_log_likelihood_and_the_item_probabilities(case):
    fit, order = fitted(case)
    assert_agrees(fit.log_likelihood, VALUES[case]["log_likelihood"])
    assert_agrees(fit.item_probabilities.iloc[order], VALUES[case]["probabilities"])


def test_the_means_of_the_normal_block():
    fit, order = fitted("mixed")
    assert_agrees(fit.means[order, -2:], VALUES["mixed"]["means"])


def test_the_coefficients():
    fit, order = fitted("covariates")
    assert list(fit.coefficients) == ["intercept", "age", "sex=m"]
    own = fit.coefficients.to_numpy()[order]
    assert_agrees(own - own[0], VALUES["covariates"]["coefficients"])


@pytest.mark.parametrize("outcome", ["outcome", "vote"])
def test_the_corrected_outcome_means(outcome):
    fit, order = fitted("plain")
    assert_agrees(fit.outcome_means(TABLE[outcome])["mean"].iloc[order], VALUES["plain"][outcome])

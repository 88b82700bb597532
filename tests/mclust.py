"""mclust's answers, and the tables that they belong to."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import priors

PRIORS = {"no_prior": None, "prior": priors.FraleyRaftery()}
# The enzyme data may not be redistributed, so they are looked for beside the checkout.
_ENZYME = Path(__file__).parents[2] / "shared" / "data" / "enzyme.csv"


@cache
def reference(name):
    return json.loads((Path(__file__).parent / "reference" / "mclust" / f"{name}.json").read_text())


def table(name):
    if name != "enzyme":
        return mixpyro.datasets.load(name).to_numpy(dtype=float)
    if not _ENZYME.exists():
        pytest.skip("the enzyme data are not at hand")
    return pd.read_csv(_ENZYME).to_numpy()


def assert_same_parameters(fit, expected, tolerance):
    """Relative to each parameter's own size. mclust's components are put in our order first."""
    means, covariances = np.array(expected["means"]), np.array(expected["covariances"])
    order = np.lexsort(means.T[::-1])
    units = np.sqrt(np.diagonal(covariances[order], axis1=1, axis2=2))
    np.testing.assert_allclose(fit.weights, np.array(expected["weights"])[order], atol=tolerance)
    np.testing.assert_allclose((fit.means - means[order]) / units, 0, atol=tolerance)
    errors = (fit.covariances - covariances[order]) / units[:, None] / units[..., None]
    np.testing.assert_allclose(errors, 0, atol=tolerance)

"""Write values.json and survey.csv: ``python -m tests.reference.stepmix.recipe``.

It needs StepMix (Morin et al. 2025), and made those files with version 3.0.0. Every fit is by
maximum likelihood, and begins with an M-step from the memberships of ``start``.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from tests.surveys import ITEMS, survey

HERE = Path(__file__).parent
HOLED = [f"{name} with holes" for name in ITEMS]


def start(table):
    return 0.1 + 0.7 * np.eye(3)[table["first guess"]]


def simulated():
    x, covariates, labels = survey([*ITEMS, "score", "mass"], n=500, seed=1)
    rng = np.random.default_rng(2)
    holed = x[ITEMS].mask(rng.random((len(x), len(ITEMS))) < 0.15).set_axis(HOLED, axis=1)
    more = {
        "first guess": np.where(rng.random(len(x)) < 0.7, labels, rng.integers(3, size=len(x))),
        "outcome": 2.0 * labels + rng.normal(size=len(x)),
        "vote": np.array(["left", "right"])[1 * (rng.random(len(x)) < 0.2 + 0.3 * labels)],
    }
    return pd.concat([x, holed, covariates], axis=1).assign(**more).round(6)


def values(table):
    from stepmix import StepMix

    class FromStart(StepMix):
        def _initialize_parameters(self, X, random_state):
            self.log_resp_, self.weights_ = np.log(start(table)), start(table).mean(axis=0)
            self._initialize_parameters_measurement(X, random_state)
            self._mm.m_step(X, start(table))

    def fitted(x, y=None, **settings):
        model = FromStart(3, abs_tol=1e-15, max_iter=20_000, progress_bar=0, **settings)
        return model.fit(x, y)

    def codes(names):
        found = table[names].apply(lambda cells: cells.astype("category").cat.codes)
        return found.where(found >= 0).to_numpy(dtype=float)

    def described(model, x, y=None, probabilities=None):
        found = model.get_parameters()["measurement"]
        padded = (probabilities or (lambda own: own))(found)["pis"]
        # Each item has three places, of which a yes or no uses two.
        used = [3 * at + level for at in range(7) for level in range(2 + (at == 6))]
        return {"log_likelihood": model.score(x, y) * len(x), "probabilities": padded[:, used]}

    x, holed, found = codes(ITEMS), codes(HOLED), {}
    found["plain"] = described(fitted(x, measurement="categorical"), x)
    found["holes"] = described(fitted(holed, measurement="categorical_nan"), holed)

    mixed = np.hstack([x, table[["score", "mass"]]])
    blocks = {
        "items": {"model": "categorical", "n_columns": 7},
        "normal": {"model": "gaussian_full", "n_columns": 2, "reg_covar": 0.0},
    }
    model = fitted(mixed, measurement=blocks)
    found["mixed"] = described(model, mixed, probabilities=lambda own: own["items"])
    found["mixed"]["means"] = model.get_parameters()["measurement"]["normal"]["means"]

    z = np.column_stack([table["age"], table["sex"] == "m"])
    newton = {"method": "newton-raphson", "tol": 1e-12}
    model = fitted(
        x, z, measurement="categorical", structural="covariate", structural_params=newton
    )
    slopes = model.get_parameters()["structural"]["beta"]
    found["covariates"] = described(model, x, z) | {"coefficients": slopes - slopes[0]}

    corrected = {"measurement": "categorical", "n_steps": 3, "correction": "BCH"}
    model = fitted(x, table[["outcome"]], structural="gaussian_unit", **corrected)
    found["plain"]["outcome"] = model.get_parameters()["structural"]["means"][:, 0]
    model = fitted(x, codes(["vote"]), structural="categorical", **corrected)
    found["plain"]["vote"] = model.get_parameters()["structural"]["pis"]
    return found


if __name__ == "__main__":
    simulated().to_csv(HERE / "survey.csv", index=False)
    found = values(pd.read_csv(HERE / "survey.csv"))
    (HERE / "values.json").write_text(json.dumps(found, default=np.ndarray.tolist) + "\n")

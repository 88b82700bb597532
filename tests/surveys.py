"""A simulated survey with three classes, columns of every kind, and two covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

YES = np.array([[0.85] * 6, [0.85] * 3 + [0.15] * 3, [0.15] * 6])
COLOURS = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
# The intercept, age and sex=m, against the first class.
COEFFICIENTS = np.array([[0.0, 0.0, 0.0], [-2.7, 0.06, 0.5], [1.75, -0.05, 0.0]])
ITEMS = [*(f"q{at}" for at in range(6)), "colour"]
MIXED = ["q0", "q3", "colour", "score", "income", "visits", "wind"]
KINDS = {"income": "lognormal", "visits": "count", "wind": "degrees"}


class Survey(NamedTuple):
    x: pd.DataFrame
    covariates: pd.DataFrame
    labels: np.ndarray

    @property
    def kinds(self):
        return {name: kind for name, kind in KINDS.items() if name in self.x}


def survey(columns=ITEMS, n=300, seed=0, holes=0.0):
    rng = np.random.default_rng(seed)
    age, is_male = rng.normal(45, 12, n), rng.random(n) < 0.5
    labels = _drawn(np.column_stack([np.ones(n), age, is_male]) @ COEFFICIENTS.T, rng)
    x = {f"q{at}": np.where(rng.random(n) < YES[labels, at], "yes", "no") for at in range(6)}
    x["colour"] = np.array(["blue", "green", "red"])[_drawn(np.log(COLOURS[labels]), rng)]
    shared = rng.normal(size=n)
    x["score"] = 20 * labels + 10 * shared
    x["mass"] = 70 - 3 * labels + rng.normal(size=n) + shared
    x["income"] = np.exp(9 + labels + 0.3 * shared + 0.4 * rng.normal(size=n))
    x["visits"] = rng.poisson(np.array([0.5, 3, 8])[labels])
    x["wind"] = np.degrees(rng.vonmises(np.radians([0, 120, 200])[labels], 4)) % 360
    x = pd.DataFrame(x)[columns]
    covariates = pd.DataFrame({"age": age, "sex": np.where(is_male, "m", "f")})
    return Survey(x.mask(rng.random(x.shape) < holes), covariates, labels)


def _drawn(logits, rng):
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)

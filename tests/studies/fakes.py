"""Estimators whose answers are known, and which compile nothing."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm


@dataclass
class Slicer:
    """Cuts the first column at its quantiles, and has one normal density for each column."""

    k: int = 2
    spread: float = 1.0
    least_rows: int = 0

    def fit(self, x, sample_weight=None):
        x = np.asarray(x)
        if len(x) < self.least_rows:
            raise ArithmeticError("too few rows")
        self.mean_ = np.average(x, axis=0, weights=sample_weight)
        self.cuts_ = np.quantile(x[:, 0], np.arange(1, self.k) / self.k)
        return self

    def predict(self, x):
        return np.searchsorted(self.cuts_, np.asarray(x)[:, 0])

    def score_samples(self, x):
        return norm.logpdf(np.asarray(x), self.mean_, self.spread).sum(axis=1)

"""mclust and scikit-learn, each choosing its own model by BIC, as candidates for a study."""

import atexit
import functools
import json
import subprocess
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.mixture import GaussianMixture

# One R process serves every fit: a line of numbers goes in, and a line of JSON comes out.
_SERVER = r"""
suppressMessages(library(mclust))
listed <- function(v) paste0("[", paste(sprintf("%.17g", v), collapse = ","), "]")
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  v <- scan(text = line, quiet = TRUE)
  x <- matrix(v[-(1:3)], ncol = v[3], byrow = TRUE)
  set.seed(v[1])
  prior <- if (v[2]) priorControl()
  fit <- try(Mclust(drop(x), prior = prior, verbose = FALSE), silent = TRUE)
  if (!inherits(fit, "Mclust")) cat("null\n") else {
    p <- fit$parameters
    sigma <- if (v[3] == 1) rep_len(p$variance$sigmasq, fit$G) else p$variance$sigma
    cat(sprintf('["%s",%s,%s,%s]\n', fit$modelName, listed(p$pro), listed(p$mean), listed(sigma)))
  }
  flush(stdout())
}
"""


@functools.cache
def _r():
    process = subprocess.Popen(
        ["Rscript", "-e", _SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    atexit.register(process.communicate)
    return process


@dataclass(repr=False)
class Mclust(DensityMixin, BaseEstimator):
    """``Mclust(x)`` with its defaults, or with ``prior = priorControl()``. Not for threads."""

    prior: bool = False
    random_state: int | None = None

    def fit(self, x):
        x = np.asarray(x, dtype=float)
        d = x.shape[1]
        print(self.random_state, int(self.prior), d, *x.ravel(), file=_r().stdin, flush=True)
        if (answer := json.loads(_r().stdout.readline())) is None:
            raise RuntimeError("Mclust returned no model.")
        self.covariance_type, self.weights_, means, covariances = answer
        self.means_ = np.reshape(means, (-1, d))
        self.covariances_ = np.reshape(covariances, (-1, d, d))
        self.n_components_ = len(self.weights_)
        return self

    def predict(self, x):
        return self._log_joint(x).argmax(axis=0)

    def score_samples(self, x):
        return logsumexp(self._log_joint(x), axis=0)

    def _log_joint(self, x):
        # SciPy takes a matrix in mixed units for singular, so the columns are scaled first.
        unit = np.sqrt(np.diagonal(self.covariances_, axis1=1, axis2=2).mean(axis=0))
        densities = [
            multivariate_normal(mean / unit, covariance / np.outer(unit, unit)).logpdf(x / unit)
            for mean, covariance in zip(self.means_, self.covariances_, strict=True)
        ]
        return np.log(self.weights_)[:, None] + densities - np.log(unit).sum()


@dataclass(repr=False)
class SklearnBIC(BaseEstimator):
    """The lowest BIC over scikit-learn's four structures and K = 1..9, with its other defaults."""

    random_state: int | None = None

    def fit(self, x):
        # With one column the other two structures repeat these.
        structures = ["tied", "full"] + ["spherical", "diag"] * (x.shape[1] > 1)
        with warnings.catch_warnings(action="ignore"):
            fits = [
                GaussianMixture(k, covariance_type=name, random_state=self.random_state).fit(x)
                for name in structures
                for k in range(1, 10)
            ]
        self.best_estimator_ = min(fits, key=lambda fit: fit.bic(x))
        self.best_estimator_.n_components_ = self.best_estimator_.n_components
        return self

    def predict(self, x):
        return self.best_estimator_.predict(x)


def mclust_table(name):
    """A labelled table that ships with mclust, whose first column is the class."""
    script = f'data({name}, package = "mclust"); write.csv({name}, row.names = FALSE)'
    return subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True, check=True
    ).stdout

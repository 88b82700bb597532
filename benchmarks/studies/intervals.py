"""How well missing, rounded and censored cells are treated.

    python -m benchmarks.studies.intervals STUDY [--replicates N]

Each table's result is written as it finishes and a run resumes from there, so empty the folder
after a change to the library.
"""

from unittest import mock

import numpy as np
from scipy import stats

import mixpyro
from benchmarks.harness import clusters
from benchmarks.studies.defaults import markdown
from benchmarks.studies.ordinary_data import run_as_asked
from mixpyro import GaussianMixture
from mixpyro.data.intake import as_table
from mixpyro.data.intervals import Intervals
from mixpyro.inference import long_tables
from mixpyro.models.intervals.form import Form
from mixpyro.results.mixing import mixing as diagnostics

MEANS = np.array([[0.0, 0.0], [5.0, 4.0]])
COVARIANCES = np.array([[[1, 0.5], [0.5, 1]], [[2, -0.6], [-0.6, 1]]])
_ROWS = 20  # of each replicate of the filter's error


def filter_error(cells, d, correlation, rng):
    """The error in a row's log probability, against SciPy's, for rows drawn from the normal."""
    law = stats.multivariate_normal(np.zeros(d), correlation + (1 - correlation) * np.eye(d))
    x = law.rvs(_ROWS, random_state=rng)
    low, high = (x.round() - 0.5, x.round() + 0.5) if cells != "censored" else (x, x)
    if cells != "rounded":
        low, high = np.where(x > 0.5, 0.5, low), np.where(x > 0.5, np.inf, high)
    form, errors = Form.of({"means": law.mean[None], "covariances": law.cov[None]}), []
    for row, one, other in zip(x, low, high, strict=True):
        if (wide := one < other).any():
            hidden = Intervals(one[None], other[None], None, None).hidden(wide.sum(), np.arange(d))
            found = form.log_densities(row[:, None], np.zeros((d, 1)), hidden) + hidden.log_widths()
            errors.append(abs(found.item() - _rectangle(law.cov, row, one, other, wide)))
    return {"mean error": np.sum(errors) / _ROWS, "largest error": max(errors)}


def _rectangle(covariance, row, low, high, wide):
    among, across = covariance[~wide][:, ~wide], covariance[~wide][:, wide]
    slopes, exact = np.linalg.solve(among, across), 0.0
    if not wide.all():
        exact = stats.multivariate_normal(cov=among).logpdf(row[~wide])
    spread = covariance[wide][:, wide] - across.T @ slopes
    law = stats.multivariate_normal(row[~wide] @ slopes, spread, seed=0, abseps=1e-9, maxpts=20_000)
    return exact + np.log(law.cdf(high[wide], lower_limit=low[wide]))


def _two_groups(cells, rng):
    labels = rng.integers(2, size=300)
    x = (
        MEANS[labels]
        + (np.linalg.cholesky(COVARIANCES)[labels] @ rng.normal(size=(300, 2, 1)))[..., 0]
    )
    if cells == "missing":  # at random, but not completely
        is_high = x[:, 1] % 4 < 2
        x[rng.random(300) < np.where(is_high, 0.45, 0.15), 0] = np.nan
    return x.clip([-0.8, -1], [6, 4.8]) if cells == "censored" else x


def coverage(cells, method, rng):
    """The share of the means and of the spreads that their 90% intervals cover."""
    x, model = _two_groups(cells, rng), GaussianMixture(2, "VVV")
    if method == "bootstrap":
        fit = mixpyro.fit(x, model).bootstrap()
    elif method == "reversible-jump":
        fit = mixpyro.fit(x, model, mixpyro.ReversibleJump(600, 150, 1, moves="paper")).given(2)
    else:
        fit = mixpyro.fit(x, model, mixpyro.NUTS(500, 200, 1) if method == "nuts" else method)

    def covered(draws, truth):
        low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        return np.mean((low < truth) & (truth < high))

    variances = (np.diagonal(own, 0, -2, -1) for own in (fit.draws["covariances"], COVARIANCES))
    return {"means": covered(fit.draws["means"], MEANS), "spreads": covered(*variances)}


def _single_normal(cells, n, d, rng):
    x = rng.normal(rng.random(d), 1, (n, d)) + 0.5 * rng.normal(size=(n, 1))
    if "rounded" in cells:
        x = np.round(x / rng.choice([0.1, 0.5, 1.0]))
    if "censored" in cells:
        x = x.clip(*np.quantile(x, [rng.uniform(0, 0.25), 0.9], axis=0, method="nearest"))
    if "imputed" in cells:
        x = np.where(holes := rng.random(x.shape) < 0.03, np.nan, x)
        x = np.where(holes, (np.nanmedian if "median" in cells else np.nanmean)(x, axis=0), x)
    return x


def nulls(cells, n, d, rng):
    return {"K = 1": mixpyro.fit(_single_normal(cells, n, d, rng), as_is=True).k == 1}


def false_limits(cells, n, d, rng):
    (bound,) = GaussianMixture(1, "VVV").bind(as_table(_single_normal(cells, n, d, rng)))
    return {"limit": bound.recording.has_limits}


def screening(cells, d, rng):
    """What the default loses in BIC, beside a search that filters every candidate."""
    x = clusters(300, d, 3, rng.integers(2**32), spread=2.0)[0].round()
    if "censored" in cells:
        x = x.clip(*np.quantile(x, [0.2, 0.9], axis=0, method="nearest"))
    model = GaussianMixture(range(1, 6))
    cheap = mixpyro.fit(x, model)
    with mock.patch.multiple(long_tables, _COSTLY_STEPS=np.inf, _COSTLY_LIMITS=np.inf):
        filtered = mixpyro.fit(x, model)
    ours, theirs = (fit.selection.query("chosen")["bic"].item() for fit in (cheap, filtered))
    return {
        "same K": cheap.k == filtered.k,
        "as good": ours > theirs - 2,
        "largest loss": theirs - ours,
    }


def mixing(cells, rng):
    """Effective draws of K per sweep, and P(K = 2)."""
    method = mixpyro.ReversibleJump(4000, 500, 2, thin=1)
    fit = mixpyro.fit(_two_groups(cells, rng), GaussianMixture(range(1, 7), "VVV"), method)
    return {
        "effective": diagnostics(fit.k_draws).ess_bulk / 8000,
        "P(2)": fit.k_posterior[2],
    }


_UNCENSORED = ("raw", "rounded", "imputed", "rounded, imputed", "rounded, imputed median")
STUDIES = {
    "filter": (
        filter_error,
        {"cells": ("rounded", "censored", "ratings"), "d": (2, 5), "correlation": (0.3, 0.6, 0.9)},
        10,
    ),
    "coverage": (
        coverage,
        {
            "cells": ("missing", "censored"),
            "method": ("variational", "bootstrap", "reversible-jump", "nuts"),
        },
        60,
    ),
    "nulls": (
        nulls,
        {"cells": (*_UNCENSORED, "censored", "rounded, censored"), "n": (60, 400), "d": (1, 3)},
        8,
    ),
    "false-limits": (false_limits, {"cells": _UNCENSORED, "n": (30, 200, 2000), "d": (1, 5)}, 100),
    "screening": (screening, {"cells": ("rounded", "rounded, censored"), "d": (2, 5)}, 10),
    "mixing": (mixing, {"cells": ("exact", "missing", "censored")}, 3),
}


def main():
    factors, found = run_as_asked(STUDIES, __doc__, "intervals-")
    scores = found.columns.difference(list(factors))
    how = {name: "max" if name.startswith("largest") else "mean" for name in scores}
    print(markdown(found.groupby(list(factors), sort=False).agg(how).round(4)))
    print(f"Over all {len(found)} tables:", found.agg(how).round(4).to_dict())


if __name__ == "__main__":
    main()

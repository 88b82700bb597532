"""The estimates of Zhang et al. (2004, Tables 3 and 4) and ours, as errors against the truth.

python -m benchmarks.studies.zhang_estimates

"Like columns" is the correlation of the variances along the axes with the true ones of the columns.
"""

import warnings

import numpy as np
import pandas as pd

import mixpyro
from benchmarks.studies.defaults import markdown
from benchmarks.studies.zhang_table import MODEL
from tests.inference.reversible_jump.support import design

SAMPLES = 4


def errors(estimates, truth):
    """Return the largest error of a weight, and root mean square errors of the rest.

    The order of the paper's axes is not given, so variances are summed over them.
    """
    weights, means, variances = map(np.array, estimates)
    sizes, totals = np.array(truth["sizes"]), np.trace(truth["covariances"], 0, 1, 2)
    return {
        "weights": np.abs(weights - sizes / sizes.sum()).max(),
        "means": np.mean((means - truth["means"]) ** 2) ** 0.5,
        "total variances": np.mean((variances.sum(axis=1) / totals - 1) ** 2) ** 0.5,
    }


def main() -> None:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for number in (4, 5):
        truth = design(number)[1]
        theirs, k = truth["published_estimates"], len(truth["sizes"])
        rows = {"Paper": errors(theirs.values(), truth)}
        of_columns = np.diagonal(truth["covariances"], 0, 1, 2).ravel()
        rows["Paper"]["like columns"] = np.corrcoef(np.ravel(theirs["variances"]), of_columns)[0, 1]
        for sample in range(SAMPLES):
            fit = mixpyro.fit(design(number, sample)[0], MODEL, "reversible-jump").given(k)
            estimates = fit.weights, fit.means, fit.scales**2
            rows[f"Sample {sample + 1}"] = errors(estimates, truth) | {
                "like columns": np.corrcoef(estimates[2].ravel(), of_columns)[0, 1]
            }
            if (number, sample) == (5, 0):
                print(*(one.round(2) for one in estimates), sep="\n")
        table = pd.DataFrame(rows).T.rename_axis(f"Design {number}")
        print(markdown(table.round(3)), flush=True)


if __name__ == "__main__":
    main()

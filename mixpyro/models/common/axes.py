"""The parameters and the averaging that families with explicit axes share."""

import numpy as np

from mixpyro.models.parameters import Parameter, Parameters
from mixpyro.numerics.arrays import nearest_orthogonal

# These are not monitored. The data do not determine them in a round cluster, and the covariances
# show any disagreement that matters.
AXES_AND_SCALES = {
    "axes": Parameter("column", "axis", monitored=False),
    "scales": Parameter("axis", monitored=False),
}


def mean_axes(draws: Parameters) -> Parameters:
    """Return the orthogonal matrices nearest to the mean axes, and root mean squared scales."""
    axes = nearest_orthogonal(draws["axes"].mean(axis=0))
    variances = (draws["scales"] ** 2).mean(axis=0)
    covariances = axes * variances[:, None, :] @ axes.mT
    return {"axes": axes, "scales": np.sqrt(variances), "covariances": covariances}

"""Every supported pair of a family and a method, with settings that keep a run short."""

import pytest

import mixpyro
from tests.clusters import FAMILIES

SHORT_METHODS = {
    "em": mixpyro.EM(),
    "variational": mixpyro.Variational(),
    "reversible-jump": mixpyro.ReversibleJump(draws=100, warmup=200, chains=2, thin=2),
    "optimize": mixpyro.Optimize(),
    "svi": mixpyro.SVI(),
    "nuts": mixpyro.NUTS(draws=100, chains=2),
}

_PAIRS = [(family, method) for family in FAMILIES for method in SHORT_METHODS]
every_pair = pytest.mark.parametrize(("family", "method"), _PAIRS)


def same_partition(labels, truth):
    """Whether two labellings are one partition, whatever the groups are called."""
    pairs = set(zip(labels.tolist(), truth.tolist(), strict=True))
    return len(pairs) == len(set(labels.tolist())) == len(set(truth.tolist()))

"""A user's NumPyro model finds the released sites, and the released density over them."""

import numpy as np
import pytest

from tests.released.programs import CASES, RESOLUTIONS, traced
from tests.released.recorded import recorded


@pytest.mark.parametrize("name", recorded("programs"))
@pytest.mark.usefixtures("spread_steps")
def test_sites_and_joint_density(name):
    """That release spread every step. Now only a fine one is, as the changelog says."""
    was = recorded("programs")[name]
    for resolution, expected in zip(RESOLUTIONS, was["log_densities"], strict=True):
        density, sites = traced(CASES[name], resolution, was["values"])
        assert (sites["latent"], sites["observed"]) == (was["latent"], was["observed"])
        assert density == pytest.approx(expected, rel=0, abs=1e-8)
        for site, value in was["deterministic"].items():
            found = sites["deterministic"][site]
            np.testing.assert_allclose(found, value, 1e-9, 1e-12, err_msg=site, strict=True)

"""A user's NumPyro model finds the released sites, and the released density over them."""

import numpy as np
import pytest

from tests.released.programs import CASES, RESOLUTIONS, traced
from tests.released.recorded import RELEASES, recorded


@pytest.mark.parametrize(
    ("release", "name"), [(one, name) for one in RELEASES for name in recorded("programs", one)]
)
def test_sites_and_joint_density(release, name, request):
    if release == "0.1.0":  # which spread every step, as the changelog says
        request.getfixturevalue("spread_steps")
    was = recorded("programs", release)[name]
    for resolution, expected in zip(RESOLUTIONS, was["log_densities"], strict=True):
        density, sites = traced(CASES[name], resolution, was["values"])
        assert (sites["latent"], sites["observed"]) == (was["latent"], was["observed"])
        assert density == pytest.approx(expected, rel=0, abs=1e-8)
        if resolution and "column_scales" in was["deterministic"]:
            continue  # which depend on the steps, and were recorded without any
        for site, value in was["deterministic"].items():
            found = sites["deterministic"][site]
            np.testing.assert_allclose(found, value, 1e-9, 1e-12, err_msg=site, strict=True)

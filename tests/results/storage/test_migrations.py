"""Each step between formats, on the cases that the earlier files do not hold."""

import numpy as np
import pytest

from mixpyro.results.storage import migrations
from mixpyro.results.storage.netcdf import FORMAT_VERSION

TALLY = np.arange(24).reshape(4, 2, 3)
MOVES = ("split_combine", "birth_death", "guided", "near")


def format_1(moves, stats):
    details = {"chain0_sweeps": np.array(7), "chain0_tally": TALLY, "chain1_tally": 2 * TALLY}
    return {"settings": {"moves": moves}, "sample_stats": dict.fromkeys(stats), "details": details}


def test_every_earlier_format_has_a_step():
    assert len(migrations._STEPS) == FORMAT_VERSION - 1


@pytest.mark.parametrize(("moves", "rates"), [("paper", [1, 1, 0, 0]), ("auto", [1, 2, 0.5, 1])])
def test_format_1_chains_get_named_tallies_and_the_released_rates(moves, rates):
    details = migrations._from_format_1(format_1(moves, ["lp", "split_tried"]))["details"]
    assert [details.pop(f"schedule_{move}") for move in MOVES] == rates
    for number, tally in enumerate([TALLY, 2 * TALLY]):
        np.testing.assert_equal([details.pop(f"chain{number}_tally_{m}") for m in MOVES], tally)
    assert details == {"chain0_sweeps": 7}


def test_format_1_chains_at_a_fixed_k_get_no_schedule():
    assert migrations._from_format_1(format_1("auto", ["lp"]))["details"] == {"chain0_sweeps": 7}

"""What a pass over the rows returns."""

from typing import Any, NamedTuple


class Moments(NamedTuple):
    """A soft partition, summarised. Every start takes this form, whatever the family."""

    counts: Any  # (slots,)
    means: Any  # (slots, d), less the table's centre
    scatters: Any  # (slots, d, d), about each mean


class Expectation(NamedTuple):
    """What one pass over the rows yields."""

    log_normaliser: Any  # the sum over rows of log sum_k rho_ik
    counts: Any  # (slots,) summed responsibilities
    statistics: Any  # whatever else the family's update needs

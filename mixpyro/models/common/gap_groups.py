"""The groups of rows that gaps part, found before any fit."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.gaps import widest_gap
from mixpyro.data.scales import mean_and_covariance
from mixpyro.models.data import Data

# A cut through evenly spaced groups gains nothing per row, and one through a normal group -0.19.
_HOPELESS, _CUT_COST, _MOST_UNCLEAR = -0.1, 4.0, 6
# Groups that are closer, in standard deviations, overlap. A cut would then narrow their tails.
_WIDE_GAP = 5.0
_CLEAR_GAP, _MOST_GAPS, _FEWEST_GAP_ROWS, _MOST_GAP_ROWS = 12.0, 80, 2, 2000
THINNEST = 1e-8  # the least variance of a group, as a share of the pilot's


def groups_between_gaps(data: Data) -> list[WeightedRows]:
    """Return groups of a bounded sample of the rows, with a wide gap between any two.

    Categories and counts have gaps everywhere, so only the normal block is cut.
    """
    if data.normal is not data:
        return [] if data.normal is None else data.normal.derived(groups_between_gaps)
    return _joined_unless_apart([*data.derived(pieces)], data.column_scales)


def pieces(data: Data) -> list[WeightedRows]:
    """Cut a bounded sample of the rows at every gap that chance would seldom make.

    The first cut through a row of groups leaves two wide halves, and shows little. So cutting goes
    on, and each cut stands if it is clear together with those beneath it.
    """
    if data.undivided is not None:
        source, scales = data.undivided
        return [WeightedRows(x / scales, own) for x, own in source.derived(pieces)]
    nodes, cuts = [data.pilot_rows.thinned(_MOST_GAP_ROWS)], dict[int, tuple[float, int]]()
    waiting = {0: 0}  # with the number of unclear cuts in a row above each
    while waiting and len(cuts) < _MOST_GAPS:
        at = max(waiting, key=lambda at: len(nodes[at].values))
        rows, unclear = nodes[at], waiting.pop(at)
        # Weights must not turn the spaces between a few distinct rows into gaps, and chance gains
        # more where hardly a row is spare.
        count = max(len(rows.values), 3)
        trust = min(1.5 * (count - 2) / count, 1.0) / max(rows.weights.mean(), 1.0)
        gap = widest_gap(rows, data.rounding_variance, _FEWEST_GAP_ROWS, _CLEAR_GAP / trust)
        if gap is None or not gap.gain > _HOPELESS * rows.weights.sum():
            continue
        # Far from the origin, rounding error can put every row on one side.
        if np.ptp((is_above := gap.is_above(rows.values)) * 1):
            cuts[at] = trust * gap.gain - _CUT_COST, len(nodes)
            unclear = 0 if trust * gap.gain > _CLEAR_GAP else unclear + 1
            waiting |= {
                len(nodes) + side: unclear for side in range(2 * (unclear <= _MOST_UNCLEAR))
            }
            nodes += [WeightedRows(*(a[side] for a in rows)) for side in (is_above, ~is_above)]
    gains, groups = np.zeros(len(nodes)), [[rows] for rows in nodes]
    for at, (gain, child) in reversed(cuts.items()):
        if (total := gain + gains[child : child + 2].sum()) > _CLEAR_GAP - _CUT_COST:
            gains[at], groups[at] = total, groups[child] + groups[child + 1]
    return groups[0]


def _joined_unless_apart(groups: list[WeightedRows], scales: np.ndarray) -> list[WeightedRows]:
    """Join the closest two groups, until a wide gap lies between any two."""
    moments = [mean_and_covariance(x / scales, weights) for x, weights in groups]
    while len(groups) > 1:
        counts = np.array([rows.weights.sum() for rows in groups])
        means, covariances = map(np.array, zip(*moments, strict=True))
        gaps = means[:, None] - means
        across = gaps / (counts @ covariances.diagonal(0, 1, 2) / counts.sum() + THINNEST)
        scatters = counts[:, None] * np.vecdot(across @ covariances, across)
        spreads = np.sqrt((scatters + scatters.T).clip(THINNEST) / (counts[:, None] + counts))
        distances = np.vecdot(gaps, across) / spreads + np.diag(np.inf + counts)
        if distances.min() > _WIDE_GAP:
            break
        first, second = sorted(np.unravel_index(distances.argmin(), distances.shape))
        pair = zip(groups[first], groups.pop(second), strict=True)
        groups[first] = x, weights = WeightedRows(*map(np.concatenate, pair))
        moments[first] = mean_and_covariance(x / scales, weights)
        del moments[second]
    return groups

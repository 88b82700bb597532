"""The starting partitions that need nothing but the table, for every method and any K."""

from functools import cached_property

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.sample import SAMPLE_ROWS, Sample, sample
from mixpyro.data.scales import mean_and_covariance
from mixpyro.data.views import coordinates, normal_coordinates
from mixpyro.inference.run import Run
from mixpyro.inference.starts.agglomeration import Tree, equal_variance_tree, unconstrained_tree
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.factor_pilot import factor_pilot
from mixpyro.models.common.gap_groups import groups_between_gaps
from mixpyro.models.common.pilot import within_gaps
from mixpyro.models.common.structures import identified_factors
from mixpyro.models.partition import Start
from mixpyro.numerics import kmeans

START_ROWS = 2000
NOISE_SHARE = 0.15  # of the rows, in a start
_RANDOM_STARTS = {"auto": 2, "kmeans": 10, "trimmed": 10, "mixed": 10}
_TRIMMED_SHARE, _TRIMMED_TRIES = 0.1, 10  # those of Arnaud et al. (2019)
_TRIES, _NOISE_NEIGHBOUR = 4, 5
_CORE_SHARE = 0.025
_CODED_STARTS = 6


class Partitions:
    """A maker of partitions of at most ``START_ROWS`` rows of a sample, for K up to ``largest``.

    With noise in the model, the most isolated rows are set aside for it first.
    """

    def __init__(self, bound: BoundModel, sample: Sample, run: Run, largest: int) -> None:
        self.bound, self.sample, self.run, self.largest = bound, sample, run, largest

    def named(self, init: str, k: int, count: int | None = None) -> list[Start]:
        """Return the starts that a name stands for, with ``count`` random ones if it has any.

        Trimming keeps outliers out of the clusters, but may set a small cluster aside whole, where
        k-means++ gives it a centre. So "mixed" takes turns between them.
        """
        table, count = self.bound.table, count or _RANDOM_STARTS.get(init, 0)
        if table.is_all_labelled:
            return [self._from_classes(k)]
        # Agglomeration costs rows^2 determinants, so the default search limits its rows.
        affordable = max(int(np.sqrt(1e7 / (table.d**2 + 10))), 200, 4 * self.largest)
        rows = self._rows(min(affordable, START_ROWS) if init == "auto" else START_ROWS)

        if k == 1:
            labels = [np.zeros(len(rows.z), dtype=int)]
        elif init == "hierarchical":
            labels = [(rows.ward if table.d == 1 else rows.unconstrained).cut(k)]
        elif init == "auto":
            # The first is mclust's own start.
            labels = [rows.quantiles(k) if table.d == 1 else rows.unconstrained.cut(k)]
            labels += [rows.ward.cut(k), rows.nested(k)]
            labels += self._between_gaps(rows, k)
            labels += self._trimmed(rows, k, self.bound.family.trimmed_starts, rows.robust)
            labels += [rows.sphered_ward.cut(k)] * (table.d > 1)
            labels += self._kmeans(rows, k, count // 2, rows.z, _TRIES)
            labels += self._kmeans(rows, k, count - count // 2, rows.sphered, _TRIES, stream=3)
            if table.coding is not None:  # in which distances say less about the likeliest classes
                labels += self._kmeans(rows, k, _CODED_STARTS, rows.z, stream=5)
            if rows.scores.shape[1] > 1:
                labels += self._kmeans(rows, k, 1, rows.scores, 2 * _TRIES, stream=4)
        elif init == "trimmed":
            # Arnaud et al. leave the columns in their units, as a model does that heeds them.
            heeds_units = not self.bound.model.standardizes(table.d) and table.coding is None
            z = rows.robust * rows.spreads if heeds_units else rows.robust
            labels = self._trimmed(rows, k, count, z)
        else:
            trimmed = count - count // 2 if init == "mixed" else 0
            labels = self._trimmed(rows, k, trimmed, rows.robust)
            labels += self._kmeans(rows, k, count - trimmed, rows.robust if trimmed else rows.z)

        starts = self._starts(rows, labels, k)
        has_own = table.classes and init in ("auto", "mixed")
        return [self._from_classes(k), *starts] if has_own else starts

    def between_gaps(self, k: int) -> list[Start]:
        rows = self._rows(START_ROWS)
        return self._starts(rows, self._between_gaps(rows, k) if k > 1 else [], k)

    def _starts(self, rows: "_StartRows", labels: list[np.ndarray], k: int) -> list[Start]:
        starts = [
            Start(rows.values, rows.weights, own, k, rows.noise_count) for own in _distinct(labels)
        ]
        return [in_class_order(self.bound, start, rows.known) for start in starts]

    def _rows(self, size: int) -> "_StartRows":
        memo = vars(self).setdefault("_memo", {})
        if size not in memo:
            subset = self.sample.subset(max(size, 2 * self.largest), self.run.rng(0))
            memo[size] = _StartRows(self.bound, subset, self.largest)
        return memo[size]

    def _kmeans(
        self, rows: "_StartRows", k: int, count: int, z: np.ndarray, tries: int = 1, stream: int = 1
    ) -> list:
        if not count:
            return []
        chances = self.run.rng(stream, k).random((count * tries, k))
        labels, spreads = kmeans.kmeans(z, rows.weights, chances)
        return list(map(kmeans.tightest, np.split(labels, count), np.split(spreads, count)))

    def _between_gaps(self, rows: "_StartRows", k: int) -> list[np.ndarray]:
        """Give each row to the nearest of the K heaviest groups that clear gaps part, if any do."""
        if not k <= len(groups := self.bound.data.derived(groups_between_gaps)):
            return []
        data, table = self.bound.data.normal, self.bound.table
        values = (
            normal_coordinates(table, rows.values + table.centre) if table.coding else rows.values
        )
        heaviest = sorted(groups, key=lambda group: -group.weights.sum())[:k]
        centres = np.array([mean_and_covariance(*group)[0] for group in heaviest]) - data.median
        units = np.diag(data.derived(within_gaps))
        labels = ((values - centres[:, None]) ** 2 / units).sum(axis=-1).argmin(axis=0)
        return [labels] if len(np.unique(labels)) == k else []

    def _trimmed(self, rows: "_StartRows", k: int, count: int, z: np.ndarray) -> list[np.ndarray]:
        chances = self.run.rng(2, k).random((int(count), _TRIMMED_TRIES, k))
        tries = (kmeans.kmeans(z, rows.weights, own, _TRIMMED_SHARE) for own in chances)
        return [kmeans.tightest(*found) for found in tries]

    def _from_classes(self, k: int) -> Start:
        """Start each class at its labelled rows, and new components at the rows that fit none."""
        table, (rows, weights, *_) = self.bound.table, self.sample
        values, is_known, classes = (
            table.completed(rows),
            ~np.isnan(rows[:, -1]),
            len(table.classes),
        )
        shares = weights[is_known] * (weights.sum() * classes / k / weights[is_known].sum())
        known = Start(values[is_known], weights[is_known], rows[is_known, -1].astype(int), classes)
        start = towards_pooled(self.bound, known, shares.sum())
        if k > classes:
            counts, means, scatters = start.moments
            factors = np.linalg.cholesky(scatters / counts[:, None, None])
            squares = (np.linalg.solve(factors, (values - means[:, None]).mT) ** 2).sum(axis=1)
            far = np.argsort(-squares.min(axis=0))[
                : max(len(values) * (k - classes) // k, k - classes)
            ]
            chances = self.run.rng(9, k).random((1, k - classes))
            (labels,), _ = kmeans.kmeans(values[far] / table.robust_scales, weights[far], chances)
            new = towards_pooled(self.bound, Start(values[far], weights[far], labels, k - classes))
            parts = (start.values, new.values), (start.weights, new.weights)
            labels = np.append(start.memberships, classes + new.memberships)
            start = Start(np.concatenate(parts[0]), np.concatenate(parts[1]), labels, k)
        return with_noise(self.bound, start)


def named_starts(bound: BoundModel, init: str, k: int, count: int | None, run: Run) -> list[Start]:
    return Partitions(bound, sample(bound.table, SAMPLE_ROWS), run, k).named(init, k, count)


class _StartRows:
    """Centred rows with no missing cell, and the coordinates in which they are partitioned."""

    def __init__(self, bound: BoundModel, sample: Sample, largest: int) -> None:
        table = bound.table
        values, weights, known = (
            table.completed(sample.values),
            sample.weights,
            sample.values[:, -1],
        )
        placed, units, spreads = values, None, bound.data.column_scales
        if table.coding is not None:
            placed = coordinates(table, sample.values)
            units = spreads = np.ones(placed.shape[1])
        mean, covariance = mean_and_covariance(placed, weights)
        if units is None:
            units = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        # Rounded data tie many distances. A tiny fixed jitter settles the ties, so that
        # floating-point error, which changes with the units, does not.
        jitter = np.random.default_rng(0).standard_normal(placed.shape)
        moved = placed - mean + 1e-5 * np.minimum(spreads, units) * jitter

        kept, self.noise_count = np.ones(len(values), dtype=bool), 0.0
        if bound.has_noise:
            gaps = kmeans.neighbour_gaps(moved / units, _NOISE_NEIGHBOUR)
            kept = gaps <= max(np.quantile(gaps, 1 - NOISE_SHARE), np.sort(gaps)[:largest][-1])
            self.noise_count = max(weights[~kept].sum(), 1e-2 * weights.sum())
            moved = moved - np.average(moved[kept], axis=0, weights=weights[kept])
        self.values, self.weights, self.known = values[kept], weights[kept], known[kept]
        self.z = moved[kept] / units
        # Sphering all of many columns would drown the groups in noise, unlike the factors alone.
        projection = np.eye(len(units), 0)
        if identified_factors(table.d) > 1 and table.coding is None:
            projection = table.derived(factor_pilot).projection
        self.scores = moved[kept] @ projection
        # For trimmed k-means, in units that an extreme row cannot stretch.
        self.robust, self.spreads = (placed + 1e-5 * spreads * jitter)[kept] / spreads, spreads

    @cached_property
    def unconstrained(self) -> Tree:
        return unconstrained_tree(WeightedRows(self.z, self.weights / np.median(self.weights)))

    @cached_property
    def ward(self) -> Tree:
        return equal_variance_tree(WeightedRows(self.z, self.weights))

    @cached_property
    def sphered(self) -> np.ndarray:
        """Uncorrelated coordinates, which ignore a common factor such as the size of a crab."""
        variances, axes = np.linalg.eigh(mean_and_covariance(self.z, self.weights)[1])
        return self.z @ axes / np.sqrt(variances + 1e-9 * variances[-1])

    @cached_property
    def sphered_ward(self) -> Tree:
        return equal_variance_tree(WeightedRows(self.sphered, self.weights))

    @cached_property
    def _core(self) -> np.ndarray:
        """The indices of the rows in the densest neighbourhood."""
        z = self.z
        size = min(max(2 * z.shape[1] + 2, int(_CORE_SHARE * len(z))), len(z) // 2)
        centre = z[kmeans.neighbour_gaps(z, size).argmin()]
        return np.argsort(((z - centre) ** 2).sum(axis=1))[:size]

    def quantiles(self, k: int) -> np.ndarray:
        """Cut the rows into K equal shares along the first column, by which they are sorted."""
        ranks = np.cumsum(self.weights) - self.weights.min()
        return np.minimum((k * ranks / ranks[-1] + 1e-9).astype(int), k - 1)

    def nested(self, k: int) -> np.ndarray:
        """Put a tight cluster inside the others, as no partition into compact cells would."""
        labels = self.ward.cut(k - 1)
        labels[self._core] = k - 1
        return labels


def _distinct(partitions: list[np.ndarray]) -> list[np.ndarray]:
    """Keep the first of any partitions that differ only in the numbers of their groups."""
    found: dict[bytes, np.ndarray] = {}
    for labels in partitions:
        _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
        found.setdefault(np.where(labels < 0, -1, firsts[groups]).tobytes(), labels)
    return list(found.values())


def towards_pooled(bound: BoundModel, start: Start, total: float | None = None) -> Start:
    """Widen each group of a labelled start as d + 2 more rows with the pooled covariance would.

    So a group of few rows can start too. The means stay, and the counts keep their ``total``.
    """
    table, (counts, means, scatters), d = bound.table, start.moments, bound.table.d
    pooled = (scatters.sum(axis=0) + bound.data.cluster_covariance) / max(
        counts.sum() - start.k + 1, 1
    )
    root = np.linalg.cholesky(pooled).T * np.sqrt(
        d
    )  # its rows and their negatives have that spread
    values = np.vstack([start.values, (means[:, None] + np.vstack([root, -root])).reshape(-1, d)])
    labels = np.append(start.memberships, np.arange(start.k).repeat(2 * d))
    weights = np.append(start.weights, np.full(2 * d * start.k, (d + 2) / (2 * d)))
    wanted = np.maximum(counts, min(1.0, table.total / table.n))
    wanted = wanted if total is None else wanted * (total / wanted.sum())
    return Start(values, weights * (wanted / (counts + d + 2))[labels], labels, start.k)


def with_noise(bound: BoundModel, start: Start) -> Start:
    count = NOISE_SHARE * start.counts.sum() * bound.has_noise
    return Start(start.values, start.weights, start.memberships, start.k, count)


def in_class_order(bound: BoundModel, start: Start, known: np.ndarray) -> Start:
    """Reorder the groups, so that each class has the one that holds most of its ``known`` rows."""
    classes = len(bound.table.classes)
    if not 0 < classes <= start.k:
        return start
    return start.reordered(class_order(start, known, classes))


def class_order(start: Start, known: np.ndarray, classes: int) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    rows = np.flatnonzero(~np.isnan(known))
    own = start.memberships[..., rows]
    own = own if own.ndim == 2 else own == np.arange(start.k)[:, None]
    agreement = np.zeros((classes, start.k))
    np.add.at(agreement, known[rows].astype(int), (own * start.weights[rows]).T)
    taken = linear_sum_assignment(agreement, maximize=True)[1]
    return np.append(taken, np.setdiff1d(np.arange(start.k), taken))

"""The settings of variational EM, and its fit of every structure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.table import Table
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run, until_interrupted
from mixpyro.inference.selection import interrupted_warning
from mixpyro.inference.starts.given import NAMED_STARTS, checked_init, given_statistics
from mixpyro.inference.starts.sampled import (
    RANDOM_STARTS,
    is_whole,
    sampled_starts,
    search_sample,
)
from mixpyro.inference.starts.split import split_starts
from mixpyro.inference.variational import outcome
from mixpyro.inference.variational.procedures import Procedure
from mixpyro.inference.variational.search import Search
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.variational import Posterior
from mixpyro.numerics.statistics import SufficientStatistics
from mixpyro.results.record import Record

# A smaller gain in the free energy is the same fit, reached again.
_CLEAR_GAIN = 0.1
_DEFAULT_STARTS = 10
# With this many point estimates in a component, most values of K are far behind on penalty alone.
_COSTLY_COMPONENT = 20

Candidates = list[outcome.Candidate]


@dataclass(frozen=True)
class Variational(Method):
    """Variational EM, which starts from the largest allowed K and eliminates components.

    Parameters
    ----------
    elimination : "path", "free-energy", "weight" or None
        ``"path"`` deletes components one by one down to the least K, and keeps the fit of highest
        penalised free energy. The free energy is the evidence lower bound (ELBO). The others are
        those of Arnaud et al. (2019): delete a component when that raises the free energy, when it
        holds less than one row, or only at the end if it is no row's most probable component. When
        K is known nothing is eliminated.
    init : "auto", "trimmed", "kmeans", "hierarchical", array, mapping or Fit
        ``"trimmed"`` is the paper's trimmed k-means, ``"kmeans"`` is k-means++, and ``"auto"``
        alternates between them. An array holds labels (-1 for noise) or n x K probabilities, and
        a mapping is ``{"means": rows}``. These and a fit set the K from which elimination starts.
    starts : int, optional
        The number of random starts. By default 10.
    tol : float
        Stop when an iteration gains less free energy than this per row. With ``0`` the chosen fit
        runs exactly ``max_iter`` iterations.
    max_iter : int
        The most iterations at any one K.
    tail_step : "ridge" or "plain"
        How tail weights move. ``"plain"`` is the paper's step, which needs thousands of
        iterations where the ridge step needs dozens.
    prune : bool
        With multiple-scale components in six columns or more, the default path stays only briefly
        at each K, and goes on with the fits that could come near the best. The others have the
        status ``"pruned"``. ``False`` settles every fit.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> mixpyro.fit(x, mixpyro.MultiScaleMixture(), mixpyro.Variational("free-energy")).k
    2
    """

    elimination: str | None = "path"
    init: Any = "auto"
    starts: int | None = None
    tol: float = 1e-7
    max_iter: int = 5000
    tail_step: str = "ridge"
    prune: bool = True

    name = "variational"
    takes_distributed = True

    def __post_init__(self) -> None:
        eliminations = ("path", "free-energy", "weight", None)
        if isinstance(self.init, str):
            arguments.choice("init", self.init, (*NAMED_STARTS, "trimmed"))
        else:
            arguments.settle(self, init=checked_init(self.init))
        arguments.settle(
            self,
            elimination=arguments.choice("elimination", self.elimination, eliminations),
            starts=None if self.starts is None else arguments.integer("starts", self.starts),
            tol=arguments.number("tol", self.tol, zero=True),
            max_iter=arguments.integer("max_iter", self.max_iter),
            tail_step=arguments.choice("tail_step", self.tail_step, ("ridge", "plain")),
            prune=arguments.flag("prune", self.prune),
        )
        if (self.starts or 1) > 1 and not self._has_random_starts:
            raise InputError(
                f'This init is one start. starts={self.starts} needs init="auto", "trimmed" or '
                '"kmeans".'
            )

    @property
    def _has_random_starts(self) -> bool:
        return isinstance(self.init, str) and self.init in RANDOM_STARTS

    def refusal(self, model: Model, table: Table) -> str | None:
        if model.prior is None:
            return "it needs a prior, and prior=None means maximum likelihood"
        for bound in model.bind(table):
            if not bound.offers("variational_updates"):
                return "it has no variational posterior in closed form"
            if bound.prior_depends_on_k and len(bound.k_prior) > 1:
                return (
                    "the default scale of its prior changes with K, so give the prior a scale or "
                    "the model one k"
                )
            if isinstance(posterior := bound.variational_updates(max(bound.k_prior)), str):
                return posterior
            if self.tail_step == "plain" and posterior.plain_updates is None:
                return 'it has no tail weights for tail_step="plain" to move'
        return None

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        candidates, is_interrupted = until_interrupted(
            self._searched(model.bind(table), run),
            lambda found: any(np.isfinite(one.score) for one in found),
        )
        position, selection = outcome.chosen(candidates)
        chosen = candidates[position]
        bound, fit = chosen.search.bound, chosen.fit
        parameters, draws = chosen.estimates(run.rng(3))
        return Record(
            model=model,
            table=table,
            method=self.name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(fit.k),
            parameters=parameters,
            log_likelihood=chosen.log_likelihood(parameters),
            converged=bool(fit.gain < self.tol),
            trace=fit.trace,
            trace_name="free energy",
            selection=selection,
            draws=draws,
            details={"eliminations": fit.eliminations},
            warnings=(interrupted_warning(),) * is_interrupted
            + outcome.notices(chosen, is_interrupted=is_interrupted),
        )

    @property
    def _is_default_path(self) -> bool:
        return self.elimination == "path" and isinstance(self.init, str) and self.init == "auto"

    def _searched(self, bounds: Sequence[BoundModel], run: Run) -> Iterator[Candidates]:
        """Yield the candidates so far, whenever they change."""
        starts, sample = self._starts(bounds[0], run)
        for candidates in self._candidates(bounds, starts, sample, run):
            yield candidates
        if self._is_default_path:
            yield from self._with_splits(bounds, candidates, sample, run)

    def _candidates(
        self,
        bounds: Sequence[BoundModel],
        starts: list[SufficientStatistics],
        sample: WeightedRows | None,
        run: Run,
    ) -> Iterator[Candidates]:
        k, found = len(starts[0].counts) - bounds[0].extra_slots, Candidates()
        for bound in bounds:
            search, earlier = self._search(bound, k), found
            for fits in search.fits(starts, sample, run):
                found = earlier + [outcome.Candidate(search, fit) for fit in fits]
                yield found

    def _with_splits(
        self,
        bounds: Sequence[BoundModel],
        candidates: Candidates,
        sample: WeightedRows | None,
        run: Run,
    ) -> Iterator[Candidates]:
        """Start again from the leading fit with a component divided, while that gives a better one.

        The path only deletes components, so it cannot part two groups that its starts had joined.
        """
        slots, noise = len(candidates[0].fit.position.active), bounds[0].extra_slots
        while not isinstance(bounds[0].model.concentration, tuple):
            leader = candidates[outcome.chosen(candidates).position]
            split = split_starts(leader.search.bound, leader.search.parameters(leader.fit))
            if split is None:
                break
            start = split.larger
            # Empty components before the noise keep the number of slots, and so the compiled code.
            spare = [len(start.counts) - noise] * max(slots - len(start.counts), 0)
            start = SufficientStatistics(*(np.insert(array, spare, 0.0, axis=0) for array in start))
            *_, found = self._candidates(bounds, [start], sample, run)
            if max((one.score for one in found), default=-np.inf) < leader.score + _CLEAR_GAIN:
                break
            cells = {
                (one.search.bound.structure, one.fit.k): one
                for one in sorted(candidates + found, key=lambda one: one.score)
            }
            candidates = [
                cells[b.structure, k]
                for b in bounds
                for k in range(slots + 2)
                if (b.structure, k) in cells
            ]
            yield candidates

    def _starts(
        self, bound: BoundModel, run: Run
    ) -> tuple[list[SufficientStatistics], WeightedRows | None]:
        """Return the starts, and the sample on which they are compared or None for all rows.

        A start that the user gives always runs on all rows.
        """
        table, allowed = bound.table, bound.k_prior
        k = max((k for k in allowed if k <= len(table.distinct_rows.values)), default=min(allowed))
        sample = search_sample(table, k, run)
        if not isinstance(self.init, str):
            return [given_statistics(self.init, bound)], sample if is_whole(sample, table) else None
        count = self.starts or (_DEFAULT_STARTS if k > 1 else 1)
        return sampled_starts(bound, sample, k, self.init, count, run), sample

    def _search(self, bound: BoundModel, k: int) -> Search:
        table, posterior = bound.table, bound.variational_updates(k)
        assert isinstance(posterior, Posterior)
        plain = posterior.plain_updates if self.tail_step == "plain" else None
        is_costly = posterior.point_values(2) - posterior.point_values(1) >= _COSTLY_COMPONENT
        procedure = Procedure(
            # With one K the path deletes nothing, and only compares the starts.
            elimination=self.elimination if len(bound.k_prior) > 1 else "path",
            tol=self.tol,
            max_iter=self.max_iter,
            row=min(1.0, table.total / len(table.distinct_rows.values)),
            prunes=self.prune and self._is_default_path and is_costly and len(bound.k_prior) > 1,
        )
        return Search(bound, posterior, plain or posterior.updates, procedure, k)

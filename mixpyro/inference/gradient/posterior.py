"""The draws that one candidate's NUTS chains have made so far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixpyro.inference.chains import Progress
from mixpyro.inference.gradient.target import Target
from mixpyro.models.parameters import Parameters
from mixpyro.results import convergence, relabel
from mixpyro.results.record import LOG_PRIOR


@dataclass(eq=False)
class Posterior:
    """Its arrays have leading axes (chain, draw), and are computed when they are asked for."""

    target: Target
    warmup: int
    progress: Progress

    @property
    def kept(self) -> int:
        return self.progress.done - self.warmup

    @property
    def draws(self) -> Parameters:
        return self._relabelled[0]

    @property
    def stats(self) -> dict[str, np.ndarray]:
        return self._relabelled[1]

    @cached_property
    def mixing(self) -> pd.DataFrame:
        bound = self.target.bound
        return convergence.mixing_table(self.stats | self.draws, bound.family, bound.table)

    @cached_property
    def _relabelled(self) -> tuple[Parameters, dict[str, np.ndarray]]:
        bound, rounds = self.target.bound, self.progress.rounds
        stats = {
            name: np.stack(
                [np.concatenate([part[name] for part in own])[self.warmup :] for own in rounds]
            )
            for name in rounds[0][0]
        }
        draws, log_jacobian, log_priors = self.target.mixtures(stats.pop("coordinates"))
        stats |= {LOG_PRIOR + site: values for site, values in log_priors.items()}
        stats["lp"] = -stats.pop("potential") - log_jacobian
        stats["tree_depth"] = np.log2(stats["n_steps"]).astype(int) + 1
        return relabel.relabelled(bound.observed, bound.table, draws, stats["lp"]), stats

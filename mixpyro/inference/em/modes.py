"""Modes as starting points for the other backends."""

import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.em.method import FINAL_TOL
from mixpyro.inference.em.race import Stopping
from mixpyro.inference.em.search import Heat, heats_for, run_heat
from mixpyro.inference.run import Run
from mixpyro.models.base import Family, Parameters

_STOPPING = Stopping(FINAL_TOL, max_iter=1000)


def dispersed_modes(family: Family, k: int, count: int, run: Run) -> list[Parameters]:
    """``count`` EM fits, best first: the default search's, and others from one random start each.

    Components come in the order that their start gave them. A fit that failed gives its place to
    the best one.
    """
    heats = heats_for(family, [k], "auto", None, run)
    if count > 1:
        random = heats_for(family, [k], "kmeans", count - 1, Run(run.seed + 1))
        heats += [Heat(k, [start], uses_sample=h.uses_sample) for h in random for start in h.starts]
    outcomes = [run_heat([family], heat, _STOPPING, run.seed)[0] for heat in heats]
    best, *others = sorted(outcomes, key=lambda outcome: outcome.merit, reverse=True)
    if not np.isfinite(best.log_likelihood):
        raise InputError(
            f"Every start with k={k} collapsed onto too few distinct rows. Use the default prior "
            "or a smaller k."
        )
    sound = [best, *(outcome for outcome in others if outcome.is_sound)]
    return [outcome.parameters(family) for outcome in sound + [best] * (count - len(sound))]

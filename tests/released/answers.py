"""Seeded fits. Each names its prior, resolution and moves, whose defaults may change."""

import functools
import warnings
from pathlib import Path

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.stats import multivariate_normal

import mixpyro
from mixpyro import priors

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
FAITHFUL = mixpyro.datasets.load("faithful")
STEPS = [0.001, 1.0]
SEED = 7
SVI_SEEDS = 12
_NEW_ROWS = [[2.0, 55.0], [3.2, 68.0], [5.5, 70.0]]
_RESUMED_DRAWS = 300
_GROUPS = (
    "posterior sample_stats observed_data log_likelihood posterior_predictive prior "
    "prior_predictive"
)

gaussian = functools.partial(mixpyro.GaussianMixture, prior=priors.Conjugate(), resolution=STEPS)
multi_scale = functools.partial(
    mixpyro.MultiScaleMixture, prior=priors.NormalGamma(), resolution=STEPS
)
shared_axes = functools.partial(
    mixpyro.SharedAxesMixture, prior=priors.RichardsonGreen(), resolution=STEPS
)
_FRALEY_RAFTERY = {"prior": priors.FraleyRaftery(), "resolution": 0}
_ZHANG = {"axes": "sample", "prior": priors.Zhang(), "resolution": 0}
# "auto" is the best sweep of its day, and has no other spelling. The resumed chains hold it.
_PAPER = mixpyro.ReversibleJump(draws=150, warmup=100, chains=2, thin=2, moves="paper")

EXACT = {
    "em gaussian VVV": (gaussian(2, "VVV"), "em"),
    "em gaussian search": (gaussian(range(1, 5), ["VII", "EEE", "VEV", "EVE"]), "em"),
    "em gaussian FraleyRaftery": (gaussian(2, "VVV", **_FRALEY_RAFTERY), "em"),
    "em gaussian no prior": (gaussian(2, "VVI", prior=None, resolution=0), "em"),
    "em gaussian noise": (gaussian(2, "VVV", noise=True), "em"),
    "em multi-scale": (multi_scale(2), "em"),
    "em shared-axes": (shared_axes(2), "em"),
    "variational gaussian": (gaussian(range(1, 5), "VVV"), "variational"),
    "variational multi-scale": (multi_scale(2), "variational"),
    "variational multi-scale Arnaud": (
        multi_scale(range(1, 5), prior=priors.Arnaud(), resolution=0),
        mixpyro.Variational("free-energy", init="trimmed"),
    ),
    "variational shared-axes": (shared_axes(2), "variational"),
    "reversible-jump gaussian": (gaussian(range(1, 5), "VVV"), _PAPER),
    "reversible-jump shared-axes": (shared_axes(range(1, 5)), _PAPER),
    "reversible-jump shared-axes Zhang": (shared_axes(range(1, 5), **_ZHANG), _PAPER),
}
_FAMILIES = {
    "gaussian": gaussian([1, 2], "VVV"),
    "multi-scale": multi_scale(2),
    "shared-axes": shared_axes(2),
}
OPTIMA = {f"optimize {name}": (model, "optimize") for name, model in _FAMILIES.items()}
SAMPLED = {
    f"{method} {name}": (model, method)
    for method in ("nuts", "svi")
    for name, model in _FAMILIES.items()
}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
        return function(*arguments, **options)


def fitted(name, seed=SEED):
    return quietly(mixpyro.fit, FAITHFUL, *(EXACT | OPTIMA | SAMPLED)[name], seed=seed)


def resumed(name):
    earlier = mixpyro.load(FIXTURES / f"{name}.nc")
    rows = earlier.to_arviz(log_likelihood=False, predictive=False).observed_data["obs"].values
    method = mixpyro.ReversibleJump(draws=_RESUMED_DRAWS, resume=earlier)
    return quietly(mixpyro.fit, rows, earlier.model, method)


def layout(fit):
    """The columns of ``selection``, and the dimensions of each variable that ArviZ is given."""
    trees = {"default": fit.to_arviz()}
    if fit.method == "reversible-jump":
        trees["given K"] = fit.to_arviz(k=fit.k)
    if fit.method == "nuts":
        trees["with prior"] = fit.to_arviz(prior=True)
    dimensions = {
        f"{export}/{group}/{name}": list(variable.dims)
        for export, tree in trees.items()
        for group in _GROUPS.split()
        if hasattr(tree, group)
        for name, variable in getattr(tree, group).data_vars.items()
    }
    return {"selection": list(fit.selection.columns), "arviz": dimensions}


def mode(fit):
    """What does not depend on the way to the top, as the order and the signs of axes do."""
    found = {name: getattr(fit, name) for name in ("weights", "means", "covariances")}
    if hasattr(fit, "tail_weights"):
        found["tail_weights"] = np.take_along_axis(fit.tail_weights, fit.scales.argsort(), axis=1)
    return found


def plug_in_memberships(fit):
    """What ``predict_proba`` was. A sampler's now averages over its draws, which corrects it."""
    if fit.method != "reversible-jump":
        return fit.predict_proba(_NEW_ROWS)
    normals = map(multivariate_normal, fit.means, fit.covariances)
    joint = fit.weights * np.column_stack([normal.pdf(_NEW_ROWS) for normal in normals])
    return joint / joint.sum(axis=1, keepdims=True)


def numbers(fit):
    scores = fit.selection.select_dtypes("number").dropna(axis=1)
    return mode(fit) | {
        "noise_weight": fit.noise_weight,
        "log_likelihood": fit.log_likelihood,
        "log_prob": fit.log_prob(_NEW_ROWS),
        "predict_proba": plug_in_memberships(fit),
        "trace": fit.trace if fit.method == "reversible-jump" else fit.trace[-1],
        **{f"selection.{name}": column.to_numpy() for name, column in scores.items()},
    }


def jumps(fit):
    return {
        "k_draws": fit.k_draws.tolist(),
        "moves": fit.moves[["tried", "accepted", "failed"]].to_dict("index"),
    }


def draws_of(fit):
    """(chain, draw, ...) arrays whose means say where the posterior lies and how wide it is."""
    posterior = fit.to_arviz(log_likelihood=False, predictive=False).posterior
    draws = {name: posterior[name].values for name in ("weights", "means", "covariances")}
    return draws | {"variance of means": (draws["means"] - draws["means"].mean((0, 1))) ** 2}


def _listed(arrays):
    return {name: np.asarray(value).tolist() for name, value in arrays.items()}


def _entry(fit):
    return {"k": fit.k, "structure": fit.structure, **layout(fit)}


def record_exact():
    return {
        name: _entry(fit)
        | {"numbers": _listed(numbers(fit))}
        | (jumps(fit) if fit.method == "reversible-jump" else {})
        for name, fit in zip(EXACT, map(fitted, EXACT), strict=True)
    }


def record_optima():
    return {
        name: _entry(fit) | {"objective": float(fit.trace[-1]), "mode": _listed(mode(fit))}
        for name, fit in zip(OPTIMA, map(fitted, OPTIMA), strict=True)
    }


def record_sampled():
    """Posterior means, with the Monte Carlo standard error of one run."""
    entries = {}
    for name in SAMPLED:
        fit = fitted(name)
        draws, means, errors = draws_of(fit), {}, {}
        if fit.method == "nuts":
            for quantity, values in draws.items():
                means[quantity] = values.mean((0, 1))
                errors[quantity] = values.std((0, 1)) / np.sqrt(effective_sample_size(values))
        else:
            # The draws do not show the noise of the ascent, so whole runs are repeated.
            runs = [draws, *(draws_of(fitted(name, SEED + at)) for at in range(1, SVI_SEEDS))]
            for quantity in draws:
                each = [run[quantity].mean((0, 1)) for run in runs]
                means[quantity], errors[quantity] = np.mean(each, 0), np.std(each, 0, ddof=1)
        entries[name] = _entry(fit) | {"means": _listed(means), "errors": _listed(errors)}
    return entries


def record_resumed():
    names = [path.stem for path in sorted(FIXTURES.glob("*-reversible-jump.nc"))]
    return {
        name: jumps(fit) | {"trace": fit.trace.tolist()}
        for name, fit in zip(names, map(resumed, names), strict=True)
    }

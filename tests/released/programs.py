"""The NumPyro programs: their sites, and their joint densities at recorded values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, priors
from tests.clusters import quiet_fit
from tests.released.recorded import RELEASES, recorded

STRUCTURES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"
RESOLUTIONS = (0.0, 0.1)
# Ten flowers of each of two species. K = 2, three columns and four slots tell all axes apart.
ROWS = mixpyro.datasets.load("iris").to_numpy()[np.r_[:10, 100:110]]
_UNKNOWN_K = {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.4}
_GIVEN_AXES = [[0.6, -0.8, 0.0], [0.8, 0.6, 0.0], [0.0, 0.0, 1.0]]


class Case(NamedTuple):
    model: Any
    use: str = "rows"
    columns: int = 3


def _models():
    for prior in (priors.Conjugate(), priors.FraleyRaftery()):
        for structure in STRUCTURES.split():
            yield f"{type(prior).__name__} {structure}", GaussianMixture(2, structure, prior=prior)
    # The changelog gives `standardize=False` as the way back.
    for prior in (priors.NormalGamma(), priors.Arnaud()):
        yield type(prior).__name__, MultiScaleMixture(2, prior=prior, standardize=False)
    for prior in (priors.RichardsonGreen(), priors.Zhang()):
        for name, axes in {"learned": "learned", "sample": "sample", "given": _GIVEN_AXES}.items():
            yield (
                f"{type(prior).__name__} {name}",
                SharedAxesMixture(2, axes, prior, standardize=False),
            )


def _cases():
    models, changed = dict(_models()), dataclasses.replace
    for name, model in models.items():
        yield name, Case(model)
        yield f"{name}, components", Case(model, "components")
        yield f"{name}, unknown K", Case(changed(model, k=_UNKNOWN_K))
    for name in ("Conjugate VVV", "FraleyRaftery VVV", "NormalGamma", "RichardsonGreen learned"):
        yield f"{name}, given K", Case(changed(models[name], k=_UNKNOWN_K), "given K")
        yield f"{name}, weighted", Case(models[name], "weighted")
        yield f"{name}, concentration", Case(changed(models[name], concentration=[2.0, 0.5]))
        yield f"{name}, one column", Case(models[name], columns=1)
    for name in ("Conjugate EEE", "FraleyRaftery EEE"):
        yield f"{name}, one column", Case(models[name], columns=1)
    noisy = changed(models["Conjugate VVV"], noise=True)
    yield "Conjugate VVV, noise", Case(noisy)
    yield "Conjugate VVV, noise, unknown K", Case(changed(noisy, k=_UNKNOWN_K))
    own = {
        "Conjugate VEV": priors.Conjugate([5, 3, 4], 0.5, 4.0, [0.2, 0.1, 0.3]),  # dof = d + 1
        "FraleyRaftery VVV": priors.FraleyRaftery(4.0, 0.5, 7.0, 0.3),
        "NormalGamma": priors.NormalGamma(4.0, 0.5, 2.0, 0.3, 3.0, 0.2),
        "RichardsonGreen sample": priors.RichardsonGreen(4.0, [5, 2, 1], 3.0, 0.5, 2.0),
        "Zhang sample": priors.Zhang(4.0, 2.0, 5.0, [3, 2, 1]),
    }
    for name, prior in own.items():
        yield f"{name}, own hyperparameters", Case(changed(models[name], prior=prior))
    for name, model in _defaults():
        yield name, Case(model, columns=4)
        yield f"{name}, components", Case(model, "components", 4)


def _defaults():
    for structure in ("EII", "VII", "VVI", "EEE", "VEV", "VVV", "CCU1", "UUU1"):
        yield f"Hierarchical {structure}", GaussianMixture(2, structure)
    yield "standardised VEV", GaussianMixture(2, "VEV", standardize=True)
    yield "Student", mixpyro.StudentMixture(2, "VVV")
    yield "HierarchicalGamma", MultiScaleMixture(2)
    yield "shared axes", SharedAxesMixture(2)
    yield "latent classes", mixpyro.LatentClassMixture(2, {0: "lognormal", 3: "angle"}, "VVV")


CASES = dict(_cases())


def traced(case, resolution, values):
    """The joint log density at the latent ``values``, and the sites by their kind."""
    x = ROWS[:, : case.columns]
    program = dataclasses.replace(case.model, resolution=resolution).program(x)

    def with_own_weights(x):
        components = program.components()
        assert (components.batch_shape, components.event_shape) == ((2,), (case.columns,))
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), components)
        numpyro.sample("obs", mixture, obs=x)

    model = {
        "rows": program,
        "components": with_own_weights,
        "given K": handlers.condition(program, {"k": 2}),
        "weighted": lambda x: program(x, sample_weight=np.arange(len(x)) % 3 * 1.5),
    }[case.use]
    with jax.enable_x64(True):
        values = {name: jnp.asarray(value) for name, value in values.items()}
        density, trace = log_density(model, (x,), {}, values)
    sites = {"latent": {}, "observed": {}, "deterministic": {}}
    for name, site in trace.items():
        if site["type"] == "sample":
            kind = "observed" if site["is_observed"] else "latent"
            sites[kind][name] = list(site["fn"].shape())
        elif site["type"] == "deterministic":
            sites["deterministic"][name] = np.asarray(site["value"]).tolist()
    return float(density), sites


def _site_values(case):
    """Those of a fit, at which no term of the density swamps the others."""
    x = ROWS[:, : case.columns]
    model = dataclasses.replace(case.model, resolution=RESOLUTIONS[-1])
    known = dataclasses.replace(model, k=2)
    has_mode = not isinstance(model.prior, priors.Zhang)
    fit = quiet_fit(x, known, "em" if has_mode else "variational")
    values = (known if case.use == "given K" else model).program(x).site_values(fit)
    if case.use == "components":
        del values["weights"]
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def record():
    entries = {}
    earlier = {name for release in RELEASES for name in recorded("programs", release)}
    for name, case in CASES.items():
        if name in earlier:
            continue
        values = _site_values(case)
        densities, sites = zip(*(traced(case, step, values) for step in RESOLUTIONS), strict=True)
        entries[name] = {"log_densities": densities, "values": values, **sites[0]}
    return entries

"""The short names of the models and methods."""

from importlib import import_module
from typing import Any

METHODS = {
    "em": "EM",
    "optimize": "Optimize",
    "variational": "Variational",
    "svi": "SVI",
    "nuts": "NUTS",
    "reversible-jump": "ReversibleJump",
}
# Each built-in model is listed by its command-line name, its class and its default method.
_BUILT_IN = (
    ("gaussian", "GaussianMixture", "em"),
    ("student", "StudentMixture", "em"),
    ("multi-scale", "MultiScaleMixture", "variational"),
    ("shared-axes", "SharedAxesMixture", "reversible-jump"),
    ("latent-class", "LatentClassMixture", "em"),
)
MODELS = {short: kind for short, kind, _ in _BUILT_IN}
DEFAULT_METHODS = {kind: method for _, kind, method in _BUILT_IN} | {"Mixture": "optimize"}


def public(name: str) -> Any:
    return getattr(import_module("mixpyro"), name)

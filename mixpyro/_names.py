"""The public names, where each is defined, and the short names of the models and methods."""

from importlib import import_module
from typing import Any

# Names load on first use, so that importing the package (and `--help`) costs no JAX import.
HOMES = {
    "fit": "api.fit",
    "compare": "studies.compare",
    "sensitivity": "studies.sensitivity",
    "study": "studies.study",
    "GaussianMixture": "models.gaussian",
    "StudentMixture": "models.student",
    "MultiScaleMixture": "models.multi_scale",
    "SharedAxesMixture": "models.shared_axes",
    "Mixture": "models.custom",
    "Model": "models.base",
    "Prior": "models.base",
    "Method": "inference.method",
    "MultiScalePearsonVII": "models.distributions.pearson_vii",
    "UniformOrthogonal": "models.distributions.orthogonal",
    "EM": "inference.em.method",
    "Variational": "inference.variational.method",
    "ReversibleJump": "inference.reversible_jump.method",
    "ReversibleJumpKernel": "inference.reversible_jump.kernel",
    "NUTS": "inference.gradient.nuts",
    "SVI": "inference.gradient.svi",
    "Optimize": "inference.gradient.optimize",
    "Fit": "api.result",
    "ReversibleJumpFit": "api.jump",
    "load": "api.load",
    "enable_compilation_cache": "_cache",
    "read_table": "data.files",
    "InputError": "_errors",
    "MixpyroWarning": "_errors",
    "ConvergenceWarning": "_errors",
    "DataWarning": "_errors",
    "DivergenceWarning": "_errors",
    "InterruptedWarning": "_errors",
    "SelectionWarning": "_errors",
}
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
)
MODELS = {short: kind for short, kind, _ in _BUILT_IN}
DEFAULT_METHODS = {kind: method for _, kind, method in _BUILT_IN} | {"Mixture": "optimize"}


def public(name: str) -> Any:
    return getattr(import_module(f"mixpyro.{HOMES[name]}"), name)

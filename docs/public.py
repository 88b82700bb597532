"""Which members of the public classes users may call. The rest serve the library's other parts."""

import mixpyro
from mixpyro import extend

_MEMBERS = {
    mixpyro.Model: "program",
    mixpyro.Method: "",
    mixpyro.Prior: "",
    extend.Family: "parameters hyperparameters prior distribution init n_parameters "
    "reports_moments site_values m_step marginal log_densities simulate variances latent_weights "
    "average",
    extend.Data: "n d columns mean median low high covariance robust_scales",
    extend.Partition: "",
}


def is_internal(owner: type, name: str) -> bool:
    if name == "rounded_log_prob":  # by which a distribution serves the mixture
        return True
    listed = (names.split() for base, names in _MEMBERS.items() if issubclass(owner, base))
    return any(name not in names for names in listed)

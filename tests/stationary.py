"""The check that closed-form updates maximise the NumPyro program's own density."""

import jax
import numpy as np
import pytest
from numpyro.distributions.transforms import biject_to
from numpyro.handlers import substitute, trace
from numpyro.infer.util import log_density


def assert_is_stationary(fit, x, **options):
    program = fit.model.program(x)
    values = program.site_values(fit)
    sites = trace(substitute(program, values)).get_trace(x, **options)
    maps = {name: biject_to(sites[name]["fn"].support) for name in values}

    def density(free):
        return log_density(program, (x,), options, {name: maps[name](free[name]) for name in free})[
            0
        ]

    free = {name: maps[name].inv(np.asarray(value)) for name, value in values.items()}
    value, gradient = jax.jit(jax.value_and_grad(density))(free)
    assert value == pytest.approx(fit.trace[-1], rel=1e-10)
    assert max(np.abs(part).max() for part in gradient.values()) < 1e-5

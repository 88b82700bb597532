"""The multiple-scale Pearson VII distribution, for NumPyro."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from mixpyro._errors import InputError
from mixpyro.models.distributions.orthogonal import orthogonal
from mixpyro.models.intervals.form import Form
from mixpyro.numerics.compiled import student


class MultiScalePearsonVII(Distribution):
    r"""Independent heavy-tailed coordinates along orthogonal axes (Arnaud et al. 2019).

    With :math:`x_m = d_m'(y - \mu)` the density is

    .. math::
        \prod_m \frac{\Gamma(\alpha_m + 1/2)}{\Gamma(\alpha_m)} \sqrt{\frac{a_m}{2 \pi}}
        \left(1 + \frac{a_m x_m^2}{2}\right)^{-(\alpha_m + 1/2)}.

    This is the paper's equation 5, with the square root that it omits. Each coordinate is Student
    with :math:`2 \alpha_m` degrees of freedom and squared scale :math:`1 / (\alpha_m a_m)`, and
    :meth:`student` builds the distribution from those.

    Parameters
    ----------
    loc : array of shape (..., d)
        The centre :math:`\mu`.
    axes : array of shape (..., d, d)
        An orthogonal matrix with the axes :math:`d_m` as columns.
    precisions : array of shape (..., d)
        The :math:`a_m`.
    tail_weights : array of shape (..., d)
        The :math:`\alpha_m`. Small means heavy, and 1/2 is Cauchy.

    Examples
    --------
    >>> import numpy as np
    >>> from mixpyro import MultiScalePearsonVII
    >>> cauchy = MultiScalePearsonVII.student(np.zeros(2), np.eye(2), scales=1.0, df=1.0)
    >>> round(float(np.exp(cauchy.log_prob(np.zeros(2))) * np.pi**2), 4)
    1.0
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "axes": orthogonal,
        "precisions": constraints.independent(constraints.positive, 1),
        "tail_weights": constraints.independent(constraints.positive, 1),
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)  # type: ignore[misc]

    def __init__(
        self,
        loc: Any,
        axes: Any,
        precisions: Any,
        tail_weights: Any,
        *,
        validate_args: bool | None = None,
    ) -> None:
        axes = jnp.asarray(axes, float)
        vectors = [jnp.asarray(value, float) for value in (loc, precisions, tail_weights)]
        if axes.ndim < 2 or axes.shape[-1] != axes.shape[-2]:
            raise InputError(f"axes must have shape (..., d, d), not {axes.shape}.")
        event = axes.shape[-1:]
        if any(vector.shape[-1:] not in ((), (1,), event) for vector in vectors):
            raise InputError(
                f"With axes of shape {axes.shape}, loc, precisions and tail_weights must be "
                f"numbers or have shape (..., {event[0]}), not {[v.shape for v in vectors]}."
            )
        shape = jnp.broadcast_shapes(axes.shape[:-1], *(vector.shape for vector in vectors))
        self.axes = jnp.broadcast_to(axes, shape + event)
        self.loc, self.precisions, self.tail_weights = (jnp.broadcast_to(v, shape) for v in vectors)
        super().__init__(shape[:-1], event, validate_args=validate_args)

    @classmethod
    def student(
        cls, loc: Any, axes: Any, scales: Any, df: Any, *, validate_args: bool | None = None
    ) -> "MultiScalePearsonVII":
        """Build the distribution from a Student scale and degrees of freedom for each axis."""
        scales, df = jnp.broadcast_arrays(jnp.asarray(scales, float), jnp.asarray(df, float))
        # The sign is kept so that validation refuses a negative scale.
        precisions = 2 / (df * scales * jnp.abs(scales))
        return cls(loc, axes, precisions, df / 2, validate_args=validate_args)

    @property
    def scales(self) -> jax.Array:
        """The Student scale along each axis."""
        return jax.lax.rsqrt(self.tail_weights * self.precisions)

    @property
    def df(self) -> jax.Array:
        """The Student degrees of freedom along each axis."""
        return 2 * self.tail_weights

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        for_weights, for_normals = jax.random.split(key)
        shape = self.shape(sample_shape)
        # The latent weights are drawn as logarithms, since under a very heavy tail they underflow.
        log_weights = jax.random.loggamma(for_weights, self.tail_weights, shape)
        standard = jax.random.normal(for_normals, shape) * jnp.exp(-log_weights / 2)
        along = standard / jnp.sqrt(jnp.broadcast_to(self.precisions, shape))
        return self.loc + jnp.einsum("...jm,...m->...j", self.axes, along)

    @validate_sample
    def log_prob(self, value: Any) -> jax.Array:
        along = jnp.einsum("...j,...jm->...m", value - self.loc, self.axes)
        return student.log_density(along**2, self.scales, self.tail_weights).sum(axis=-1)

    def rounded_log_prob(self, rows: Any, rounding_variance: Any) -> jax.Array:
        """Return the log densities of (n, d) rows with those rounding variances, as (..., n)."""
        along = self.axes.mT @ (rows.T - self.loc[..., None])
        squares = along**2 + self.axes.mT**2 @ rounding_variance.T
        scales, tails = self.scales[..., None], self.tail_weights[..., None]
        return student.log_density(squares, scales, tails).sum(axis=-2)

    @property
    def _form(self) -> Form:
        scales = self.scales
        whitening = self.axes / scales[:, None]
        return Form(self.loc, whitening, jnp.log(scales).sum(axis=1), self.tail_weights)

    @property
    def mean(self) -> jax.Array:
        """The mean, which is NaN in a column that involves an axis of tail weight 1/2 or less."""
        lacks_mean = (self.axes != 0) & (self.tail_weights[..., None, :] <= 0.5)
        return jnp.where(lacks_mean.any(axis=-1), jnp.nan, self.loc)

    @property
    def covariance_matrix(self) -> jax.Array:
        """The covariance, not finite between columns sharing an axis of tail weight 1 or less."""
        along = 1 / (self.precisions * jnp.maximum(self.tail_weights - 1, 0.0))
        loadings = self.axes[..., :, None, :] * self.axes[..., None, :, :]
        return jnp.where(loadings != 0, loadings * along[..., None, None, :], 0.0).sum(axis=-1)

    @property
    def variance(self) -> jax.Array:
        """The variance, infinite in a column that involves an axis of tail weight 1 or less."""
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

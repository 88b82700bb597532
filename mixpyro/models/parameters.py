"""The declaration of a family's parameters, which tells results how to label and check them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError

# This holds a mixture in the table's units, by name: `weights` (K,), and each declared parameter
# with a first axis over the components. With noise there are also `noise_weight` (), which brings
# the weights' sum to 1, and `noise_log_density` (). Draws put (chain, draw) before these shapes.
Parameters = dict[str, Any]

COLUMN_DIMS = ("column", "other_column")
# ArviZ uses the names "component" and "column" itself.
ARVIZ_DIMS = {"component": "cluster", "column": "feature", "other_column": "other_feature"}
_RESERVED_DIMS = ("chain", "draw", "component", "row", *ARVIZ_DIMS.values())


@dataclass(frozen=True, init=False)
class Parameter:
    """A quantity that a fit reports for each component.

    Parameters
    ----------
    *dims : str
        The names of its axes after the first, which runs over the components. ``"column"`` and
        ``"other_column"`` are labelled with the table's columns. A parameter with the dimensions
        ``("column", "axis")`` holds orthogonal axes, whose order and signs are aligned from draw
        to draw together with every parameter whose only dimension is ``"axis"``.
    monitored : bool
        Whether R-hat and the effective sample size are checked for it. Turn this off only for a
        quantity that the data need not fix.
    symmetric : bool
        Whether it is a symmetric matrix, of which one triangle tells all.
    circular : bool
        Whether it is an angle in radians. Its draws are then given within half a turn of their
        circular mean, so that averages, intervals and R-hat are right. A site of the same name
        whose prior has two ends is moved round the circle, as a von Mises site always is.

    Examples
    --------
    >>> from mixpyro.extend import Parameter
    >>> Parameter("column").dims
    ('column',)
    """

    dims: tuple[str, ...]
    monitored: bool
    symmetric: bool
    circular: bool

    def __init__(
        self, *dims: str, monitored: bool = True, symmetric: bool = False, circular: bool = False
    ) -> None:
        is_named = all(isinstance(dim, str) and dim not in _RESERVED_DIMS for dim in dims)
        if not is_named or len(set(dims)) < len(dims):
            raise InputError(
                f"A Parameter takes distinct names for its axes after that of the components, "
                f'as in Parameter("column", "other_column"), and not {dims!r}. The names '
                f"{', '.join(_RESERVED_DIMS)} are taken."
            )
        if arguments.flag("symmetric", symmetric) and len(dims) != 2:
            raise InputError(f"A symmetric Parameter has two dimensions, not {dims!r}.")
        monitored = arguments.flag("monitored", monitored)
        arguments.settle(self, dims=dims, monitored=monitored, symmetric=symmetric)
        arguments.settle(self, circular=arguments.flag("circular", circular))


# Every fit reports these, so that components can be ordered, summarised and drawn.
LOCATION_AND_SCALE = {
    "means": Parameter("column"),
    "covariances": Parameter("column", "other_column", symmetric=True),
}


def reported(declared: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Return every parameter that a fit holds for each component, given the declared ones."""
    return {"weights": Parameter(), **LOCATION_AND_SCALE, **declared}


def rescaled(parameters: Parameters, factors: Any) -> Parameters:
    """Return the parameters in columns that are multiplied by ``factors``, (d,)."""
    powers = {"means": factors, "covariances": factors[:, None] * factors}
    powers |= {"loadings": factors[:, None], "unique_variances": factors**2}
    return parameters | {
        name: parameters[name] * powers[name] for name in powers if name in parameters
    }


def in_table_units(standardized: Parameters, scales: Any) -> Parameters:
    """Undo the division of the columns by ``scales``, and report those for each component."""
    each = 0 * standardized["means"] + scales
    return rescaled(standardized, scales) | {"column_scales": each}

"""Open a saved fit."""

import os
from typing import Any

from mixpyro import _names
from mixpyro.api.result import Fit
from mixpyro.data.intake import new_rows
from mixpyro.results.record import Record


def load(path: str | os.PathLike[str], x: Any = None) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote, with this or any earlier version.

    A family of your own must be registered first, with :func:`mixpyro.extend.register`.

    A fit that was saved without its rows needs ``x`` for ``uncertainty``, plots of the data,
    ``bootstrap``, ``bootstrap_test``, ``partition``, the members that default to the fitted rows,
    the labels of groups other than the suggested ones, and ArviZ's groups by row. After reversible
    jump it also needs ``x`` to relabel: in ``given``, ``parameter_summary``, the plot of the
    parameters and ``to_arviz(k=...)``.

    Parameters
    ----------
    path : str or path
    x : optional
        The rows that were fitted, in their order. They restore every member of a fit that was
        saved without them, and bring back its weights and known classes.
    """
    from mixpyro.results.storage import read
    from mixpyro.results.without_rows import with_rows

    record = read(path, declared_classes())
    if x is not None:
        record = with_rows(record, new_rows(x, record.table, missing=True))
    return fit_of(record)


def declared_classes() -> dict[str, type]:
    """Return the models and priors that a file may name."""
    models = [_names.public(name) for name in _names.DEFAULT_METHODS]
    return {kind.__name__: kind for model in models for kind in (model, *model.prior_types)}


def fit_of(record: Record) -> Fit:
    """Wrap a record as a :class:`Fit`, or as a ``ReversibleJumpFit`` if its draws include K."""
    if record.samples_k:
        from mixpyro.api.jump import ReversibleJumpFit

        return ReversibleJumpFit(record)
    return Fit(record)

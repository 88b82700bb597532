"""The members of a fit that a latent class or profile analysis reports."""

from typing import Any

import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro.data.predictors import INTERCEPT
from mixpyro.models.logit import COEFFICIENTS
from mixpyro.results.record import Result


class Profiles(Result):
    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each column, as :class:`LatentClassMixture` names them."""
        table = self.record.table
        return {name: table.kind(at) for at, name in enumerate(table.columns)}

    @property
    def item_probabilities(self) -> pd.DataFrame:
        """A row for each class, with its probability of each category of each column."""
        from mixpyro.results import categories

        if not categories.levels_of(self.record.table):
            raise AttributeError("This fit has no categorical column.")
        return categories.item_probabilities(self.record)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The log odds of each component against the first, or against the noise if there is any.

        It has a column for the intercept, and one for each covariate in its own units. A category's
        is called like ``sex=male``. After a bootstrap or a sampler, ``parameter_summary`` gives
        intervals, and ``draws["coefficients"]`` the draws.
        """
        record = self.record
        if (predictors := record.table.predictors) is None:
            raise AttributeError("This fit was given no covariates, and so has no coefficients.")
        index = pd.Index(record.labels[: record.k], name="component")
        columns = [INTERCEPT, *predictors.terms]
        return pd.DataFrame(record.parameters[COEFFICIENTS], index, columns, copy=True)

    def classification_table(self) -> pd.DataFrame:
        """Tabulate, for the rows of each label, their average probability of each component.

        Two more columns give the number of those ``rows`` and their relative ``entropy``, which is
        1 if all are certain and 0 if each could be of any component. That of all rows is in
        ``attrs["entropy"]``. A label that no row has gets NaN.
        """
        from mixpyro.results.classification import classification_table

        return classification_table(self.record)

    def boundaries(self, column: int | str = 0) -> pd.Series:
        """Return the values at which the most probable component changes, given one column alone.

        The index names the component ``below`` and the one ``above`` each. The outer thousandths
        of the mixture are not searched.
        """
        from mixpyro.results.classification import boundaries

        return boundaries(self.record, column)

    def outcome_means(self, y: Any, *, as_is: bool = False) -> pd.DataFrame:
        """Return each component's ``mean`` of an outcome, and its standard ``error``.

        The means are corrected for wrong labels (Bolck, Croon and Hagenaars 2004). The errors
        include the doubt about the fit, from its draws or else from 50 bootstrap refits.

        Parameters
        ----------
        y : array or Series of shape (n,)
            A value for each fitted row, in their order, or NaN. It must have had no part in the
            fit. Text and categoricals give the share of each category, under both columns.
        as_is : bool
            Take values that look like codes for missing ones, or like free text, as they are.
        """
        from mixpyro.api.resampling import refits
        from mixpyro.results.outcomes import checked_outcome, outcome_means

        outcome = checked_outcome(y, self.record.table, arguments.flag("as_is", as_is))
        return outcome_means(self.record, outcome, refits(self.record))

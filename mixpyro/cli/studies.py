"""The tables that ``--bootstrap-test`` and ``--sensitivity`` add to a fit."""

import warnings
from argparse import Namespace

import pandas as pd

from mixpyro._errors import MixpyroWarning
from mixpyro.api.result import Fit
from mixpyro.cli.source import tell
from mixpyro.results.summary_parts import candidate_table
from mixpyro.results.text_tables import TextTable

_CAPTIONS = {
    "bootstrap_test": "Bootstrap tests, where a small p-value says that k components are too few",
    "sensitivity": "The probability of each number of components, under other priors",
}


def studied(result: Fit, options: Namespace) -> dict[str, pd.DataFrame]:
    found = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MixpyroWarning)
        if options.bootstrap_test is not None:
            found["bootstrap_test"] = result.bootstrap_test(replicates=options.bootstrap_test)
        if options.sensitivity:
            from mixpyro.studies.sensitivity import sensitivity, visible

            found["sensitivity"] = visible(sensitivity(result, seed=options.seed))
    tell("warning", (one.message for one in caught))
    return {name: table.rename(columns=str).reset_index() for name, table in found.items()}


def as_tables(studies: dict[str, pd.DataFrame]) -> list[TextTable]:
    return [candidate_table(_CAPTIONS[name], table) for name, table in studies.items()]

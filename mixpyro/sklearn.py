"""Estimators for scikit-learn, around any model and method. They need ``mixpyro[sklearn]``."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.api.fit import checked_method, checked_model, fit
from mixpyro.api.pilots import with_subjects_discounted
from mixpyro.api.subclasses import with_subclasses
from mixpyro.data.checks import check_fittable
from mixpyro.data.intake import as_table
from mixpyro.data.misleading import refuse_misleading
from mixpyro.data.table import Table
from mixpyro.data.weighting import weighted
from mixpyro.inference.run import Run
from mixpyro.models.weights import allowed_counts
from mixpyro.numerics.context import one_blas_thread

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, DensityMixin
    from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'mixpyro.sklearn needs scikit-learn 1.6 or later: pip install "mixpyro[sklearn]"'
    ) from error

__all__ = ["MixtureClassifier", "MixtureEstimator"]


class _Wrapper(BaseEstimator):
    """What the estimators share: nested parameters, checks of the rows, and the call of ``fit``."""

    def __init__(
        self,
        model: Any = None,
        method: Any = None,
        *,
        random_state: Any = 0,
        as_is: Any = None,
        weighting: str = "auto",
    ) -> None:
        self.model = model
        self.method = method
        self.random_state = random_state
        self.as_is = as_is
        self.weighting = weighting

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` the fields of the model and the method."""
        params = super().get_params(deep=False)
        return params | _nested_fields(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Models and methods are immutable, so a nested name replaces them.

        As elsewhere in scikit-learn, a bad value is refused by ``fit``.
        """
        super().set_params(**{name: value for name, value in params.items() if "__" not in name})
        model = _nested(params, "model")
        method = _nested(params, "method")
        for name in params:
            if "__" in name:
                arguments.choice("parameter", name.partition("__")[0], ("model", "method"))
        if model:
            self.model = _replaced(checked_model(self.model), model)
        if method:
            self.method = _replaced(checked_method(self.method, checked_model(self.model)), method)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            model = checked_model(self.model)
        except InputError:  # by scikit-learn's rules, only `fit` may object to a parameter
            return tags
        tags.input_tags.allow_nan = model.takes_intervals
        return tags

    @property
    def _kinds(self) -> Any:
        return getattr(self.model, "column_kinds", None)

    def _checked(self, X: Any, **options: Any) -> Any:
        if self._kinds is not None:  # which follow from the types of the columns
            return validate_data(self, X, skip_check_array=True, reset=options["reset"])
        finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)

    def _training_rows(self, X: Any) -> np.ndarray:
        for value in self.get_params().values():
            if refusal := getattr(value, "_refusal_of_values", None):
                raise InputError(refusal)
        return self._checked(X, reset=True, ensure_min_samples=2)

    def _new_rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        return self._checked(X, reset=False)

    def _seed(self) -> int:
        if arguments.is_integer(self.random_state):
            return self.random_state
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _table(self, rows: Any, sample_weight: Any, subjects: Any, labels: Any = None) -> Table:
        if hasattr(self, "feature_names_in_") and self._kinds is None:
            rows = dict(zip(self.feature_names_in_, rows.T, strict=True))
        weights, subjects = _by_position(sample_weight), _by_position(subjects)
        table = as_table(rows, weights, labels, subjects=subjects, kinds=self._kinds)
        if table.sample_weight is None:
            return table
        is_whole = not (table.sample_weight % 1).any()  # which scikit-learn requires to be repeats
        return weighted(
            table, "repeats" if is_whole and self.weighting == "auto" else self.weighting
        )

    def _fit(self, table: Table, model: Any, seed: int) -> Self:
        result = fit(table, model, self.method, seed=seed, as_is=self.as_is)
        result.record.whole()
        self.fit_ = result
        self.weights_, self.means_ = result.weights, result.means
        self.covariances_, self.converged_ = result.covariances, result.converged
        return self


class MixtureEstimator(DensityMixin, _Wrapper):
    """A density estimator that wraps :func:`mixpyro.fit`, for pipelines and searches.

    The fields of the model and of the method are nested parameters, such as ``model__k``,
    ``model__prior__dof`` and ``method__starts``.

    Parameters
    ----------
    model : Model, optional
    method : str or settings object, optional
    random_state : int, RandomState or None
        An int is the ``seed`` of :func:`mixpyro.fit`.
    as_is, weighting : optional
        As in :func:`mixpyro.fit`, except that by default all whole weights are repeats.

    Attributes
    ----------
    fit_ : Fit
        The whole result, with its summary, plots and ArviZ export.
    n_components_, weights_, means_, covariances_, labels_, converged_
        Its ``k``, ``weights``, ``means``, ``covariances``, ``labels`` and ``converged``.

    Examples
    --------
    >>> import mixpyro
    >>> model = mixpyro.GaussianMixture(covariance="VVV")
    >>> MixtureEstimator(model).fit(mixpyro.datasets.load("faithful")).n_components_
    2
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, subjects: Any = None) -> Self:
        """Fit the mixture, as :func:`mixpyro.fit` does. ``y`` is there for pipelines."""
        table = self._table(self._training_rows(X), sample_weight, subjects)
        self._fit(table, self.model, self._seed())
        self.n_components_, self.labels_ = self.fit_.k, self.fit_.labels
        return self

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, subjects: Any = None
    ) -> np.ndarray:
        """Fit, and return each row's most probable component."""
        return self.fit(X, sample_weight=sample_weight, subjects=subjects).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable component, or -1 for noise."""
        rows = self._new_rows(X)
        return self.fit_.predict(rows)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the membership probabilities, with a last column for the noise if there is any."""
        rows = self._new_rows(X)
        return self.fit_.predict_proba(rows)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log density at each row."""
        rows = self._new_rows(X)
        return self.fit_.log_prob(rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log density, which is what a search maximises."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def bic(self, X: Any) -> float:
        """Return the BIC of the fit on ``X``. As in scikit-learn, lower is better."""
        scores = self.score_samples(X)
        return float(self._n_parameters() * np.log(len(scores)) - 2 * scores.sum())

    def aic(self, X: Any) -> float:
        """Return the AIC of the fit on ``X``. As in scikit-learn, lower is better."""
        return float(-2 * (self.score_samples(X).sum() - self._n_parameters()))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return new rows and their components, in order of those. ``random_state`` seeds them."""
        check_is_fitted(self, "fit_")
        count = arguments.integer("n_samples", n_samples)
        rows, labels = self.fit_.sample(count, self._seed(), labels=True)
        order = np.argsort(labels, kind="stable")
        return rows[order], labels[order]

    def _n_parameters(self) -> int:
        record = self.fit_.record
        return record.bound().n_parameters(record.k)


class MixtureClassifier(ClassifierMixin, _Wrapper):
    """A classifier with a mixture for each class, which also learns from unlabelled rows.

    It wraps ``mixpyro.fit(X, model, method, labels=y)``, and has the nested parameters of
    :class:`MixtureEstimator`. BIC chooses each class's number of components, and the structure.
    The model's ``k`` is their total, which by default is free. The model can have no noise.

    Parameters
    ----------
    model : Model, optional
    method : str or settings object, optional
    unlabelled : number or str, optional
        A value of ``y`` that means unknown, such as scikit-learn's -1. None and NaN always do.
    random_state, as_is, weighting
        As in :class:`MixtureEstimator`.

    Attributes
    ----------
    classes_ : array
    component_classes_ : array of shape (K,)
        The class of each component.
    fit_, weights_, means_, covariances_, converged_
        As in :class:`MixtureEstimator`, with the components in the order of ``classes_``.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> MixtureClassifier().fit(x, x["eruptions"] > 3).predict(x[:2])
    array([ True, False])
    """

    def __init__(
        self,
        model: Any = None,
        method: Any = None,
        *,
        unlabelled: Any = None,
        random_state: Any = 0,
        as_is: Any = None,
        weighting: str = "auto",
    ) -> None:
        super().__init__(model, method, random_state=random_state, as_is=as_is, weighting=weighting)
        self.unlabelled = unlabelled

    def fit(self, X: Any, y: Any, sample_weight: Any = None, subjects: Any = None) -> Self:
        """Fit a mixture to each class, with weights and subjects as in :func:`mixpyro.fit`."""
        rows, model = self._training_rows(X), checked_model(self.model)
        if y is None:
            raise InputError("This classifier requires y to be passed, but the target y is None.")
        y = column_or_1d(np.array(y, dtype=object) if _mixes_types(y) else y, warn=True)
        check_consistent_length(rows, y)
        is_known = ~pd.isna(y)
        is_known[is_known] = y[is_known] != self.unlabelled
        known = y[is_known]
        if known.dtype == object and not all(isinstance(label, str) for label in known):
            known = np.array(known.tolist())
        check_classification_targets(known)
        table = self._table(rows, sample_weight, subjects, np.where(is_known, y, None))
        if model.has_noise:
            raise InputError("A classifier has no noise. To find it, use mixpyro.fit with labels.")
        if not model.has_default_k and max(model.k_prior) < len(table.classes):
            allowed_counts(model, table)  # which refuses
        self.classes_, seed = (
            np.array([c for c in np.unique(known) if c in table.classes], known.dtype),
            self._seed(),
        )
        refuse_misleading(table, self.as_is)
        check_fittable(table, len(table.classes), len(table.classes))
        with one_blas_thread:
            table = with_subclasses(model, with_subjects_discounted(table), Run(seed, False))
        self.component_classes_ = self.classes_[list(table.labelling.kin)]
        return self._fit(table, dataclasses.replace(model, k=len(table.classes)), seed)  # type: ignore[type-var]

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's probability of each class, in the order of ``classes_``."""
        rows = self._new_rows(X)
        return self.fit_.predict_proba(rows) @ (self.component_classes_[:, None] == self.classes_)


def _by_position(weights: Any) -> Any:
    """Drop a Series' index, by which scikit-learn never matches rows."""
    return weights.to_numpy() if isinstance(weights, pd.Series | pd.DataFrame) else weights


def _mixes_types(y: Any) -> bool:
    """Return whether NumPy would turn a list's marks for unknown into text."""
    return isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1


def _nested_fields(params: dict[str, Any]) -> dict[str, Any]:
    fields = {
        f"{name}__{field.name}": getattr(value, field.name)
        for name, value in params.items()
        if dataclasses.is_dataclass(value) and not isinstance(value, type)
        for field in dataclasses.fields(value)
    }
    return fields | _nested_fields(fields) if fields else {}


def _nested(params: dict[str, Any], owner: str) -> dict[str, Any]:
    """Return the parameters that belong to ``owner``, without its prefix."""
    prefix = f"{owner}__"
    return {name.removeprefix(prefix): v for name, v in params.items() if name.startswith(prefix)}


def _replaced(value: Any, params: dict[str, Any]) -> Any:
    is_dataclass = dataclasses.is_dataclass(value)
    known = [field.name for field in dataclasses.fields(value)] if is_dataclass else []
    changes = {}
    for name in dict.fromkeys(name.partition("__")[0] for name in params):
        arguments.choice(f"parameter of {type(value).__name__}", name, known)
        changes[name] = params.get(name, getattr(value, name))
        if inner := _nested(params, name):
            changes[name] = _replaced(changes[name], inner)
    try:
        return dataclasses.replace(value, **changes)
    except InputError as error:
        # A search sets parameters outside its guard, so the error must wait for `fit`.
        unchecked = copy.copy(value)
        arguments.settle(unchecked, **changes, _refusal_of_values=str(error))
        return unchecked

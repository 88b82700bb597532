"""A scikit-learn estimator around any model and method. It needs ``mixpyro[sklearn]``."""

import dataclasses
from typing import Any, Self

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro._fit import checked_method, checked_model, fit

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'mixpyro.sklearn needs scikit-learn 1.6 or later: pip install "mixpyro[sklearn]"'
    ) from error

__all__ = ["MixtureEstimator"]


class MixtureEstimator(DensityMixin, BaseEstimator):
    """A density estimator that wraps :func:`mixpyro.fit`, for pipelines and searches.

    The fields of the model and of the method are nested parameters, such as ``model__k``,
    ``model__prior__dof`` and ``method__starts``.

    Parameters
    ----------
    model : Model, optional
    method : str or settings object, optional
    random_state : int, RandomState or None
        An int is the ``seed`` of :func:`mixpyro.fit`.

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

    def __init__(self, model: Any = None, method: Any = None, *, random_state: Any = 0) -> None:
        self.model = model
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture. ``y`` is there for pipelines, and ``sample_weight`` counts repeats."""
        rows = self._checked(X, reset=True, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_"):
            rows = dict(zip(self.feature_names_in_, rows.T, strict=True))
        result = fit(rows, self.model, self.method, seed=self._seed(), sample_weight=sample_weight)
        self.fit_ = result
        self.n_components_ = result.k
        self.weights_ = result.weights
        self.means_ = result.means
        self.covariances_ = result.covariances
        self.labels_ = result.labels
        self.converged_ = result.converged
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return each row's most probable component."""
        return self.fit(X, sample_weight=sample_weight).labels_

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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` the fields of the model and the method."""
        params = super().get_params(deep=False)
        return params | _nested_fields(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Models and methods are immutable, so a nested name replaces them."""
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
            method = checked_method(self.method, model)
        except InputError:  # by scikit-learn's rules, only `fit` may object to a parameter
            return tags
        tags.input_tags.allow_nan = model._integrates_missing and method._takes_missing
        return tags

    def _checked(self, X: Any, **options: Any) -> Any:
        finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)

    def _new_rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        return self._checked(X, reset=False)

    def _seed(self) -> int:
        if arguments.is_integer(self.random_state):
            return self.random_state
        return int(check_random_state(self.random_state).randint(2**31 - 1))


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
    return dataclasses.replace(value, **changes)

"""A model as an estimator for scikit-learn, which must be installed: ``pip install pccdsl[sklearn]``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pccdsl._api.estimator import (
    category_labels,
    is_recoded,
    mean_loglik,
    outcome_column,
    predicts_categories,
    with_outcome,
)
from pccdsl._api.model import compile
from pccdsl._errors import DataError, Error, ModelError
from pccdsl._types import Functions

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import ClassifierTags, RegressorTags
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("pccdsl.sklearn needs scikit-learn 1.6 or later: pip install pccdsl[sklearn]") from error

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["Estimator"]

_ABOUT_RECODING = (
    "Some of scikit-learn's tools, such as cross_val_predict, number the values of y from 0 in sorted order. Keep the "
    "outcome's column in X too, and the model will read that."
)


def _as_recoded(classes: NDArray[Any], seen: NDArray[Any]) -> NDArray[Any]:
    """Number the classes as y was. Those that the data lack get the numbers that follow."""
    is_seen = np.isin(classes, seen)
    return np.where(is_seen, np.cumsum(is_seen), len(seen) + np.cumsum(~is_seen)) - 1


def _has_categories(estimator: Estimator) -> bool:
    try:
        return predicts_categories(estimator.text, estimator.functions)
    except Error:
        return False  # `fit` reports a fault in the text.


class Estimator(BaseEstimator):  # type: ignore[misc]
    """A model for ``cross_val_score``, ``GridSearchCV`` and pipelines. With categories, it is a classifier.

    Parameters
    ----------
    text : str
        The model. A search can vary it, as in ``GridSearchCV(estimator, {"text": texts})``.
    functions : dict, optional
        As for ``pccdsl.compile``.

    Attributes
    ----------
    fit_ : Fit
        The fit, with all its results.
    classes_ : ndarray
        The categories, sorted as scikit-learn expects.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from pccdsl.sklearn import Estimator
    >>> data = pccdsl.read("gallery_simulated.csv")
    >>> estimator = Estimator("pccfit x treated, outcome(grade) ologit")
    >>> print(cross_val_score(estimator, data, data.grade, cv=3).mean().round(2))
    -1.29
    """

    def __init__(self, text: str, functions: Functions | None = None) -> None:
        self.text = text
        self.functions = functions

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if _has_categories(self):
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def fit(self, X: pd.DataFrame, y: ArrayLike | None = None) -> Estimator:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame
            The columns that the model names.
        y : array, optional
            The column of ``outcome()``. Without it, the outcome is in X, in any form.

        Returns
        -------
        Estimator
            This one.

        Examples
        --------
        >>> from pccdsl.sklearn import Estimator
        >>> data = pccdsl.read("gallery_simulated.csv")
        >>> Estimator("pccfit x, outcome(test1) logit").fit(data[["x"]], data.test1).classes_
        array([0, 1])
        """
        model = compile(self.text, self.functions)
        data = with_outcome(model, X, y)
        try:
            self.fit_ = model.fit(data, progress=False)
        except DataError as error:
            if y is None or "'0' is not a category" not in str(error):
                raise
            raise DataError(f"{error}\n{_ABOUT_RECODING}") from None
        if _has_categories(self):
            labels = category_labels(self.fit_, outcome_column(model, data))
            self._order = np.argsort(labels, kind="stable")
            self.classes_ = labels[self._order]
            if is_recoded(own := outcome_column(model, data), y):
                self.classes_ = _as_recoded(self.classes_, np.unique(np.asarray(own)))
        return self

    @available_if(_has_categories)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: pd.DataFrame) -> NDArray[np.float64]:
        """Predict the probability of each category, averaged over any random effects.

        Parameters
        ----------
        X : DataFrame
            The covariates.

        Returns
        -------
        ndarray
            Rows × ``classes_``.

        Examples
        --------
        >>> from pccdsl.sklearn import Estimator
        >>> estimator = Estimator("outcome(y) logit").fit({"y": [0, 1, 1, 1]})
        >>> estimator.predict_proba({"y": [0]}).round(3)
        array([[0.25, 0.75]])
        """
        check_is_fitted(self)
        return np.asarray(self.fit_.predict(X), float)[:, self._order]

    def predict(self, X: pd.DataFrame) -> NDArray[np.generic]:
        """Predict the most probable category, or the mean of a number.

        Parameters
        ----------
        X : DataFrame
            The covariates.

        Returns
        -------
        ndarray
            A value for each row. For a mixed probit, the columns of ``Fit.predict``.

        Examples
        --------
        >>> from pccdsl.sklearn import Estimator
        >>> Estimator("outcome(y) logit").fit({"y": [0, 1, 1, 1]}).predict({"y": [0]})
        array([1])
        """
        check_is_fitted(self)
        if not _has_categories(self):
            table = self.fit_.predict(X)
            return np.asarray(table["mean"] if "mean" in table else table.squeeze(axis=1))
        if np.isnan(probabilities := self.predict_proba(X)).any():
            raise ModelError("some rows have no probabilities, so they have no most probable category")
        return np.asarray(self.classes_[probabilities.argmax(axis=1)])

    def score(self, X: pd.DataFrame, y: ArrayLike | None = None) -> float:
        """Compute the mean log-likelihood of an observation. Unlike accuracy, it serves for coarsened outcomes too.

        Parameters
        ----------
        X, y
            As for ``fit``.

        Returns
        -------
        float
            Higher is better. It uses the model's weights, and leaves out rows that lack a value, with a warning.

        Examples
        --------
        >>> from pccdsl.sklearn import Estimator
        >>> round(Estimator("outcome(y) logit").fit({"y": [0, 1, 1, 1]}).score({"y": [0]}), 3)
        -1.386
        """
        check_is_fitted(self)
        return mean_loglik(self.fit_, with_outcome(self.fit_.model, X, y))

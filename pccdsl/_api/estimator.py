"""What `pccdsl.sklearn` needs to know of a model and a fit. Nothing here needs scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pccdsl._api.binding import Binding
from pccdsl._api.compiled import Compiled
from pccdsl._api.fit import Fit
from pccdsl._api.model import Model
from pccdsl._data.cells import as_number, as_text
from pccdsl._errors import DataError, ModelError, caution, muted
from pccdsl._types import Functions


def predicts_categories(text: str, functions: Functions | None) -> bool:
    with muted():
        return Compiled(str(text), "", functions or {}).family.expansion().outcome_kind == "categories"


def with_outcome(model: Model, covariates: Any, outcome: Any) -> pd.DataFrame:
    """Put scikit-learn's y into the column that the model names. Rows go by position, as they do there."""
    if isinstance(covariates, np.ndarray) and covariates.dtype.names is None:
        raise DataError(
            'a model names its columns, so X must be a data frame; in a pipeline, use set_output(transform="pandas")'
        )
    data = pd.DataFrame(covariates.to_dict(as_series=False) if hasattr(covariates, "schema") else covariates)
    if outcome is None:
        return data
    if (place := model._compiled.spec.outcome) is None:
        raise ModelError("y stands for the column of outcome(), which this model lacks; put its outcome in X")
    values = outcome.array if isinstance(outcome, pd.Series) else np.asarray(outcome).reshape(-1)
    if len(values) != len(data):
        raise DataError(f"y has {len(values):,} values, and X has {len(data):,} rows")
    if is_recoded(outcome_column(model, data), values):
        return data
    others = [name for name in data if str(name).casefold() != place.word.casefold()]
    return data[others].assign(**{place.word: values})


def is_recoded(own: pd.Series | None, given: Any) -> bool:
    """Say whether y is X's own outcome, numbered from 0 in sorted order, as `cross_val_predict` passes it.

    The model must then see the column itself, which has the categories' names and their order.
    """
    if own is None or given is None or own.isna().any() or np.asarray(given).dtype.kind not in "iu":
        return False
    return np.array_equal(np.unique(np.asarray(own), return_inverse=True)[1], np.ravel(given))


def outcome_column(model: Model, data: pd.DataFrame) -> pd.Series | None:
    place = model._compiled.spec.outcome
    return next((data[name] for name in data if place and str(name).casefold() == place.word.casefold()), None)


def category_labels(fit: Fit, outcomes: pd.Series | None) -> NDArray[Any]:
    """Give each category as the outcomes spell it, since scikit-learn compares predictions with those."""
    categories = fit._fitted.predictive.probabilities(None).categories
    spelled: dict[Any, Any] = {}
    for cell in () if outcomes is None else outcomes.dropna().unique().tolist():
        text = as_text(cell) or ""
        spelled |= {text.casefold(): cell, as_number(text): cell}
    are_texts = any(isinstance(cell, str) for cell in spelled.values())
    labels = []
    for code, name in zip(categories.codes, categories.names, strict=True):
        unseen = name if are_texts else int(code) if float(code).is_integer() else code
        labels.append(spelled.get(name.casefold(), spelled.get(code, unseen)))
    return np.array(labels, dtype=object if are_texts else None)


def mean_loglik(fit: Fit, data: pd.DataFrame) -> float:
    problem = Binding.of_fit(fit._compiled, fit._fitted, data).problem
    if len(problem.sample.selection.unsplit) < len(data):
        caution("the score leaves out some rows, so it can be compared only with scores that leave out the same")
    total = problem.integrated.totals(problem.scaling.scaled(fit._fitted.estimates.values), False).value
    return float(total * problem.sample.unit_weight / problem.sample.weights.sum())

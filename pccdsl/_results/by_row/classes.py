"""The latent classes after a fit: each row's or group's posterior probabilities, and what each class is like."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution, counted, muted
from pccdsl._likelihood.effects.grouping import of_groups, read_groups
from pccdsl._likelihood.effects.shares import ClassShares
from pccdsl._likelihood.integrators.classes import mixture_in
from pccdsl._results.by_row.effects import grouping_of, posterior_given
from pccdsl._results.by_row.logliks import observations_of
from pccdsl._results.by_row.predictions import new_rows, only_estimable
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimand import Estimand, Order
from pccdsl._results.quantities.subjects import Predictions, Subject, Written

_MOST_DESCRIBED = 9
"""A picture has a colour for each class, and tells no more apart. Of more classes it shows the shares alone."""


def classes_of(fitted: Fitted) -> ClassShares:
    if (classes := fitted.model.effects.classes) is None:
        raise ModelError("this model has no classes()")
    return classes


def posterior_classes(fitted: Fitted, table: Table) -> pd.DataFrame:
    """Compute each row's or group's probabilities of the classes, given its outcomes, by Bayes's rule."""
    classes, model, parts = classes_of(fitted), fitted.model, fitted.model.expansion.spec.groupings
    new = new_rows(fitted, table)
    observed = observations_of(fitted, new.table, is_by_row=not parts)
    index, unit = table.index, np.arange(len(table))
    if parts:
        unit = grouping_of(parts, table).codes[-1]
        index = pd.Index(list(map("#".join, read_groups(parts[-1], table)[1])), name=parts[-1].grouping)
    results = np.full((len(index), len(classes)), np.nan)
    if len(observed.row):
        grouping = grouping_of(parts, new.table).take(observed.row) if parts else None
        rows, each = new.rows.take(observed.row), np.arange(len(observed.row))
        firsts = observed.row[of_groups(each, grouping.codes[-1]) if grouping else each]

        def evaluate(coefficients: Floats) -> Floats:
            with np.errstate(all="ignore"):
                posterior = posterior_given(model, rows, observed.outcome, grouping, coefficients)
                return mixture_in(posterior).posterior(coefficients).T

        if impossible := int(np.isnan(evaluate(fitted.estimates.values)[:, 0]).sum()):
            some = counted(impossible, "group" if parts else "row")
            caution(f"{table.name}: no result for {some} whose outcomes are impossible in every class")
        results[unit[new.complete][firsts]] = only_estimable(fitted, new.table.take(firsts), evaluate)
    if parts and (lacking := len(index) - len(np.unique(unit[new.complete][observed.row]))):
        caution(f"{table.name}: no result for {counted(lacking, 'group')} without any outcome")
    posteriors = pd.DataFrame(results, index, classes.labels)
    posteriors.attrs["notes"] = [
        f"The probabilities of {classes.spec.name}, given the outcomes, with the coefficients taken as known."
    ]
    return posteriors


def class_shares(fitted: Fitted) -> pd.Series:
    """Compute each class's share, averaged over any covariates of the groups that were fitted."""
    classes, model = classes_of(fitted), fitted.model
    rows, weights = model.rows(dict.fromkeys(model.inputs, np.ones(1)), 1), np.ones(1)
    if classes.covariates:
        problem = fitted.problem("Averaging the classes' shares")
        _, weights, firsts = problem.sampling_units()
        rows = model.rows({key: column[firsts] for key, column in problem.sample.inputs.items()}, len(firsts))
    shares = classes.by_row(rows, fitted.estimates.values) @ weights / weights.sum()
    return pd.Series(shares, classes.labels, name=classes.spec.name)


def class_profiles(fitted: Fitted, level: float | None) -> pd.DataFrame:
    """Tabulate in each class the probabilities of the responses' categories, and the medians of those that are numbers.

    Of two categories only the second is given. `kind` is "probability", or else the name of the median.
    """
    classes, predictive, critical = classes_of(fitted), fitted.predictive, fitted.critical(level)
    subjects: list[tuple[str, Subject]] = [("probability", Predictions([each])) for each in predictive.marginals]
    for name in (name for name, categories in predictive.responses.items() if categories is None):
        if all(marginal.response != name for marginal in predictive.marginals):
            subjects.append((f"median {name}".strip(), Written.of_text(fitted, "{quantile(0.5)}", name or None)))
    parts = []
    for number, label in zip(classes.numbers, classes.labels, strict=True) if len(classes) <= _MOST_DESCRIBED else ():
        for kind, subject in subjects:
            is_median = isinstance(subject, Written)
            estimand = Estimand(fitted, subject, Order.FIRST if is_median else Order.LAST, {classes.spec.name: number})
            with muted(), np.errstate(all="ignore"):
                values, gradients = estimand.evaluate(fitted.estimates.values)
                estimability = estimand.estimability(values, gradients)
                values, margins = estimability.blank(values), critical * fitted.estimates.errors(gradients)
                limits = np.array([values - margins, values + margins])
                if all(subject.are_probabilities):
                    spread = np.exp(margins / (values * (1 - values)))
                    limits = 1 / (1 + (1 - values) / values * np.array([spread, 1 / spread]))
                    limits[:, ~(np.abs(values - 0.5) < 0.5 - 1e-6)] = np.nan
                elif not is_median:
                    kind = f"mean {subject.names[0]}"
            names = [""] if not all(subject.are_probabilities) else subject.names
            table = pd.DataFrame(
                {"class": label, "kind": kind, "label": names, "est": values, "lb": limits[0], "ub": limits[1]}
            )
            parts.append(table.iloc[1:] if len(table) == 2 else table)
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["class", "kind"])

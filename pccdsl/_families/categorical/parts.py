"""The `Parts` of the categorical family, with its checks after a fit and the plots for its report page."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags
from pccdsl._errors import DataError, listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.search.strategy import Strategy
from pccdsl._families.categorical.model import CategoricalModel, CategoricalProblem
from pccdsl._families.categorical.predictive import CategoricalPredictive
from pccdsl._families.categorical.sensitivity import sensitivity
from pccdsl._families.parts import Parts
from pccdsl._report.presentation import Picture, Presentation, Refit
from pccdsl._results.quantities.pccprob import prob_over
from pccdsl._results.saved import Report
from pccdsl._syntax.reports import ProbRequest

_VANISHED = 1e-7
"""A category has been driven to 0 if, in every row, its probability is below this share of the largest."""


class CategoricalStrategy(Strategy[CategoricalProblem]):
    """The general search, followed by checks for empty categories and of the sum of `exact` expressions."""

    def add_findings(self, problem: CategoricalProblem, findings: Findings) -> None:
        if findings.status or findings.diagnostics:
            _check_empty_categories(problem, findings)
            _add_advice(problem, findings)
        if problem.spec.has("exact") and not problem.spec.has("nooutcome"):
            _check_total(problem, findings)


def _add_advice(problem: CategoricalProblem, findings: Findings) -> None:
    """Advise merging or smoothing for coefficients on a boundary, but only if a category has vanished."""
    at_limit = [position for position, reason in findings.status.items() if reason == "boundary"]
    if at_limit and not problem.spec.has("nooutcome") and _vanished_categories(problem, findings).any():
        remedy = (
            "merge categories, state a prior() and add penalised, or try a smoother model, such as a cubicspline over k"
        )
        findings.advice = dict.fromkeys(at_limit, remedy) | findings.advice


def _vanished_categories(problem: CategoricalProblem, findings: Findings) -> Flags:
    """Flag the categories whose fitted probability is all but 0 at every set of covariates."""
    logs = problem.by_row.log_expressions(problem.scaled(findings.optimum.point.u))
    with np.errstate(invalid="ignore"):
        return np.asarray((logs - logs.max(axis=0)).max(axis=1) < np.log(_VANISHED))


def _check_empty_categories(problem: CategoricalProblem, findings: Findings) -> None:
    """Report a category that no row can be in, if it is driven to 0. A smooth model may give it some probability."""
    empty = problem.outcome.totals(problem.outcome.weights, problem.sample.weights) == 0
    if not empty.any() or not findings.optimum.converged:
        return
    vanished = empty & _vanished_categories(problem, findings)
    involved = [problem.coefficients.names[at] for at, reason in findings.status.items() if reason == "boundary"]
    involved = involved or [name for diagnostic in findings.diagnostics for name in diagnostic.coefficients]
    if vanished.any() and involved:
        names = listing(np.array(problem.model.expansion.categories.names)[vanished])
        message = (
            f"No row can be in category {names}, so its probability is 0. "
            f"Merge it with a neighbour, or check numcat() and the codes."
        )
        findings.diagnostics.append(Diagnostic("empty_category", involved, message))


def _check_total(problem: CategoricalProblem, findings: Findings) -> None:
    """Warn if the expressions of an `exact` model sum to more than 1."""
    with np.errstate(all="ignore"):
        logs = problem.by_row.log_expressions(problem.scaled(findings.optimum.point.u))
        highest = float(np.exp(logs).sum(axis=0).max())
    if highest > 1 + 1e-6:
        findings.warnings.append(
            f"With exact, the expressions sum to more than 1 over the categories (up "
            f"to {highest:.6g}), so the model is probably not "
            "a distribution. Unless they include a density, correct them or remove exact."
        )


class CategoricalPresentation(Presentation):
    def sensitivity(self, refit: Refit, noise: float, reps: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        if self.fitted.model.expansion.spec.has("nooutcome"):
            return super().sensitivity(refit, noise, reps, seed)
        return sensitivity(self.fitted, refit, noise, reps, seed)

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        from pccdsl._report.plots import probability_plot

        fitted, spec = self.fitted, self.fitted.model.expansion.spec
        count = fitted.predictive.probabilities(None).categories.count
        if count < 2 or not fitted.estimates.converged:
            return [], []

        def table(subsets: str, over: str | None = None) -> pd.DataFrame:
            return prob_over(fitted, ProbRequest(spec.source.whole(), (subsets,)), over, {})

        intervals = f"with {spec.level:g}% intervals"
        shares = table("probs")
        pictures = [(f"The probability of each category, {intervals}.", probability_plot(shares))]
        if count > 2:
            pictures.append((f"Cumulative probabilities, {intervals}.", probability_plot(table("cprobs"))))
        for column in self.covariates_to_draw():
            if "=" not in column:
                with suppress(DataError):  # The model need not be valid at every combination of covariates.
                    figure = probability_plot(table("probs", column))
                    pictures.append((f"Probabilities by {column}, {intervals}.", figure))
        return pictures, [Report("pccprob probs", shares)]


PARTS = Parts(CategoricalModel, CategoricalStrategy, CategoricalPredictive, CategoricalPresentation)

"""The checks that only a model of a coarsened outcome needs. Its search is the general one."""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Flags
from pccdsl._errors import listing
from pccdsl._estimate.diagnostics import Diagnostic
from pccdsl._estimate.estimates import Findings
from pccdsl._estimate.strategy import Strategy
from pccdsl._families.categorical.problem import CategoricalProblem


class CategoricalStrategy(Strategy[CategoricalProblem]):
    def add_findings(self, problem: CategoricalProblem, findings: Findings) -> None:
        if findings.status or findings.diagnostics:
            _check_empty_categories(problem, findings)
            _add_advice(problem, findings)
        if problem.spec.has("exact") and not problem.spec.has("nooutcome"):
            _check_total(problem, findings)


def _add_advice(problem: CategoricalProblem, findings: Findings) -> None:
    """A smoother model helps only where a category of the outcome has vanished."""
    at_limit = [position for position, reason in findings.status.items() if reason == "boundary"]
    if at_limit and not problem.spec.has("nooutcome") and _vanished_categories(problem, findings).any():
        remedy = "merge categories, or try a smoother model, such as a cubicspline over k"
        findings.advice = dict.fromkeys(at_limit, remedy) | findings.advice


def _vanished_categories(problem: CategoricalProblem, findings: Findings) -> Flags:
    logs = problem.log_expressions(problem.transform.constrain(findings.optimum.point.u))
    with np.errstate(invalid="ignore"):
        return np.asarray((logs - logs.max(axis=0)).max(axis=1) < np.log(1e-7))


def _check_empty_categories(problem: CategoricalProblem, findings: Findings) -> None:
    """A smooth model may well give an empty category some probability; only one that is driven to 0 is reported."""
    empty = problem.outcome.totals(problem.outcome.weights, problem.sample.weights) == 0
    if not empty.any() or not findings.optimum.converged:
        return
    vanished = empty & _vanished_categories(problem, findings)
    involved = [
        problem.coefficients.names[position] for position, reason in findings.status.items() if reason == "boundary"
    ]
    involved = involved or [name for diagnostic in findings.diagnostics for name in diagnostic.coefficients]
    if vanished.any() and involved:
        names = listing(np.array(problem.model.expansion.categories.names)[vanished])
        message = (
            f"No row can be in category {names}, so its probability is 0. "
            f"Merge it with a neighbour, or check numcat() and the codes."
        )
        findings.diagnostics.append(Diagnostic("empty_category", involved, message))


def _check_total(problem: CategoricalProblem, findings: Findings) -> None:
    with np.errstate(all="ignore"):
        highest = float(
            np.exp(problem.log_expressions(problem.transform.constrain(findings.optimum.point.u))).sum(axis=0).max()
        )
    if highest > 1 + 1e-6:
        findings.warnings.append(
            f"With exact, the expressions sum to more than 1 over the categories (up "
            f"to {highest:.6g}), so the model is probably not "
            "a distribution. Unless they include a density, correct them or remove exact."
        )

"""The pccprob and nlcom lines of a model's own text."""

from __future__ import annotations

import numpy as np

from pccdsl._api.compiled import Compiled
from pccdsl._errors import Error, ModelError, listing
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._likelihood.problem import Problem
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.combinations import Combinations, nlcom
from pccdsl._results.quantities.pccprob import prob
from pccdsl._results.saved import Report
from pccdsl._syntax.reports import NlcomRequest, ProbRequest
from pccdsl._syntax.vce import Vce


def _has_probability(compiled: Compiled, request: NlcomRequest) -> bool:
    trees = (*compiled.spec.let, *dict(request.expressions).values())
    return any(node.kind == "probability" for tree in trees for node in tree.walk())


def check_reports(compiled: Compiled, problem: Problem, vce: Vce) -> None:
    """A slip in a report must not show only after a long fit. Nothing is computed from these stand-in values."""
    values = problem.user_coefficients(problem.origin)
    nothing = np.zeros((len(values), 0))
    stand_in = Estimates(values, nothing, nothing, values, {}, 0.0, 0, 0, False, 0, vce)
    trial = Fitted(compiled.family.parts.predictive(problem.model), stand_in, compiled.functions, lambda: problem)
    for request in compiled.spec.reports:
        try:
            if isinstance(request, ProbRequest) or _has_probability(compiled, request):
                trial.predictive.probabilities(request.response)
            elif request.response:
                trial.predictive.chosen_marginals(request.response, "response()")
        except ModelError as error:
            raise request.span.error(str(error)) from None
    for request in compiled.spec.reports:
        if request.post:
            return
        if isinstance(request, NlcomRequest):
            Combinations(trial, [node for _, node in request.expressions], request.at)


def refuse_reports_that_need_rows(compiled: Compiled, problem: Problem) -> None:
    """For a fit that will not hold them."""
    for request in compiled.spec.reports:
        if isinstance(request, ProbRequest) or _has_probability(compiled, request):
            columns = dict.fromkeys(key.column for key in problem.model.inputs)
            if unset := [column for column in columns if column.casefold() not in map(str.casefold, request.at)]:
                raise request.span.error(f"a sharded fit cannot average over its rows; set {listing(unset)} in at()")


def run_reports(compiled: Compiled, fitted: Fitted) -> list[Report]:
    reports = []
    for request in compiled.spec.reports:
        try:
            table = prob(fitted, request) if isinstance(request, ProbRequest) else nlcom(fitted, request)
        except Error:
            if fitted.estimates.converged:
                raise
            continue  # The failure to converge is what the user needs to see.
        reports.append(Report(" ".join(request.span.text.split()), table))
    return reports

"""Requests for pccprob and nlcom: from Python's keyword arguments, and from the lines of a model's own text."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pccdsl._api.compiled import Compiled
from pccdsl._arguments import as_numlist, condition, setting
from pccdsl._errors import Error, ModelError, listing
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._likelihood.problem import Problem
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.combinations import estimand_of, nlcom
from pccdsl._results.quantities.estimand import Estimand, Order
from pccdsl._results.quantities.pccprob import prob
from pccdsl._results.quantities.populations import chosen_rows
from pccdsl._results.quantities.subjects import Predictions
from pccdsl._results.saved import Report
from pccdsl._syntax import options, reports
from pccdsl._syntax.arguments import Vce
from pccdsl._syntax.parser import parse
from pccdsl._syntax.reports import NlcomRequest, ProbRequest, Request
from pccdsl._syntax.source import span_of


def _text(value: Any, separator: str) -> str:
    return value if isinstance(value, str) else separator.join(map(str, value))


def prob_request(subsets: Any, at: Any, level: float | None, more: Mapping[str, Any]) -> ProbRequest:
    """Build a pccprob request. A flat list of numbers is one subset, as a numlist is; a list of lists is several."""
    is_one = isinstance(subsets, str | numbers.Real) or all(isinstance(entry, numbers.Real) for entry in subsets)
    span = span_of(as_numlist(subsets) if is_one else " | ".join(map(as_numlist, subsets)))
    request = reports.read_prob(span, span)
    return replace(request, at=request.at | setting(at), **_as_options({**more, "level": level}))


def _as_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Read the keywords that were given as the options of the same names in a model's text are read."""
    given = {}
    for name, value in keywords.items():
        if value is None or value is False:
            continue
        if name == "trans":
            value = parse(span_of(str(value), name), "expression")
        elif name == "among":
            value = condition(value)
        elif name == "normaltrans":
            value = reports.read_scale(span_of(_text(value, " | "), name))
        elif name == "add":
            if isinstance(value, Mapping):
                value = [f"{as_numlist(label)} = {estimate}" for label, estimate in value.items()]
            value = reports.read_added_rows(span_of(_text(value, " | "), name))
        elif name == "numlabel":
            value = options.choice(span_of(str(value), name), ("min", "max"))
        elif name == "post":
            written = "nonormaltrans" if value is True else str(value)
            value = options.choice(span_of(written, name), ("nonormaltrans", "normaltrans"))
        given[name] = value
    return given


def nlcom_request(expressions: tuple[Any, ...], at: Any, more: Mapping[str, Any]) -> NlcomRequest:
    texts = [text for given in expressions for text in ([given] if isinstance(given, str) else given)]
    if not texts:
        raise ModelError('give an expression, such as "odds: exp(_b[beta:x])"')
    requests = [reports.read_nlcom(span, span) for span in map(span_of, texts)]
    named = [pair for request in requests for pair in request.expressions]
    named = [
        (f"_nl_{number}" if name.startswith("_nl_") else name, node) for number, (name, node) in enumerate(named, 1)
    ]
    if len(dict(named)) < len(named):
        raise ModelError("two expressions have the same name")
    return replace(requests[-1], expressions=tuple(named), at=requests[-1].at | setting(at), **_as_options(more))


# The pccprob and nlcom lines of a model's own text.


def _on_stand_ins(compiled: Compiled, problem: Problem) -> Iterator[tuple[Request, Estimand]]:
    """Describe the text's reports without estimates, as far as the first that posts some for later ones to use."""
    stand_in = replace(Estimates.given(problem.user_coefficients(problem.origin)), vce=Vce("oim"))
    trial = Fitted(compiled.family.parts.predictive(problem.model), stand_in, compiled.functions, lambda: problem)
    has_posted = False
    for request in compiled.spec.reports:
        try:
            if isinstance(request, ProbRequest):
                subject = Predictions([trial.predictive.probabilities(request.response)])
            elif _has_probability(compiled, request):
                trial.predictive.probabilities(request.response)
            elif request.response:
                trial.predictive.require_response(request.response)
        except ModelError as error:
            raise request.span.error(str(error)) from None
        if isinstance(request, ProbRequest):
            yield request, Estimand(trial, subject, Order.LAST, request.at, request.among)
        elif not has_posted:
            yield request, estimand_of(trial, request)
        has_posted |= bool(request.post)


def _has_probability(compiled: Compiled, request: NlcomRequest) -> bool:
    trees = (*compiled.spec.let, *dict(request.expressions).values())
    return any(node.kind == "probability" for tree in trees for node in tree.walk())


def check_reports(compiled: Compiled, problem: Problem) -> None:
    """Check the text's reports beforehand, so that a slip in one does not show only after a long fit."""
    for _, estimand in _on_stand_ins(compiled, problem):
        if estimand.among is not None:
            chosen_rows(estimand.fitted, estimand.among, "among")


def refuse_reports_that_need_rows(compiled: Compiled, problem: Problem) -> None:
    """Refuse the reports that average over the rows, for a sharded fit, which will not hold them."""
    for request, estimand in _on_stand_ins(compiled, problem):
        if request.among is not None:
            raise request.among.span.error("a sharded fit cannot select among its rows; set the covariates in at()")
        if estimand.averages_over_rows and (unset := estimand.people.columns):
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

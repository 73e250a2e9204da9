"""The `Parts` of several responses: a start, checks and pictures, each from the response's own family."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pccdsl._arguments import Over
from pccdsl._errors import ModelError, listing
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.search.strategy import Strategy
from pccdsl._families.parts import Parts
from pccdsl._families.several.expansion import Member
from pccdsl._families.several.model import SeveralModel
from pccdsl._families.several.outcomes import SeveralOutcomes
from pccdsl._families.several.predictive import SeveralPredictive
from pccdsl._likelihood.problem import Problem
from pccdsl._report.presentation import Picture, Presentation
from pccdsl._results.saved import Report

_MOST_RESPONSES_DRAWN = 6
"""The report page has pictures of so many responses, which keeps it short."""


def _each_alone(problem: Problem[Any, Any, Any]) -> Iterator[tuple[Member, Problem]]:
    """Yield each response with the problem of the rows that have it."""
    model, outcome = problem.model, problem.outcome
    assert isinstance(model, SeveralModel) and isinstance(outcome, SeveralOutcomes)
    for number, _, own in outcome.observed():
        yield model.expansion.members[number], problem.part(model.models[number], outcome.places[number] >= 0, own)


class SeveralStrategy(Strategy[Problem]):
    def add_findings(self, problem: Problem, findings: Findings) -> None:
        counts = []
        for member, alone in _each_alone(problem):
            findings.add_from(partial(member.family.parts.strategy().add_findings, alone), f"{member.name}: ")
            if alone.sample.nobs < problem.sample.nobs and not problem.sample.whole:
                counts.append(
                    f"{member.name} in {alone.sample.nobs:,}" + f" (once for each {member.once})" * bool(member.once)
                )
        if counts:
            findings.notes.append(f"Of the {problem.sample.nobs:,} observations, there is {listing(counts, 12)}.")


class SeveralPresentation(Presentation):
    def of_response(self, response: str | None) -> Presentation:
        predictive = self.fitted.predictive
        assert isinstance(predictive, SeveralPredictive)
        if response is None:
            return self
        name = predictive.named(response)

        def own_problem() -> Problem | None:
            whole = self.fitted.estimation_problem()
            return whole and next(alone for member, alone in _each_alone(whole) if member.name == name)

        member = next(member for member in predictive.model.expansion.members if member.name == name)
        fitted = replace(self.fitted, predictive=predictive.members[name], estimation_problem=own_problem)
        return member.family.parts.presentation(fitted)

    def named_picture(self, name: str, over: Over) -> Any:
        raise ModelError(
            f"say of which response, with response= or --response: {listing(self.fitted.predictive.responses, 20)}"
        )

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        pictures, reports = [], []
        for name, categories in list(self.fitted.predictive.responses.items())[:_MOST_RESPONSES_DRAWN]:
            # The picture of the classes already has the categories' probabilities.
            if categories is None or not self.fitted.model.effects.classes:
                own, tables = self.of_response(name).for_the_page()
                pictures += [(f"{name}. {caption}", figure) for caption, figure in own[:1]]
                reports += [Report(f"{table.command}, response({name})", table.table) for table in tables]
        return pictures, reports


PARTS = Parts(SeveralModel, SeveralStrategy, SeveralPredictive, SeveralPresentation)

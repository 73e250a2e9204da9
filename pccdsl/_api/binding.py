"""What a `Bound` is made from: a problem whose approximations are settled, from a model or from a fit."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pccdsl._api.compiled import Compiled
from pccdsl._arrays import Floats, UserCoefficients
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import caution, muted
from pccdsl._estimate.inference.diagnostics import about_dropped
from pccdsl._estimate.search.starts import given_values
from pccdsl._families.preparation import read_outcomes, read_sample
from pccdsl._likelihood.batches import Batches
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import Purpose
from pccdsl._likelihood.integrators.choice import integrator_for
from pccdsl._likelihood.integrators.integrator import EffectsRule
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import Sample
from pccdsl._likelihood.problem import Problem, bound_form
from pccdsl._results import saved
from pccdsl._results.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Binding:
    """The `problem` has its rule for any effects, and its plan for any simulated rows, made at `start`."""

    compiled: Compiled
    problem: Problem
    start: Floats

    @staticmethod
    def at(compiled: Compiled, problem: Problem, start: Floats, rule: EffectsRule | None) -> Binding:
        """Without a `rule`, take one that is accurate at `start`."""
        u = problem.unconstrained(UserCoefficients(start))
        problem = problem.planned(u, Purpose.REUSE)
        problem = problem.refined(u) if rule is None else problem.with_integrator(problem.integrator.with_rule(rule))
        return Binding(compiled, problem, start)

    @staticmethod
    def of_model(compiled: Compiled, data: Any) -> Binding:
        """The caller will go far from the start, so the rule must serve for effects of any likely size."""
        problem = compiled.problem(data)
        _warn_of_dropped(problem.sample)
        bound_form(problem)  # One that is too large is refused here, before the search for starting values.
        u = compiled.family.parts.strategy().starting_point(problem, given_values(problem, {}), None)
        problem = problem.prepared_at(u)
        if (rule := problem.integrator.rule) is not None:
            problem = problem.with_integrator(problem.integrator.with_rule(rule.for_any_coefficients()))
        return Binding(compiled, problem, problem.user_coefficients(u))

    @staticmethod
    def of_fit(compiled: Compiled, fitted: Fitted, data: Any) -> Binding:
        own = fitted.problem("bind") if data is None else fitted.estimation_problem()
        problem = own if own is not None and data is None else compiled.problem(data, settled=fitted.model)
        if problem is not own:
            _warn_of_dropped(problem.sample)
        # A fit that was loaded has not kept its rule, and finds it again.
        rule = None if own is None else own.refined(own.unconstrained(fitted.estimates.values)).integrator.rule
        if rule is not None and problem is not own:
            rule = rule.for_any_rows()
        return Binding.at(compiled, problem, fitted.estimates.values, rule)

    @property
    def _decided(self) -> saved.Document:
        model = self.problem.model
        document: saved.Document = saved.plain(
            {"settled": model.expansion.settled, **saved.design_entries(model.design)}
        )
        return document

    def __reduce__(self) -> tuple[Any, ...]:
        sample = self.problem.sample
        rows = sample.selection.unsplit, sample.weights, sample.weight_kind
        return _restored, (self.compiled, self._decided, *rows, self.start, self.problem.integrator.rule)

    def batches(self) -> Batches:
        text = repr((self.compiled.spec.source.original, self._decided))
        rule = self.problem.integrator.rule
        sizes = (1, 1) if rule is None else (rule.for_any_rows().nodes, rule.modes)
        batches = Batches(self.problem.model, hashlib.sha256(text.encode()).hexdigest(), *sizes)
        return batches.with_least_plan(self.problem.outcome)

    def rows_of(self, data: Any) -> tuple[Sample, Outcome, Grouping | None]:
        """Read other rows as this likelihood reads its own, or without `data` return those."""
        if data is None:
            return self.problem.sample, self.problem.outcome, self.problem.integrator.grouping
        family, model = self.compiled.family, self.problem.model
        selection, expansion, outcome = read_outcomes(family, read_table(data), (), model.expansion)
        sample = read_sample(family, selection, expansion, model.design)[1]
        _warn_of_dropped(sample)
        if sample.weight_kind == "aw" and family.spec.weight:
            # Scaled by their own mean, the weights of a row would depend on the rows that it is encoded with.
            column = family.spec.weight.column.word
            mean = self.problem.sample.selection.table.numbers(column).mean()
            sample = replace(sample, weights=sample.weights * selection.table.numbers(column).mean() / mean)
        return sample, outcome, integrator_for(model, sample, outcome).grouping


def _warn_of_dropped(sample: Sample) -> None:
    for diagnostic in about_dropped(sample):
        caution(diagnostic.message)


def _restored(
    compiled: Compiled,
    decided: Mapping[str, Any],
    table: Table,
    weights: Floats,
    weight_kind: str | None,
    start: Floats,
    rule: EffectsRule | None,
) -> Binding:
    model = compiled.restored(decided["settled"], saved.design_from(dict(decided), compiled.functions))
    with muted():
        problem = compiled.problem(table, settled=model)
    # The weights of a refit are in no column, and analytic ones were scaled before any rows were dropped.
    if (problem.sample.weights != weights).any():
        problem = problem.reweighted(weights, weight_kind)
    return Binding.at(compiled, problem, start, rule)

"""The integrator that sums over shards."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NoReturn

import numpy as np

from pccdsl._api.shards.shard import Integration, Shard, ask
from pccdsl._arrays import Floats, Indices
from pccdsl._errors import ModelError
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.integrator import Integrator
from pccdsl._likelihood.integrators.rule import DataSize, EffectsRule, RuleError
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces


def _totals(_: Shard, problem: Problem, scaled: Floats, derivatives: bool) -> Totals:
    totals = problem.likelihood.totals(scaled, derivatives)
    return totals if derivatives else replace(Totals.zero(0), value=totals.value, magnitude=totals.magnitude)


@dataclass(frozen=True, eq=False)
class SumOverShards:
    """A likelihood with a single unit, of which only the totals are known."""

    shards: Pieces
    integration: Integration
    weights: Floats

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        if weights is not None:
            self._refuse()
        parts = ask(self.shards, self.integration, _totals, scaled=coefficients, derivatives=derivatives)
        return reduce(Totals.add, parts, Totals.zero(len(coefficients) if derivatives else 0))

    def _refuse(self, *_: Floats | Indices) -> NoReturn:
        raise ModelError("this needs each row's own likelihood, and in a sharded fit only sums travel")

    values = scores = values_and_scores = subset = _refuse


def _error(_: Shard, problem: Problem, scaled: Floats) -> RuleError:
    return problem.integrator.error(problem.likelihood, scaled)


@dataclass(frozen=True, eq=False)
class OverShards(Integrator):
    """It stands in for the integrator of the pilot sample, whose rows are one in `ratio`."""

    shards: Pieces
    ratio: float
    size: DataSize
    """The rows and units of the pilot sample, with the weight of all shards."""
    counts: list[int]
    planned_at: tuple[float, ...]
    rule: EffectsRule | None = None
    plans_left: int = 1
    _errors: dict[tuple[Integration, bytes], RuleError] = field(default_factory=dict)

    @property
    def integration(self) -> Integration:
        return Integration(self.rule, self.planned_at)

    @property
    def group_counts(self) -> list[int]:
        return self.counts

    def evaluations(self, coefficients: int) -> int:
        return math.ceil(self.ratio * super().evaluations(coefficients))

    def likelihood(self, by_row: RowLikelihood) -> Likelihood:
        return SumOverShards(self.shards, self.integration, np.array([self.size.weight]))

    def with_rule(self, rule: EffectsRule) -> OverShards:
        return self if rule == self.rule else replace(self, rule=rule)

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        if (key := (self.integration, scaled.round(3).tobytes())) not in self._errors:
            self._errors[key] = reduce(RuleError.__add__, ask(self.shards, self.integration, _error, scaled=scaled))
        return self._errors[key]

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> Integrator:
        if self.planned_at and self.plans_left:
            return replace(self, planned_at=tuple(scaled.tolist()), plans_left=self.plans_left - 1)
        if self.rule is None:
            return self

        def error_of(rule: EffectsRule) -> float:
            tried = self.with_rule(rule)
            return abs(tried.error(tried.likelihood(by_row), scaled).loglik)

        return self.with_rule(self.rule.refined(error_of, self.size))

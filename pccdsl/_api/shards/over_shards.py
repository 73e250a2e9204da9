"""The integrator that sums over shards."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NoReturn

import numpy as np

from pccdsl._api.shards.shard import Rule, Shard, ask, under
from pccdsl._arrays import Floats, Indices
from pccdsl._errors import ModelError
from pccdsl._likelihood.assembly import Totals
from pccdsl._likelihood.effects.laplace_check import LaplaceError
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.integrators import Integrator, Quadrature
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces


def _totals(_: Shard, problem: Problem, scaled: Floats, derivatives: bool) -> Totals:
    totals = problem.likelihood.totals(scaled, derivatives)
    return totals if derivatives else replace(Totals.zero(0), value=totals.value, magnitude=totals.magnitude)


def _gain_from_more_nodes(_: Shard, problem: Problem, scaled: Floats, finer: Rule) -> float:
    coarse = problem.likelihood
    return float(coarse.weights @ (under(finer, problem).likelihood.values(scaled) - coarse.values(scaled)))


def _laplace_error(_: Shard, problem: Problem, scaled: Floats) -> Floats:
    error = problem.integrator.laplace_error(problem.likelihood, scaled)
    return np.array([error.loglik, *error.slopes])


@dataclass(frozen=True, eq=False)
class SumOverShards:
    """A likelihood with a single unit, of which only the totals are known."""

    shards: Pieces
    rule: Rule
    weights: Floats

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        if weights is not None:
            self._refuse()
        parts = ask(self.shards, self.rule, _totals, scaled=coefficients, derivatives=derivatives)
        return reduce(Totals.add, parts, Totals.zero(len(coefficients) if derivatives else 0))

    def _refuse(self, *_: Floats | Indices) -> NoReturn:
        raise ModelError("this needs each row's own likelihood, and in a sharded fit only sums travel")

    values = scores = values_and_scores = subset = _refuse


@dataclass(frozen=True, eq=False)
class OverShards(Integrator):
    """It stands in for the `pilot` sample's integrator, whose rows are one in `ratio`. `weight` sums the units'."""

    shards: Pieces
    pilot: Integrator
    ratio: float
    weight: float
    counts: list[int]
    planned_at: tuple[float, ...]
    plans_left: int = 1
    _errors: dict[tuple[Rule, bytes], float] = field(default_factory=dict)

    @property
    def rule(self) -> Rule:
        own = self.pilot.quadrature
        return Rule(own.nodes if own else 1, bool(own and own.by_panels), self.planned_at)

    @property
    def group_counts(self) -> list[int]:
        return self.counts

    @property
    def quadrature(self) -> Quadrature | None:
        return self.pilot.quadrature

    def evaluations(self, coefficients: int) -> int:
        return math.ceil(self.ratio * self.pilot.evaluations(coefficients))

    def likelihood(self, by_row: RowLikelihood) -> Likelihood:
        return SumOverShards(self.shards, self.rule, np.array([self.weight]))

    def error(self, by_row: RowLikelihood, coefficients: Floats) -> float:
        assert self.quadrature is not None
        if (key := (self.rule, coefficients.round(3).tobytes())) not in self._errors:
            finer = replace(self, pilot=self.quadrature.finer, planned_at=()).rule
            gains = ask(self.shards, self.rule, _gain_from_more_nodes, scaled=coefficients, finer=finer)
            self._errors[key] = abs(sum(gains))
        return self._errors[key]

    def laplace_error(self, likelihood: Likelihood, coefficients: Floats) -> LaplaceError:
        loglik, *slopes = np.sum(list(ask(self.shards, self.rule, _laplace_error, scaled=coefficients)), axis=0)
        return LaplaceError(float(loglik), slopes)

    def refined(self, by_row: RowLikelihood, coefficients: Floats) -> Integrator:
        if self.planned_at and self.plans_left:
            return replace(self, planned_at=tuple(coefficients.tolist()), plans_left=self.plans_left - 1)
        if self.quadrature is None:
            return self
        grown = self.quadrature.grown(lambda rule: replace(self, pilot=rule).error(by_row, coefficients), self.weight)
        return self if grown is self.quadrature else replace(self, pilot=grown)

"""Integrators, which turn the likelihood of rows into that of independent units by applying a rule to the groups."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.integrators.integrated import IntegratedLikelihood
from pccdsl._likelihood.integrators.rule import DataSize, EffectsRule, RuleError


class Integrator:
    """The integrator of a model without random effects, in which each row is a unit. Other integrators extend it."""

    grouping: Grouping | None = None
    rule: EffectsRule | None = None

    @property
    def groups(self) -> Indices | None:
        """Each row's unit: its outermost group, or 0 where the groups are crossed."""
        return None if self.grouping is None else self.grouping.units

    @property
    def group_counts(self) -> list[int]:
        """The number of groups in each part of the effects."""
        return [] if self.grouping is None else self.grouping.counts

    @property
    def is_costly(self) -> bool:
        """Whether a search had better begin with the model that lacks the effects."""
        return False

    def evaluations(self, coefficients: int) -> int:
        """Estimate how often a row is evaluated for one Hessian."""
        return 1 if self.rule is None else self.rule.evaluations(coefficients)

    def likelihood(self, by_row: RowLikelihood) -> Likelihood:
        return by_row

    def with_rule(self, rule: EffectsRule) -> Integrator:
        return self

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        """Estimate the error of a likelihood that this integrator has made."""
        return RuleError(0.0)

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> Integrator:
        """Return an integrator whose error at these coefficients is negligible. It is this very one if that will do."""
        return self

    def cheaper(self) -> Integrator | None:
        """Return the integrator for quasi-Newton steps toward the maximum, if they save work. It may be this one."""
        return None

    def for_the_posterior(self, by_row: RowLikelihood, scaled: Floats) -> IntegratedLikelihood:
        """Return a likelihood whose rule is good for the distribution of the effects too."""
        raise NotImplementedError("only a model with random effects, on one table, has their posterior")


@dataclass(frozen=True, eq=False)
class OverEffects(Integrator):
    """Integrates each unit over its random effects by `rule`.

    `weights` are those of the units. `repeats` says how often each row counts, if not once.
    """

    rule: EffectsRule = field(kw_only=True)
    grouping: Grouping = field(kw_only=True)
    weights: Floats
    repeats: Floats | None = None
    _errors: dict[EffectsRule, tuple[RowLikelihood, Floats, RuleError]] = field(default_factory=dict)
    """The last error of each rule, with its rows and coefficients. It costs several values of the likelihood."""

    @property
    def size(self) -> DataSize:
        return DataSize(len(self.grouping.units), len(self.weights), float(self.weights.sum()))

    @property
    def is_costly(self) -> bool:
        return self.rule.is_costly

    def likelihood(self, by_row: RowLikelihood) -> IntegratedLikelihood:
        return self.rule.likelihood(by_row, self.grouping, self.weights, self.repeats)

    def with_rule(self, rule: EffectsRule) -> OverEffects:
        return self if rule == self.rule else replace(self, rule=rule)

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        assert isinstance(likelihood, IntegratedLikelihood)
        if (error := self._known_error(likelihood.by_row, scaled)) is None:
            error = self.rule.error(likelihood, scaled)
            self._errors[self.rule] = likelihood.by_row, scaled.copy(), error
        return error

    def _known_error(self, by_row: RowLikelihood, scaled: Floats) -> RuleError | None:
        """Return the stored error if it was measured nearby.

        It is wanted to one digit, so small steps keep it valid.
        """
        if self.rule not in self._errors:
            return None
        rows, place, error = self._errors[self.rule]
        return error if rows is by_row and np.allclose(place, scaled, rtol=0.01, atol=1e-3) else None

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> OverEffects:
        def error_of(rule: EffectsRule) -> float:
            tried = self.with_rule(rule)
            return abs((tried._known_error(by_row, scaled) or tried.error(tried.likelihood(by_row), scaled)).loglik)

        return self.with_rule(self.rule.refined(error_of, self.size))

    def cheaper(self) -> OverEffects | None:
        rule = self.rule.cheaper()
        return None if rule is None else self.with_rule(rule)

    def for_the_posterior(self, by_row: RowLikelihood, scaled: Floats) -> IntegratedLikelihood:
        return self.with_rule(self.rule.for_the_posterior(self.size)).refined(by_row, scaled).likelihood(by_row)

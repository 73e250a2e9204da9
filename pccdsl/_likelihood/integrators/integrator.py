"""Integrators, which turn the likelihood of rows into that of independent units, and what their rules supply.

A rule is a small value that holds no data, so it can be compared, and sent to another process. Like every approximation
in a fit, it can estimate its `error`, and be `refined` or made `cheaper`. A new rule needs only the abstract members.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.integrators.conditioned import Conditioned, selection_of
from pccdsl._likelihood.integrators.integrated import IntegratedLikelihood

HARMFUL_ERROR = 0.01
"""An error in the log-likelihood that would show in the second decimal of a likelihood-ratio statistic."""


@dataclass(frozen=True)
class RuleError:
    """An estimate of what a better rule would add to the log-likelihood. It is NaN where the model is not valid."""

    loglik: float
    sd_slopes: Floats = field(default_factory=lambda: np.zeros(0))
    """For each part of the effects, the slope of `loglik` in the logarithm of its sds. Empty if it was not measured."""
    of_further_modes: float = 0.0
    """About how much of `loglik` lies around modes of the groups' posteriors that the rule does not see."""
    of_determinant: float = 0.0
    """Beside `loglik`, three standard errors of an estimated determinant."""

    def __add__(self, other: RuleError) -> RuleError:
        return RuleError(
            self.loglik + other.loglik,
            self.sd_slopes + other.sd_slopes,
            self.of_further_modes + other.of_further_modes,
            math.hypot(self.of_determinant, other.of_determinant),
        )

    def weighted(self, weight: float) -> RuleError:
        """Convert the errors to those of a log-likelihood that is so many times as large. The slopes are left out."""
        return RuleError(
            self.loglik * weight, np.zeros(0), self.of_further_modes * weight, self.of_determinant * weight
        )

    def __sub__(self, other: RuleError) -> RuleError:
        """The error of a ratio of two integrals. Modes that are missed in either one need looking for."""
        return self + replace(other, loglik=-other.loglik, sd_slopes=-other.sd_slopes)


class DataSize(NamedTuple):
    """What limits the size of a rule: the rows and units in memory, and the total weight of all units."""

    rows: int
    units: int
    weight: float


class SdBias(NamedTuple):
    """By how many standard errors a rule makes the sds with these names too small. It is negative for too large."""

    names: list[str]
    shift: float


class RuleDoubt(NamedTuple):
    """A warning about a rule's error, with the names of the coefficients that it concerns."""

    names: list[str]
    message: str


class EffectsRule(ABC):
    """Subclasses are frozen dataclasses."""

    nodes: int
    """The Gauss–Hermite nodes in each dimension with which the JAX form matches this rule. 1 is Laplace's method."""
    modes: int = 1
    """The modes of a group's posterior around which the JAX form places those nodes."""
    holds_for_any_sd: ClassVar[bool] = False
    """Whether it stays accurate however large an sd is, so that a maximum at infinity can be recognised."""
    differentiates_numerically: ClassVar[bool] = False
    """Whether it takes finite differences in the effects, and so needs their scales to be well conditioned."""
    needs_the_groups: ClassVar[bool] = False
    """Whether it is too inexact to serve for rows that are each taken as a group of their own."""

    @property
    def note_on_the_posterior(self) -> str | None:
        """What a table of the groups' effects should add about it."""
        return None

    @abstractmethod
    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> IntegratedLikelihood:
        """Return the likelihood of the independent units. The arguments are those of `IntegratedLikelihood`."""

    @abstractmethod
    def error(self, likelihood: IntegratedLikelihood, scaled: Floats) -> RuleError:
        """Estimate the error of a likelihood that this rule has made."""

    @property
    @abstractmethod
    def points(self) -> int:
        """The number of values of the effects at which each group is evaluated."""

    @abstractmethod
    def statement(self, error: RuleError) -> str:
        """Say in a sentence how the integral was taken, and how well. `error` is that of the user's log-likelihood."""

    def doubts(self, error: RuleError, biases: Sequence[SdBias]) -> list[RuleDoubt]:
        """Judge the error at a fit's maximum, on the scale of the user's log-likelihood."""
        return [] if abs(error.loglik) < HARMFUL_ERROR else [RuleDoubt([], self.advice(abs(error.loglik)))]

    def advice(self, error: float) -> str:
        """Word the warning for an error that is too large."""
        return f"The log-likelihood may be off by {error:.2g}."

    def evaluations(self, coefficients: int) -> int:
        """Estimate how often a row is evaluated for one Hessian."""
        return self.points

    @property
    def is_costly(self) -> bool:
        """Whether a search had better begin with the model that lacks the effects."""
        return False

    def for_groups(self, grouping: Grouping, spans: Sequence[slice]) -> EffectsRule:
        """Return the like rule that suits these groups. `spans` has the effects of each part."""
        return self

    def for_any_data(self, is_concave: bool) -> EffectsRule:
        """Return the rule for an exported module, which cannot refine it. If `is_concave`, there is one mode."""
        return self

    def for_any_coefficients(self) -> EffectsRule:
        """Return a rule for these rows that stays accurate far from where this one was refined."""
        return self

    def refined(self, error_of: Callable[[EffectsRule], RuleError], size: DataSize) -> EffectsRule:
        """Return a rule whose error is negligible, or else the best that can be afforded. That may be this one."""
        return self

    def cheaper(self) -> EffectsRule | None:
        """Return a rule whose gradients lead toward the maximum for less than this rule's Newton steps, if any does."""
        return None

    def for_the_posterior(self, size: DataSize) -> EffectsRule:
        """Return a rule that is good for the distribution of the effects too, and not just for its integral."""
        return self

    def for_any_rows(self) -> EffectsRule:
        """Return the like rule that assumes nothing about the rows for which this one was chosen."""
        return self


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

    def without_effects(self) -> Integrator:
        """Return the integrator of the same model with every random effect at 0."""
        return Integrator()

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
        outcomes = self.rule.likelihood(by_row, self.grouping, self.weights, self.repeats)
        if (selection := selection_of(by_row)) is None:
            return outcomes
        return Conditioned(outcomes, self.rule.likelihood(selection, self.grouping, self.weights, self.repeats))

    def with_rule(self, rule: EffectsRule) -> OverEffects:
        return self if rule == self.rule else replace(self, rule=rule)

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        assert isinstance(likelihood, IntegratedLikelihood)
        if (error := self._known_error(likelihood.by_row, scaled)) is None:
            if isinstance(likelihood, Conditioned):
                error = self.rule.error(likelihood.outcomes, scaled) - self.rule.error(likelihood.selection, scaled)
            else:
                error = self.rule.error(likelihood, scaled)
            self._errors[self.rule] = likelihood.by_row, scaled.copy(), error
        return error

    def _known_error(self, by_row: RowLikelihood, scaled: Floats) -> RuleError | None:
        """Return the stored error if it was measured nearby. That will do, as it is wanted to one digit only."""
        if self.rule not in self._errors:
            return None
        rows, place, error = self._errors[self.rule]
        return error if rows is by_row and np.allclose(place, scaled, rtol=0.01, atol=1e-3) else None

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> OverEffects:
        def error_of(rule: EffectsRule) -> RuleError:
            tried = self.with_rule(rule)
            return tried._known_error(by_row, scaled) or tried.error(tried.likelihood(by_row), scaled)

        return self.with_rule(self.rule.refined(error_of, self.size))

    def cheaper(self) -> OverEffects | None:
        rule = self.rule.cheaper()
        return None if rule is None else self.with_rule(rule)

    def for_the_posterior(self, by_row: RowLikelihood, scaled: Floats) -> IntegratedLikelihood:
        return self.with_rule(self.rule.for_the_posterior(self.size)).refined(by_row, scaled).likelihood(by_row)

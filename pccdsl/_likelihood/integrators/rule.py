"""What a rule for integrating over random effects supplies.

A rule is a small value that holds no data, so it can be compared, and sent to another process. Like every approximation
in a fit, it can estimate its `error`, and be `refined` or made `cheaper`. A new rule needs only the abstract members.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.integrators.integrated import IntegratedLikelihood

_HARMFUL_ERROR = 0.01
"""An error in the log-likelihood that would show in the second decimal of a likelihood-ratio statistic."""


@dataclass(frozen=True)
class RuleError:
    """An estimate of what a better rule would add to the log-likelihood. It is NaN where the model is not valid."""

    loglik: float
    sd_slopes: Floats = field(default_factory=lambda: np.zeros(0))
    """For each part of the effects, the slope of `loglik` in the logarithm of its sds. Empty if it was not measured."""

    def __add__(self, other: RuleError) -> RuleError:
        return RuleError(self.loglik + other.loglik, self.sd_slopes + other.sd_slopes)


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
    holds_for_any_sd: ClassVar[bool] = False
    """Whether it stays accurate however large an sd is, so that a maximum at infinity can be recognised."""
    differentiates_numerically: ClassVar[bool] = False
    """Whether it takes finite differences in the effects, and so needs their scales to be well conditioned."""
    needs_the_groups: ClassVar[bool] = False
    """Whether it is too inexact to serve for rows that are each taken as a group of their own."""
    note_on_the_posterior: ClassVar[str | None] = None
    """What a table of the groups' effects should add about it."""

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
    def statement(self, error: float) -> str:
        """Say in a sentence how the integral was taken, and how well. `error` is that of the user's log-likelihood."""

    def doubts(self, error: float, biases: Sequence[SdBias]) -> list[RuleDoubt]:
        """Judge the error at a fit's maximum."""
        return [] if abs(error) < _HARMFUL_ERROR else [RuleDoubt([], self.advice(abs(error)))]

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

    @property
    def nodes_for_any_data(self) -> int:
        """As `nodes`, for an exported module, which cannot refine its rule."""
        return self.nodes

    def refined(self, error_of: Callable[[EffectsRule], float], size: DataSize) -> EffectsRule:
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

"""What a family supplies so that its rows can be arguments of JAX functions, and not constants within them.

In `jax_form` the outcomes are known while JAX traces, so each row gets only the formula that it needs. Here they are
not: every row passes through each formula that the batch's `Plan` lists, and the results that it does not need are
masked.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from pccdsl._arrays import Array, Floats
from pccdsl._likelihood.formulas.jax_form import Inputs
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._lower.numerics.arithmetic import freeze

Plan = tuple[int, ...]
"""Flags and sizes that must be known while JAX traces. The larger of two plans, entry by entry, serves for both."""


class Predictors(NamedTuple):
    """All that the formulas read: each parameter's predictors as equations × rows (or × 1), and the inputs."""

    at: Sequence[Array]
    inputs: Inputs

    def only_in(self, is_used: Array) -> Predictors:
        """Let no derivative, not even NaN, come back from the other rows."""
        inputs = {key: freeze(~is_used, values) for key, values in self.inputs.items()}
        return Predictors([freeze(~is_used[None], values) for values in self.at], inputs)


class BatchForm(ABC):
    """A family's likelihood and draws, as functions of `observed`: the outcomes as rows × numbers.

    Results have the precision of `observed`.
    """

    @property
    def width(self) -> int:
        """How many numbers a row has. A family of one outcome states it, so that it can be one of several responses."""
        return 0

    @abstractmethod
    def encoded(self, outcome: Outcome) -> Floats:
        """Write the outcomes as rows × numbers."""

    def plan(self, observed: Floats) -> Plan:
        return ()

    @abstractmethod
    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        """Compute each row's log-likelihood, given any random effects."""

    def selection_logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        """Compute the log-probability of each row's truncation. It is called only if `selects_groups`."""
        raise NotImplementedError

    @property
    def selects_groups(self) -> bool:
        """Whether a group is in the data only if all its rows passed their truncation."""
        return False

    @property
    def common_parameters(self) -> Sequence[int]:
        """The numbers of the parameters that are read once for all rows, and so can take no offset."""
        return ()

    @property
    def why_no_draws(self) -> str | None:
        return None

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        """Draw new outcomes, which are NaN where the model is not valid. Return them with the plan that they need."""
        raise NotImplementedError(self.why_no_draws)

    @property
    def shown_names(self) -> tuple[str, ...]:
        """The names of the outcome's columns that `shown` gives."""
        return ()

    def shown(self, observed: Array) -> Array:
        """Give the outcomes in the user's codes, as rows × `shown_names`. One that is not exact is NaN."""
        return jnp.zeros((len(observed), 0), observed.dtype)

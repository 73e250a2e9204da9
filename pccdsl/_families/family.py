"""The base class of the families, which turn a model's text and a table into an expansion and an outcome.

Nothing here imports JAX, so that checking a model stays quick. What needs it is in `Family.parts`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import Function
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class Family(ABC):
    """A kind of outcome. Each compiled model has one instance, whose constructor checks the options."""

    title: ClassVar[str] = "this kind of model"
    """How a message names it: by the options that select it."""
    options: ClassVar[Collection[str]] = ()
    """The options that not every family takes. A text that uses one of another family's is refused."""

    def __init__(self, spec: ModelSpec, functions: Mapping[str, Function]) -> None:
        self.spec, self.functions = spec, functions

    @staticmethod
    @abstractmethod
    def accepts(spec: ModelSpec) -> bool:
        """Say whether the text is of this family."""

    @property
    @abstractmethod
    def parts(self) -> Parts:
        """The classes that fit the model and report on it. They are imported on first use, since they need JAX."""

    @abstractmethod
    def expansion(self) -> Expansion:
        """Expand the model as far as is possible without data."""

    def expansion_without_data(self, must_be_complete: bool) -> Expansion:
        """Expand the model for display, with a warning or an error about what only data could decide."""
        return self.expansion()

    def restored(self, settled: Mapping[str, Any]) -> Expansion:
        """Rebuild the expansion from a saved `Expansion.settled`. Raise ValueError if that does not suit the model."""
        return self.expansion()

    @abstractmethod
    def require_outcome(self, table: Table) -> None:
        """Refuse a table that lacks the outcome's columns, and tell it that they will be read."""

    @abstractmethod
    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, Outcome]:
        """Drop the rows without an outcome, and give the outcome of the rest.

        The expansion is the `settled` one, or else the one with whatever these data decide.
        """

    def deciding_columns(self, table: Table) -> list[str]:
        """For sharded data, name the columns whose distinct cells decide the expansion, however often each occurs."""
        return []

    def tallies(self, outcome: Outcome, weights: Floats) -> Floats | float:
        """For sharded data, compute the sums over these rows on which the expansion depends."""
        return 0.0

    def settled_by(self, expansion: Expansion, tallies: Floats | float) -> Expansion:
        """Revise an expansion that was made for some of the rows, given the `tallies` of all rows."""
        return expansion


def refuse_loose_covariates(spec: ModelSpec) -> None:
    """Refuse covariates that belong to no parameter. Without a ready model they would silently have no effect."""
    if spec.covariates is not None:
        raise spec.covariates.span.error("covariates go after a parameter here, as in params(b: x z)")

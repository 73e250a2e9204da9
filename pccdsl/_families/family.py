"""The base class of the families, which turn a model's text and a table into an expansion and an outcome.

The text may leave open some things that the expansion depends on, such as the categories, the base outcome, or the
stages of a response. The estimation data then decide them, and from there on they are "settled": new rows, shards and
a loaded fit all get the same ones. A family whose text says everything needs only the abstract methods.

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
        """Expand the text alone, with stand-ins for anything that the data will decide."""

    def expansion_without_data(self, must_be_complete: bool) -> Expansion:
        """Expand the model for a user who has given no data, and so gets any stand-ins.

        They will do for showing the model, perhaps with a warning. `to_jax()` needs the true coefficients, and so sets
        `must_be_complete`: a stand-in that hides how many there are is then an error.
        """
        return self.expansion()

    def expansion_without_outcomes(self) -> Expansion:
        """Expand the model for rows that have no outcomes yet. Raise an error if those would decide its form."""
        return self.expansion_without_data(must_be_complete=True)

    def restored(self, settled: Mapping[str, Any]) -> Expansion:
        """Rebuild a fit's expansion from what its data decided, which `Expansion.settled` gave as plain values.

        Raise ValueError if those do not suit the text, as in a damaged file.
        """
        return self.expansion()

    @abstractmethod
    def require_outcome(self, table: Table) -> None:
        """Refuse a table that lacks the outcome's columns.

        Also pass their names to `table.expect`, so that a large file is parsed once for all the columns in use.
        """

    @abstractmethod
    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, Outcome]:
        """Drop from `selection` the rows without an outcome. Return the expansion, and the outcome of the other rows.

        If `settled` is None, these rows decide what the text leaves open. Otherwise it is the expansion that earlier
        data gave, and the rows must be read by its categories or stages.
        """

    # Sharded data are never in one table, so `read_outcome` settles the expansion on a small sample of them. The three
    # methods below make that expansion the one that all the rows would give.

    def deciding_columns(self, table: Table) -> list[str]:
        """Name the columns of which the sample must have every distinct value, so that it lacks no rare category."""
        return []

    def tallies(self, outcome: Outcome, weights: Floats) -> Floats | float:
        """Count in one shard whatever the expansion depends on, such as the weight of the rows in each category."""
        return 0.0

    def settled_by(self, expansion: Expansion, tallies: Floats | float) -> Expansion:
        """Correct the sample's expansion by the sum of all shards' `tallies`, which may give another base outcome."""
        return expansion


def refuse_loose_covariates(spec: ModelSpec) -> None:
    """Refuse covariates that belong to no parameter. Without a ready model they would silently have no effect."""
    if spec.covariates is not None:
        raise spec.covariates.span.error("covariates go after a parameter here, as in params(b: x z)")

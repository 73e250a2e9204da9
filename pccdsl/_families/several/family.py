"""The family of models with response(), which holds a family for each response."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import DataError
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import Function
from pccdsl._families.family import Family
from pccdsl._families.several.expansion import SeveralExpansion, joined
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class SeveralFamily(Family):
    title = "response(), outside its parentheses"
    options = ("response", "covariates")

    def __init__(self, spec: ModelSpec, functions: Mapping[str, Function], families: Sequence[Family] = ()) -> None:
        super().__init__(spec, functions)
        self.families = families

    @staticmethod
    def accepts(spec: ModelSpec) -> bool:
        return bool(spec.blocks)

    @property
    def parts(self) -> Parts:
        from pccdsl._families.several.parts import PARTS

        return PARTS

    def _joined(self, expand: Callable[[Family], Expansion]) -> SeveralExpansion:
        return joined(self.spec, self.families, list(map(expand, self.families)))

    def expansion(self) -> SeveralExpansion:
        return self._before_data

    @cached_property
    def _before_data(self) -> SeveralExpansion:
        return self._joined(lambda family: family.expansion())

    def expansion_without_data(self, must_be_complete: bool) -> SeveralExpansion:
        return self._joined(lambda family: family.expansion_without_data(must_be_complete))

    def expansion_without_outcomes(self) -> SeveralExpansion:
        return self._joined(lambda family: family.expansion_without_outcomes())

    def restored(self, settled: Mapping[str, Any]) -> SeveralExpansion:
        return self._joined(lambda family: family.restored(settled["responses"][family.spec.owner]))

    def require_outcome(self, table: Table) -> None:
        for family in self.families:
            family.require_outcome(table)

    def deciding_columns(self, table: Table) -> list[str]:
        return [column for family in self.families for column in family.deciding_columns(table)]

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, Outcome]:
        """Read each response from the rows that have it, and drop those that have none."""
        from pccdsl._families.several.outcomes import joined_outcomes, warn_of_repeated_responses
        from pccdsl._likelihood.observations.sample import NoRowLeft, Selection

        table, expansions = selection.table, []
        read: list[tuple[Indices, Outcome] | None] = []
        for number, family in enumerate(self.families):
            own, known = (
                Selection(table),
                settled.members[number].expansion if isinstance(settled, SeveralExpansion) else None,
            )
            try:
                expansion, outcome = family.read_outcome(own, known)
            except NoRowLeft:
                if known is None:
                    raise DataError(f"{table.name}: '{family.spec.owner}' is missing in every row used") from None
                read.append(None)
                continue
            expansions.append(expansion)
            read.append((np.flatnonzero(np.isin(table.positions, own.table.positions)), outcome))
        whole = settled if isinstance(settled, SeveralExpansion) else joined(self.spec, self.families, expansions)
        outcomes = joined_outcomes(table, whole.members, read)
        if settled is None:
            warn_of_repeated_responses(table, whole.members, outcomes, self.spec.groupings)
        # A row that only repeats a response of once() counts for nothing, but lacks nothing either.
        has_any = np.isin(np.arange(len(table)), np.concatenate([[], *(each[0] for each in read if each)]))
        selection.drop(~has_any, "no response is observed")
        return whole, outcomes.take(has_any)

    def tallies(self, outcome: Outcome, weights: Floats) -> Floats | float:
        """Sharded data are refused if a response's form depends on all the rows, so nothing need be counted."""
        return 0.0

    def settled_by(self, expansion: Expansion, tallies: Floats | float) -> Expansion:
        assert isinstance(expansion, SeveralExpansion)
        for member in expansion.members:
            if "the base outcome" in member.expansion.coding and member.family.spec.baseoutcome is None:
                raise member.family.spec.places["outcome"].error("in a sharded fit, give this response baseoutcome()")
        return expansion

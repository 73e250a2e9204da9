"""The family of models of a number, with cdf(), mass(), density(), hazard() or dist()."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import read_inputs
from pccdsl._data.missing_codes import warn_of_missing_codes
from pccdsl._data.table import Table
from pccdsl._errors import DataError, OfAllRows, caution, listing
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import Function
from pccdsl._families.family import Family
from pccdsl._families.number.expansion import FORMS, NumberExpansion, check_options, expand_number, outcome_nodes
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class NumberFamily(Family):
    title = "cdf(), mass(), density(), hazard() or dist()"
    options = (
        *FORMS,
        "dist",
        "normalise",
        "trials",
        "offset",
        "covariates",
        "outcome",
        "between",
        "censored",
        "truncated",
        "support",
    )

    def __init__(self, spec: ModelSpec, functions: Mapping[str, Function]) -> None:
        super().__init__(spec, functions)
        check_options(spec)

    @staticmethod
    def accepts(spec: ModelSpec) -> bool:
        return any(map(spec.has, (*FORMS, "dist")))

    @property
    def parts(self) -> Parts:
        from pccdsl._families.number.parts import CONTINUOUS_PARTS, COUNT_PARTS

        return COUNT_PARTS if self.expansion().is_count else CONTINUOUS_PARTS

    def expansion(self) -> NumberExpansion:
        return self._before_data

    @cached_property
    def _before_data(self) -> NumberExpansion:
        return expand_number(self.spec, self.functions)

    @cached_property
    def _with_its_support(self) -> NumberExpansion:
        """The expansion, with the decision where a density holds if the text leaves that open. It needs JAX."""
        if not self.spec.density or self.spec.has("support"):
            return self.expansion()
        from pccdsl._families.number.checks import holds_from_zero

        return replace(self.expansion(), starts_at_zero=holds_from_zero(self.expansion()))

    def expansion_without_data(self, must_be_complete: bool) -> NumberExpansion:
        return self._with_its_support if must_be_complete else self.expansion()

    def restored(self, settled: Mapping[str, Any]) -> NumberExpansion:
        typical = tuple(map(float, settled["typical"]))
        if len(typical) not in (0, 3) or not np.isfinite(typical).all():
            raise ValueError("the outcome's typical values are not three numbers")
        return replace(self.expansion(), typical=typical, starts_at_zero=bool(settled.get("starts_at_zero")))

    def require_outcome(self, table: Table) -> None:
        from pccdsl._likelihood.observations.sample import require_columns

        places = {node.word: node.span for node in outcome_nodes(self.spec)} | self.expansion().limits.symbols.places
        require_columns(table, places)
        table.expect(places)

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, Outcome]:
        from pccdsl._families.number.outcomes import read_observations
        from pccdsl._likelihood.observations.sample import warn_of_doubtful_inputs

        table = selection.table
        expansion = settled if isinstance(settled, NumberExpansion) else self._with_its_support
        observations, limits = read_observations(table, expansion)
        warn_of_doubtful_inputs(
            table, read_inputs(table, expansion.limits.symbols.inputs.values(), {}), self.spec.source
        )
        is_kept = np.ones(len(table), bool)
        names = listing(f"'{node.word}'" for node in outcome_nodes(self.spec))
        reasons = {
            f"the {side} of {option}() is missing": np.isnan(values) for (option, side), values in limits.items()
        }
        for reason, is_missing in (reasons | {f"the outcome {names} is missing": observations.is_missing}).items():
            selection.drop(is_missing[is_kept], reason)
            is_kept &= ~is_missing
        marks = [values for (option, _), values in limits.items() if option == "censored"]
        if marks and not any((values[is_kept] == 1).any() for values in marks):
            caution(OfAllRows(self.spec.places["censored"].error("this marks no row; check how the data are coded")))
        elif marks and any((values[is_kept] == 1).all() for values in marks):
            problem = "this marks every row, since any value but 0 counts as true; write a test such as status == 1"
            caution(OfAllRows(self.spec.places["censored"].error(problem)))
        observations = observations if is_kept.all() else observations.take(is_kept)
        if not len(ends := observations.finite_ends) and settled is None:
            raise DataError(f"{table.name}: no row says anything of the outcome")
        warn_of_missing_codes(table, outcome_nodes(self.spec)[0].word, ends, self.spec.source.original)
        return settled or replace(expansion, typical=_typical(ends)), observations


def _typical(values: Floats) -> tuple[float, ...]:
    """Return the mean, and the means of the values below and above it, rounded so as not to reveal a row's value."""
    mean = float(values.mean())
    below = float(values.mean(where=values <= max(mean, values.min())))
    above = float(values.mean(where=values >= min(mean, values.max())))
    digits = 2 - math.floor(math.log10((above - below) or abs(mean) or 1.0))
    return tuple(round(each, digits) for each in (mean, below, above))

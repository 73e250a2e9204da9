"""The mixed probit family: models with ordinal() or continuous()."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._data.missing_codes import warn_of_missing_codes
from pccdsl._data.table import Table
from pccdsl._errors import DataError
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import Function
from pccdsl._families.family import Family
from pccdsl._families.probit.expansion import ProbitExpansion, check_probit, expand_probit
from pccdsl._families.probit.outcomes import Responses, read_responses, require_response, response_columns, stages_in
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class ProbitFamily(Family):
    """Correlated ordinal and continuous responses, each with a latent normal or t value."""

    title = "ordinal() and continuous()"
    options = ("ordinal", "continuous", "corr", "tails", "covariates")

    def __init__(self, spec: ModelSpec, functions: Mapping[str, Function]) -> None:
        super().__init__(spec, functions)
        check_probit(spec)

    @staticmethod
    def accepts(spec: ModelSpec) -> bool:
        return bool(spec.responses)

    @property
    def parts(self) -> Parts:
        from pccdsl._families.probit.parts import PARTS

        return PARTS

    def expansion(self) -> ProbitExpansion:
        return self._before_data

    @cached_property
    def _before_data(self) -> ProbitExpansion:
        return expand_probit(self.spec, {}, self.functions)

    def expansion_without_data(self, must_be_complete: bool) -> ProbitExpansion:
        for response in self.expansion().responses if must_be_complete else ():
            if response.stages == ():
                raise response.span.error(
                    "the data decide this response's stages; list them in levels(), or give data= or --data"
                )
        return self.expansion()

    def restored(self, settled: Mapping[str, Any]) -> ProbitExpansion:
        stages = {
            name: tuple(tuple(code if isinstance(code, str) else float(code) for code in stage) for stage in listed)
            for name, listed in settled["stages"].items()
        }
        if any(not all(own) or len({*sum(own, ())}) < sum(map(len, own)) for own in stages.values()):
            raise ValueError("a stage has no code, or the code of another")
        return expand_probit(self.spec, stages, self.functions)

    def require_outcome(self, table: Table) -> None:
        for response in self.expansion().responses:
            require_response(table, response)
            table.expect(response_columns(table, response), as_typed=response.stages is not None)

    def deciding_columns(self, table: Table) -> list[str]:
        ordinal = [response for response in self.expansion().responses if response.stages is not None]
        return [column for response in ordinal for column in response_columns(table, response)]

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[ProbitExpansion, Responses]:
        """Read the responses, and drop the rows that have none.

        A response without levels() gets the stages that occur.
        """
        expansion, table = settled or self.expansion(), selection.table
        assert isinstance(expansion, ProbitExpansion)
        if stages := {
            response.name: stages_in(table, response) for response in expansion.responses if response.stages == ()
        }:
            expansion = expand_probit(self.spec, stages, self.functions)
        outcome = read_responses(table, expansion.responses)
        for response, values in zip(expansion.responses, outcome.values, strict=True):
            if np.isnan(values).all() and settled is None:
                raise DataError(f"{table.name}: '{response.name}' is missing in every row used")
            if response.stages is None:
                warn_of_missing_codes(table, response.name, values[0], "")
        selection.drop(outcome.is_missing, "no response is observed")
        return expansion, outcome.take(~outcome.is_missing)

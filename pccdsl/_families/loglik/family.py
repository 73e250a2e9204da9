"""The family of models with loglik()."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from pccdsl._data.table import Table
from pccdsl._expand.effects import declared_symbols, model_expander
from pccdsl._expand.expansion import Expansion
from pccdsl._families.family import Family, refuse_loose_covariates
from pccdsl._families.loglik.expansion import LoglikExpansion, NoOutcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class LoglikFamily(Family):
    title = "loglik()"
    options = ("loglik",)

    @staticmethod
    def accepts(spec: ModelSpec) -> bool:
        return spec.loglik is not None

    @property
    def parts(self) -> Parts:
        from pccdsl._families.loglik.model import PARTS

        return PARTS

    def expansion(self) -> LoglikExpansion:
        return self._expansion

    @cached_property
    def _expansion(self) -> LoglikExpansion:
        assert self.spec.loglik is not None
        refuse_loose_covariates(self.spec)
        symbols = declared_symbols(self.spec)
        expander = model_expander(self.spec, symbols, symbols.parameters, self.functions)
        loglik = expander.expand(self.spec.loglik)
        return LoglikExpansion(self.spec, symbols, tuple(expander.warnings.values()), loglik)

    def require_outcome(self, table: Table) -> None:
        """Require nothing, since loglik() has no separate outcome."""

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, NoOutcome]:
        return settled or self.expansion(), NoOutcome.of(selection.table)

"""The family of models with loglik()."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Flags, Indices
from pccdsl._data.table import Table
from pccdsl._expand.build import Expr
from pccdsl._expand.effects import declared_symbols, model_expander
from pccdsl._expand.expansion import Expansion
from pccdsl._families.family import Family, refuse_loose_covariates
from pccdsl._likelihood.outcome import Outcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.sample import Selection


@dataclass(frozen=True)
class LoglikExpansion(Expansion):
    loglik: Expr

    @property
    def formulas(self) -> list[tuple[str, Expr]]:
        return [("loglik", self.loglik)]

    @property
    def outcome_kind(self) -> str:
        return ""

    @property
    def meaning(self) -> str:
        return "The log-likelihood of one row."

    @property
    def latex_left_sides(self) -> list[str]:
        return [r"\ln L &="]


@dataclass(frozen=True)
class NoOutcome(Outcome):
    """Whatever was observed is among the columns of the expression."""

    is_unknown: Flags

    def take(self, rows: Flags | Indices) -> NoOutcome:
        return NoOutcome(self.is_unknown[rows])

    @property
    def is_missing(self) -> Flags:
        return self.is_unknown

    def columns(self) -> Iterable[Any]:
        return ()

    @staticmethod
    def of(table: Table) -> NoOutcome:
        return NoOutcome(np.zeros(len(table), bool))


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
        """There is none."""

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, NoOutcome]:
        return settled or self.expansion(), NoOutcome.of(selection.table)

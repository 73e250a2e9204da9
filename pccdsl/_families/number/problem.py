"""What the search can know of a likelihood with cdf() or mass()."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import Error
from pccdsl._expand.build import Expr
from pccdsl._families.number.expansion import NumberExpansion, outcome_nodes
from pccdsl._families.number.known_forms import is_location_and_scale
from pccdsl._families.number.model import NumberModel
from pccdsl._families.number.outcomes import Observations, describe
from pccdsl._likelihood import invalid
from pccdsl._likelihood.formula_problem import FormulaProblem


@dataclass(frozen=True, eq=False)
class NumberProblem(FormulaProblem):
    model: NumberModel
    outcome: Observations

    @property
    def needs_further_starts(self) -> bool:
        expansion, blocks = self.model.expansion, self.coefficients.blocks
        if expansion.is_count or self.spec.has("truncated"):
            return True
        constants = [
            symbol for symbol, (number, _) in expansion.symbols.equations.items() if blocks[number].is_constant
        ]
        return not is_location_and_scale(expansion.written, expansion.symbols, constants)

    def typical_sizes(self) -> list[float]:
        mean, below, above = self.model.expansion.typical
        return [size for size in (mean, (above - below) / 1.6) if size]

    def explain_row(self, position: int, bad_rows: Flags, scaled: Floats) -> Error:
        expansion, table = self.model.expansion, self.sample.selection.table
        row, seen = (
            self.by_row.rows.take(slice(position, position + 1)),
            self.outcome.take(np.flatnonzero(bad_rows)[:1]),
        )
        at = invalid.symbol_values(expansion.symbols, self.coefficients, row, scaled)
        at[expansion.y] = float(seen.lower[0] if np.isfinite(seen.lower[0]) else seen.upper[0])
        if bad_rows.sum() >= self.outcome.is_exact.sum() > 0 and _falls(expansion, at):
            return self.spec.places["cdf"].error(
                "this falls as {y} rises, at all coefficients that were tried, but cdf() is P(Y ≤ y). "
                "For a survival function S, write cdf(1 - S)"
            )
        role = "in mass()" if expansion.is_count else "in cdf()"
        error = invalid.no_valid_start(expansion.written, role, at, expansion.symbols, table, bad_rows)
        if bad_rows.all() or invalid.is_fault_of_covariates(expansion.written, at, expansion.symbols):
            return error
        return self.outside_the_support(bad_rows)

    def advice_on_derivatives(self, row: int) -> str:
        if 0 not in (self.outcome.lower[row], self.outcome.floor[row]) or self.outcome.is_exact[row]:
            return super().advice_on_derivatives(row)
        return (
            "a range or truncation starts at 0 here, where the formula may divide by {y} or take a negative power "
            "of it. Leave that end of a range empty, or write the formula in ln({y})"
        )

    def outside_the_support(self, bad_rows: Flags) -> Error:
        seen, names = self.outcome.take(np.flatnonzero(bad_rows)[:1]), [node.word for node in outcome_nodes(self.spec)]
        if not seen.is_exact[0] or seen.is_truncated[0]:
            advice = "If the formula is not valid at an end of this row's range or truncation, state its support()"
        elif self.model.expansion.is_count:
            advice = "Correct the row, or choose a distribution that allows it"
        else:
            advice = (
                "If it stands for a value below or above some limit, mark it with censored(), or give it as a range"
            )
        return self.sample.selection.table.refuse(
            bad_rows,
            names if len(names) > 1 else names[0],
            f"the outcome, {describe(seen.lower[0], seen.upper[0])}, seems to be outside the distribution's support: "
            f"its likelihood is 0 or not finite at all coefficients that were tried. {advice}",
        )


def _falls(expansion: NumberExpansion, at: Mapping[Expr, float]) -> bool:
    return (
        not expansion.is_count
        and 0 <= invalid.value_at(expansion.written, at) <= 1
        and invalid.value_at(expansion.slopes[0], at) < 0
    )

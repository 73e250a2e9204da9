"""F or a mass as a function of y and of a few numbers for each row, so that rows that are alike are computed once.

Those numbers are its arguments: the predictors, and any column that the formula reads. A random effect makes one
argument together with all that it is added to, so {b} + {u} is one number. Rows then differ only in where the effect's
nodes fall, and `phases` lets them share those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._expand.build import Expr
from pccdsl._expand.substitution import Dependence
from pccdsl._expand.symbols import OUTCOME, Input
from pccdsl._families.number.expansion import NumberExpansion
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.effects.averaging import NormalEffects
from pccdsl._likelihood.formulas.cells import AllCells
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.user_functions import Snapshots
from pccdsl._results.derivatives import Arguments, Partials, Variables, partials_of

_BITS_COMPARED = 44
"""Shared nodes are reached from each row by another sum, so the last 9 of their 53 bits are taken for rounding."""
_NUMBERS_AT_ONCE = 1_000_000
"""The most cells × derivatives that are computed at a time in a sum, which bounds the memory."""


class Law:
    """The `formulas` of a distribution, as functions of y and of common arguments. The `moving` inputs are among those.

    The formulas in `with_y` have y itself as a further argument, the last.
    """

    def __init__(
        self,
        expansion: NumberExpansion,
        blocks: Sequence[Block],
        snapshots: Snapshots,
        moving: Sequence[Input],
        expressions: Sequence[Expr],
        with_y: Sequence[Expr] = (),
    ) -> None:
        self.expansion, self.blocks, self._snapshots = expansion, blocks, snapshots
        symbols, holds_y = expansion.symbols, Dependence(expansion.y)

        @cache
        def shifts_with_an_effect(part: Expr) -> bool:
            """Accept sums and products only. A function stays in the formula, which keeps its digits in the tails."""
            if part.is_Symbol:
                return part in symbols.inputs and symbols.inputs[part].reading == "effect"
            return (part.is_Add or part.is_Mul) and not holds_y(part) and any(map(shifts_with_an_effect, part.args))

        arguments = Arguments(symbols, moving, snapshots, shifts_with_an_effect, lambda term: not holds_y(term))
        self.formulas = [arguments.formula(each, expansion.is_count) for each in expressions]
        self.formulas += [arguments.formula(each, also_in=expansion.y) for each in with_y]
        self.arguments = list(arguments.slots)
        self._of_effects = {
            number: formulas_of([part], symbols, False, snapshots)[0]
            for number, part in enumerate(self.arguments)
            if shifts_with_an_effect(part)
        }

    def at(self, rows: Rows, coefficients: Floats) -> Settings:
        """Compute the arguments in these rows."""
        symbols, predictors = self.expansion.symbols, rows.predictors(self.blocks, coefficients)
        values = np.empty((len(self.arguments), rows.count))
        for number, part in enumerate(self.arguments):
            if number in self._of_effects:
                values[number] = AllCells(self._of_effects[number], rows).jets(predictors, 0).value[0]
            elif part in symbols.equations:
                values[number] = predictors[symbols.equations[part][0]][symbols.equations[part][1]]
            else:
                values[number] = rows.inputs[symbols.inputs[part]]
        keys = dict.fromkeys(key for formula in self.formulas for key in formula.template.inputs if key != OUTCOME)
        return Settings(values, {key: rows.inputs[key] for key in keys})

    def jets(self, variables: Variables, rows: Rows, coefficients: Floats) -> list[Floats]:
        """Compute each argument with its derivatives."""
        symbols = self.expansion.symbols
        return [
            variables.of_expression(each, symbols, rows, coefficients, None, self._snapshots) for each in self.arguments
        ]

    def phases(self, rows: Rows, coefficients: Floats, effects: NormalEffects) -> Floats:
        """Measure each row's argument at the centre of its one random predictor, in that predictor's sds."""
        centre, beside = (
            self.at(effects.layout.placed(rows, (effects.centre + sds * effects.basis[:, :, 0]).T), coefficients).values
            for sds in (0, 1)
        )
        first = next(iter(self._of_effects), 0)
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(centre[first] / (beside[first] - centre[first]), posinf=0, neginf=0))


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of a `Law`, as arguments × rows, and the columns that its formulas read beside them."""

    values: Floats
    inputs: Mapping[Input, Floats]

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    def take(self, row: Indices) -> Settings:
        return Settings(self.values.take(row, axis=1), {key: column[row] for key, column in self.inputs.items()})

    def distinct(self, also: Sequence[Floats], but_for_rounding: bool) -> tuple[Indices, Indices]:
        """Return the first row of each kind, and each row's kind. Rows of one kind are equal in `also` too."""
        values = self.values
        if but_for_rounding:
            mantissas, exponents = np.frexp(values)
            values = np.ldexp(np.round(np.ldexp(mantissas, _BITS_COMPARED)), exponents - _BITS_COMPARED)
        return distinct_rows([*values, *self.inputs.values(), *also], self.count) or (np.arange(self.count),) * 2

    def partials(self, formula: Formula, row: Indices, y: Floats, order: int = 0) -> Partials:
        """Evaluate a formula of the law at pairs of a row and a value."""
        template = formula.template
        given = [y if number < 0 else self.values[number].take(row) for number in template.elements.ravel()]
        given += [y if key == OUTCOME else self.inputs[key].take(row) for key in template.inputs]
        if len(row):
            return partials_of(formula, given, order)
        return zero_partials(formula, 0, order)


def zero_partials(formula: Formula, count: int, order: int) -> Partials:
    slots = formula.program.slots
    second = np.zeros((slots * (slots + 1) // 2, count)) if order == 2 else None
    return Partials(np.zeros(count), np.zeros((slots, count)), second, formula.template.elements.ravel())


def pieces_of_a_sum(formula: Formula, terms: int) -> list[slice]:
    """Split the terms of a sum into runs whose derivatives take bounded memory."""
    size = max(1, _NUMBERS_AT_ONCE // (1 + formula.program.slots) ** 2)
    return [slice(start, start + size) for start in range(0, terms, size)]


def add_terms(sums: Partials, owner: Indices, weights: Floats, terms: Partials) -> None:
    """Add the weighted derivatives of the `terms` to those of their owners' `sums`. A weight of 0 passes on no NaN."""
    for totals, derivatives in ((sums.first, terms.first), (sums.second, terms.second)):
        if totals is not None and derivatives is not None:
            for total, each in zip(totals, derivatives, strict=True):
                total += np.bincount(owner, np.where(np.abs(weights) > 1e-300, weights * each, 0), len(total))

"""Lists of expressions, folded and lowered, and their plain evaluation outside a likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.formulas.jax_form import JaxFormula
from pccdsl._lower import kernel
from pccdsl._lower.fold import Template, fold
from pccdsl._lower.like_terms import take_out_series
from pccdsl._lower.lowering import lower
from pccdsl._lower.program import Program, run
from pccdsl._lower.user_functions import Snapshots, with_snapshots


@dataclass(frozen=True, eq=False)
class Formula:
    """Expressions that differ only in their numbers and equations, as one template and the program that computes it.

    The template's `constants` are constants × members, and its `elements` are the equations, as slots × members.
    """

    template: Template
    program: Program
    sums: Mapping[int, SharedSums] = field(default_factory=dict)
    """The shared sum behind each of the template's parameters that stands for a series, and has no coefficients."""

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the model's own predictors."""
        return self.program.is_linear and all(sums.terms.is_linear for sums in self.sums.values())

    def __call__(self, arguments: Sequence[Array], dtype: Any) -> tuple[Array, Array]:
        """Evaluate it in JAX. The result is a mantissa and a log, and stands for mantissa × exp(log)."""
        return run(self.program, arguments, dtype)

    @property
    def for_jax(self) -> JaxFormula:
        """The formula as plain lists, which `JaxFormula` describes."""
        template = self.template
        slots: list[tuple[Any, list[Any]]] = []
        for parameter, elements in zip(template.parameters, template.elements, strict=True):
            sums = self.sums.get(parameter)
            slots.append(
                (parameter, elements.tolist())
                if sums is None
                else ((sums.terms.for_jax, sums.terms.program.is_scaled), sums.weights[elements].tolist())
            )
        return self, template.members.tolist(), slots, template.constants.tolist(), list(template.inputs)


@dataclass(frozen=True, eq=False)
class SharedSums:
    """Weighted sums of the members of one formula; of their logarithms, if it is scaled. `weights` is sums × terms."""

    terms: Formula
    weights: Floats


def formulas_of(
    expressions: Sequence[Expr], symbols: Symbols, scaled: bool, snapshots: Snapshots | None = None
) -> list[Formula]:
    """Fold and lower the expressions. A `scaled` formula is mantissa × exp(log), and its kernel gives the log."""
    templates = fold(expressions, symbols)
    programs = with_snapshots(
        [lower(template, scaled) for template in templates], {} if snapshots is None else snapshots
    )
    return [Formula(template, program) for template, program in zip(templates, programs, strict=True)]


def formulas_with_shared_sums(expressions: Sequence[Expr], symbols: Symbols, snapshots: Snapshots) -> list[Formula]:
    """Build scaled formulas, after taking out the long sums and products that the expressions share."""
    shortened, extended, found = take_out_series(expressions, symbols)
    sums = {}
    for parameter, series in enumerate(found, len(symbols.parameters)):
        (terms,) = formulas_of(list(series.terms), symbols, series.is_product, snapshots)
        sums[parameter] = SharedSums(terms, series.weights)
    return [
        replace(formula, sums={key: sums[key] for key in formula.template.parameters if key in sums})
        for formula in formulas_of(shortened, extended, True, snapshots)
    ]


def values_by_row(
    expressions: Sequence[Expr], symbols: Symbols, inputs: Mapping[Input, Floats], rows: int
) -> Iterator[tuple[int, Floats]]:
    """Evaluate expressions without parameters. Yield, in no fixed order, each one's position and value in each row."""
    for formula in formulas_of(expressions, symbols, scaled=False):
        template = formula.template
        columns = [inputs[key] for key in template.inputs]
        for member, constants in zip(template.members, template.constants.T, strict=True):
            # The last part is the whole expression. A bare column is not worth a compilation.
            if template.parts[-1].kind == "input":
                yield member, columns[0]
            else:
                arguments = np.array([*(np.full(rows, constant) for constant in constants), *columns]).reshape(-1, rows)
                yield member, kernel.evaluate(formula.program, arguments, order=0).value


def values_and_gradients(
    expressions: Sequence[Expr], symbols: Symbols, at: Sequence[Floats], inputs: Mapping[Input, Floats]
) -> tuple[Floats, Floats]:
    """Evaluate expressions at one row of inputs, with their gradients as expressions × equations.

    `at` has the values of each parameter's equations, in the gradients' order.
    """
    offsets = np.cumsum([0, *map(len, at)])
    values, gradients = np.empty(len(expressions)), np.zeros((len(expressions), offsets[-1]))
    for formula in formulas_of(expressions, symbols, scaled=False):
        template = formula.template
        slots = [
            at[parameter][elements] for parameter, elements in zip(template.parameters, template.elements, strict=True)
        ]
        columns = [np.repeat(inputs[key], len(template.members)) for key in template.inputs]
        arguments = np.array([*slots, *template.constants, *columns]).reshape(-1, len(template.members))
        jets = kernel.evaluate(formula.program, arguments, order=1)
        values[template.members] = jets.value
        for parameter, elements, first in zip(template.parameters, template.elements, jets.first, strict=True):
            gradients[template.members, offsets[parameter] + elements] = first
    return values, gradients

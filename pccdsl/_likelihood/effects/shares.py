"""The prior probabilities of the latent classes in any rows, and the rows' inputs that stand for their class."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.formulas.formula_set import FormulaSet
from pccdsl._likelihood.formulas.jax_form import JaxClasses
from pccdsl._likelihood.observations.rows import Rows

NEGLIGIBLE_MASS = 1e-6
"""A mass() that leaves out less changes the log-likelihood of a thousand groups in its third decimal at most."""


class ClassShares:
    """The classes of a model. `numbers` are the values of the index, and `input` is the rows' input that holds it.

    Rows always hold some class. Results average over all classes, unless the rows also have the input `known`. The
    copies of rows that are made for such an average have the input `averaged`.
    """

    def __init__(self, symbols: Symbols, coefficients: Coefficients) -> None:
        assert symbols.classes is not None
        self.symbols, self.coefficients = symbols, coefficients
        self.spec, self.expression, self.input = symbols.classes.spec, symbols.classes.share, symbols.classes.input
        self.numbers = np.array(symbols.classes.numbers, float)
        self.known, self.averaged = Input(self.spec.name, "known"), Input(self.spec.name, "averaged")

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def labels(self) -> list[str]:
        return [f"{number:.0f}" for number in self.numbers]

    @cached_property
    def formula(self) -> Formula:
        return formulas_of([self.expression], self.symbols, scaled=True)[0]

    @cached_property
    def covariates(self) -> list[Input]:
        """All that the shares read from a row."""
        return [key for key in self.coefficients.inputs_of([self.expression], self.symbols) if key != self.input]

    @property
    def for_jax(self) -> JaxClasses:
        return self.input, self.numbers.tolist(), self.formula.for_jax

    def in_every_class(self, rows: Rows) -> Rows:
        """Repeat all the rows, once for each class."""
        repeated = rows.take(np.tile(np.arange(rows.count), len(self)))
        return repeated.with_inputs({self.input: np.repeat(self.numbers, rows.count)})

    def formula_set(self, rows: int) -> FormulaSet:
        return FormulaSet([self.formula], self.coefficients, rows)

    def by_row(self, rows: Rows, coefficients: Floats) -> Floats:
        """Compute the shares as classes × rows. Those of a mass() need not sum to 1."""
        own = rows if self.covariates else rows.take(slice(1))
        logs = self.formula_set(len(self) * own.count).values(self.in_every_class(own), coefficients)
        return np.broadcast_to(np.exp(logs).reshape(len(self), -1), (len(self), rows.count))

    def chosen_in(self, at: Table) -> dict[Input, Floats]:
        """Read the class from a table of the values in at=. Return the inputs that hold it and mark it as known."""
        if not at.has(name := self.spec.name):
            return {}
        if any(
            key.column.casefold() == name.casefold()
            for key in (*self.coefficients.design.inputs, *self.symbols.covariates)
        ):
            raise DataError(f"at(): '{name}' is both a covariate and the index of the classes; rename the index")
        if not np.isin(chosen := at.numbers(name), self.numbers).all():
            raise DataError(f"at(): {name} is the number of a class: {listing(self.labels)}")
        return {self.input: chosen, self.known: np.ones(len(chosen))}

"""Exact derivatives of results in the coefficients and in covariates, by the chain rule over the kernels' own.

A result with its derivatives is an array of rows × (1 + coefficients) × (1 + columns), here called its jets. Entry
[0, 0] of a row is the value, [1:, 0] its gradient, [0, 1:] its slopes in the columns, and [1:, 1:] their gradients.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from pccdsl import _limits
from pccdsl._arrays import Array, Floats, Indices
from pccdsl._data.design import Regressor, as_array
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.formulas.jax_form import predictors
from pccdsl._likelihood.marginals import Marginal
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.rows import Rows, with_computed
from pccdsl._lower import kernel
from pccdsl._lower.user_functions import Snapshots
from pccdsl._lower.xla import compile_for, own_settings

NUMBERS_AT_ONCE = 2_000_000
"""The most numbers in one array of results, which is then 16 MB. The chain rule holds one for each argument."""
_ROWS_IN_JAX = 1024
"""The most rows in one call of a function that JAX differentiates. Fewer cost more calls, and more waste padding."""


class Partials(NamedTuple):
    """A function's values, with its derivatives in the arguments that are numbered in `of`.

    `first` is those arguments × rows. `second` has a row for each of their `slot_pairs`, or is None.
    """

    value: Floats
    first: Floats
    second: Floats | None
    of: Indices

    def take(self, row: Indices) -> Partials:
        second = None if self.second is None else self.second[:, row]
        return Partials(self.value[row], self.first[:, row], second, self.of)


class Arguments:
    """The parts of some expressions in which they are differentiated. Each becomes one slot of their formulas.

    They are the predictors, the `moving` inputs, and any parts that `is_whole` accepts. Of the terms of a sum, those
    that `joins` accepts become one argument together, if it is whole.
    """

    def __init__(
        self,
        symbols: Symbols,
        moving: Sequence[Input],
        snapshots: Snapshots | None = None,
        is_whole: Callable[[Expr], bool] = lambda _: False,
        joins: Callable[[Expr], bool] = lambda _: False,
    ) -> None:
        self.symbols, self.moving, self.snapshots = symbols, moving, snapshots
        self._is_whole, self._joins = is_whole, joins
        self.slots: dict[Expr, Expr] = {}
        """For each argument, in order, the symbol that stands for it."""

    def formula(self, expression: Expr, scaled: bool = False, also_in: Expr | None = None) -> Formula:
        """Lower an expression as a function of its arguments, and of the symbol `also_in`, whose number is −1."""
        done: dict[Expr, Expr] = {} if also_in is None else {also_in: sympy.Symbol("last argument")}
        equations = dict.fromkeys(done.values(), (0, -1))

        def rebuilt(part: Expr) -> Expr:
            if part not in done:
                done[part] = self._rebuilt(part, rebuilt)
            return done[part]

        with _limits.room_to_recurse():
            expression = rebuilt(expression)
        symbols = copy.copy(self.symbols)
        symbols.equations = equations | {slot: (0, number) for number, slot in enumerate(self.slots.values())}
        return formulas_of([expression], symbols, scaled, self.snapshots)[0]

    def _rebuilt(self, part: Expr, rebuilt: Callable[[Expr], Expr]) -> Expr:
        is_variable = part in self.symbols.equations or self.symbols.inputs.get(part) in self.moving
        if is_variable or self._is_whole(part):
            return self.slots.setdefault(part, sympy.Symbol(f"argument {len(self.slots)}"))
        operands = list(part.args)
        if part.is_Add and len(joined := tuple(filter(self._joins, operands))) > 1:
            together = part.func._from_args(joined, True)
            if self._is_whole(together):
                operands = [*(term for term in operands if term not in joined), together]
        # A function is constant between its jumps in a discrete argument, so that stays as it is.
        function = entry_of(part) if part.is_Function else None
        names = function.arguments.split() if function else []
        fixed = [place for place, name in enumerate(names) if function and name in function.discrete]
        operands = [each if place in fixed else rebuilt(each) for place, each in enumerate(operands)]
        if tuple(operands) == part.args:
            return part
        if part.is_Add or part.is_Mul:
            return part.func._from_args(tuple(operands), True)
        return part.func(*operands, evaluate=False)


def partials_of(formula: Formula, arguments: Sequence[Floats], order: int) -> Partials:
    """Evaluate a formula of `Arguments` on its slots and then its inputs. A scaled one gives ln f, f′/f and f″/f."""
    program, cells = formula.program, np.array(arguments).reshape(len(arguments), -1)
    jets = kernel.evaluate(program, cells, order, in_sum=program.is_scaled)
    second = jets.second if order == 2 else None
    if order == 2 and second is None and program.is_scaled:
        second = products_in_pairs(jets.first, jets.first)
    return Partials(jets.value, jets.first, second, formula.template.elements.ravel())


def products_in_pairs(left: Floats, right: Floats) -> Floats:
    """Multiply row s of `left` by row t of `right`, for each of the `slot_pairs`."""
    s, t = np.triu_indices(len(left))
    return np.asarray(left[s] * right[t])


class Variables:
    """The coefficients of a model, and the `columns` in which its results are differentiated too."""

    def __init__(self, model: LikelihoodModel, columns: Sequence[str] = ()) -> None:
        self.model, self.columns = model, tuple(map(Input, columns))
        self.shape = (1 + len(model.coefficients), 1 + len(columns))
        self.order = 2 if columns else 1
        self.rows_at_once = max(1, NUMBERS_AT_ONCE // (self.shape[0] * self.shape[1]))
        self._lowered: dict[Hashable, tuple[Formula, list[Expr]]] = {}
        self._compiled: dict[Hashable, Callable[..., Array]] = {}

    def spans(self, rows: int, results: int = 1) -> Iterator[slice]:
        """Split the rows into runs in which the jets of so many results take bounded memory."""
        size = max(1, self.rows_at_once // results)
        return (slice(start, start + size) for start in range(0, rows, size))

    def constant(self, values: Floats) -> Floats:
        jets = np.zeros((len(values), *self.shape))
        jets[:, 0, 0] = values
        return jets

    def composed(self, partials: Partials, arguments: Sequence[Floats]) -> Floats:
        """Apply the chain rule, and return the jets of a function from those of its `arguments`."""
        own = [arguments[number] for number in partials.of]
        jets = np.zeros((len(partials.value), *self.shape))
        for first, argument in zip(partials.first, own, strict=True):
            jets += _times(first, argument)
        jets[:, 0, 0] = partials.value
        if self.columns and partials.second is not None:
            for (s, t), second in zip(kernel.slot_pairs(len(own)), partials.second, strict=True):
                for one, other in dict.fromkeys([(s, t), (t, s)]):
                    if (slopes := own[other][:, :1, 1:]).any():
                        jets[:, 1:, 1:] += _times(second, own[one][:, 1:, :1] * slopes)
        return jets

    def of_expression(
        self,
        expression: Expr,
        symbols: Symbols,
        rows: Rows,
        coefficients: Floats,
        terms: Callable[[Expr], Floats] | None = None,
        snapshots: Snapshots | None = None,
    ) -> Floats:
        """Compute an expression's jets. `terms` gives those of the equations beyond the model's own parameters."""
        if expression in symbols.equations:
            parameter, element = symbols.equations[expression]
            if terms is not None and parameter == len(self.model.coefficients.blocks):
                return terms(expression)
            return self._of_predictor(parameter, element, rows, coefficients)
        if expression.is_Symbol:
            jets = self.constant(rows.inputs[key := symbols.inputs[expression]])
            jets[:, 0, 1:] = [key == column for column in self.columns]
            return jets
        if not symbols.symbols_in(expression) and expression.is_Number:
            return self.constant(np.full(rows.count, float(expression)))
        if (expression, symbols) not in self._lowered:
            arguments = Arguments(symbols, self.columns, snapshots)
            self._lowered[expression, symbols] = arguments.formula(expression), list(arguments.slots)
        formula, parts = self._lowered[expression, symbols]
        inner = [self.of_expression(part, symbols, rows, coefficients, terms) for part in parts]
        given = [inner[number][:, 0, 0] for number in formula.template.elements.ravel()]
        given += [rows.inputs[key] for key in formula.template.inputs]
        if not given:
            return self.constant(np.repeat(kernel.evaluate(formula.program, np.zeros((0, 1)), 0).value, rows.count))
        return self.composed(partials_of(formula, given, self.order), inner)

    def weighted(self, jets: Floats, rows: Rows, coefficients: Floats) -> Floats:
        """Prepare the jets of rows at the nodes of a mixture for an average that takes the nodes' weights as fixed.

        Those of effects are. The shares of classes depend on the coefficients and the covariates, so each row's jets
        are multiplied by those of its share over that share's value. `jets` may have further axes after the rows.
        """
        classes = self.model.effects.classes
        if classes is None or classes.averaged not in rows.inputs:
            return jets
        shares = self.of_expression(
            classes.expression, classes.symbols, self.with_slopes_of_regressors(rows), coefficients
        )
        ratios = np.divide(
            shares, shares[:, :1, :1], out=self.constant(np.ones(rows.count)), where=shares[:, :1, :1] > 0
        )
        by_result = jets.reshape(-1, *self.shape)
        return product(by_result, ratios.repeat(len(by_result) // rows.count, axis=0)).reshape(jets.shape)

    def averaged(
        self, marginal: Marginal, rows: Rows, shares: Floats, coefficients: Floats, **options: bool
    ) -> tuple[Floats, Floats]:
        """Compute `marginal.averaged` for rows at the nodes of a mixture, with the derivatives of its weights."""
        values, gradients = marginal.averaged(rows, shares, coefficients, **options)
        if (classes := self.model.effects.classes) and classes.averaged in rows.inputs:
            for span in self.spans(rows.count):
                some = rows.take(span)
                scores = self.weighted(self.constant(np.ones(some.count)), some, coefficients)[:, 1:, 0]
                gradients = gradients + (marginal.by_row(some, coefficients, **options).T * shares[span]) @ scores
        return values, gradients

    def with_slopes_of_regressors(self, rows: Rows) -> Rows:
        """Add the regressors' slopes in the columns to the rows' inputs, where the jets of predictors look for them."""
        if not self.columns:
            return rows
        design = self.model.design
        slopes: dict[Input, Floats] = {}
        values = with_computed(design.computed, rows.inputs, rows.count)
        of_factors = {
            (column.column, None): np.eye(len(self.columns))[[place]] for place, column in enumerate(self.columns)
        }
        for name, expression in design.computed.expressions.items():
            if set(self.columns).intersection(design.computed.inputs_of(name)):
                jets = self.of_expression(expression, design.computed.symbols, rows, np.zeros(0))
                of_factors[name, None] = jets[:, 0, 1:].copy()
        for regressor in dict.fromkeys(each for block in self.model.coefficients.blocks for each in block.regressors):
            for place, (name, level) in enumerate(regressor.factors):
                if level is None and (name, None) in of_factors:
                    rest = design.column(Regressor(regressor.factors[:place] + regressor.factors[place + 1 :]), values)
                    key, by_factor = Input(regressor.name, "slopes"), np.ones((rows.count, 1)) * of_factors[name, None]
                    slopes[key] = slopes.get(key, 0) + by_factor * np.reshape(rest, (-1, 1))
        return rows.with_inputs(slopes)

    def _of_predictor(self, parameter: int, element: int, rows: Rows, coefficients: Floats) -> Floats:
        block, design = self.model.coefficients.blocks[parameter], rows.designs[parameter]
        jets, start = np.zeros((rows.count, *self.shape)), int(block.positions[element, 0])
        by_regressor = jets[:, 1 + start : 1 + start + len(block.regressors)]
        by_regressor[:, :, 0] = 1 if design is None else as_array(design).T
        for place, regressor in enumerate(block.regressors if self.columns else ()):
            by_regressor[:, place, 1:] = rows.inputs.get(Input(regressor.name, "slopes"), 0)
        jets[:, 0] = np.einsum("rjc,j->rc", by_regressor, block.of(coefficients)[element])
        return jets

    def of_marginals(self, marginals: Sequence[Marginal], rows: Rows, coefficients: Floats) -> Iterator[Floats]:
        """Yield the jets of probabilities or means for one run of rows after another, as rows × quantities × jets.

        JAX differentiates in forward mode only, so that a branch of cond() that is not taken cannot spoil a slope.
        """
        count = sum(len(marginal.labels) for marginal in marginals)
        keys = [key for key in rows.inputs if key.reading != "slopes"]
        size = int(np.clip(self.rows_at_once // count, 1, _ROWS_IN_JAX))

        def with_slope(theta: Array, direction: Array, values: Array) -> Array:
            def predicted(shifts: Array) -> Array:
                inputs = dict(zip(keys, values, strict=True))
                inputs |= {column: inputs[column] + shift for column, shift in zip(self.columns, shifts, strict=True)}
                at = predictors(self.model.coefficients.for_jax, theta, inputs)
                return jnp.concatenate([marginal.jax_form(at, inputs, size) for marginal in marginals])

            return jnp.stack(jax.jvp(predicted, (jnp.zeros(len(self.columns)),), (direction,)))

        def with_gradient(theta: Array, direction: Array, values: Array) -> Array:
            jacobian, both = jax.jacfwd(lambda at: (with_slope(at, direction, values),) * 2, has_aux=True)(theta)
            return jnp.concatenate([both[..., None], jacobian], axis=-1)

        with own_settings():
            if (name := (*marginals, *keys)) not in self._compiled:
                shapes = (coefficients.shape, (len(self.columns),), (len(keys), size))
                given = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
                self._compiled[name] = compile_for(with_gradient, *given, key=None, optimised=True)
        for start in range(0, rows.count, size):
            # The last call is filled up to the compiled size with copies of a row.
            taken = np.minimum(np.arange(start, start + size), rows.count - 1)
            values = np.array([rows.inputs[key][taken] for key in keys], float)
            with own_settings():
                each = [
                    np.asarray(self._compiled[name](coefficients, one, values)) for one in np.eye(len(self.columns))
                ]
            jets = np.stack([each[0][0], *(both[1] for both in each)], axis=-1)
            some = rows.take(slice(start, start + size))
            yield self.weighted(jets.swapaxes(0, 1)[: some.count], some, coefficients)


def product(one: Floats, other: Floats) -> Floats:
    """Multiply two arrays of jets, by Leibniz's rule."""
    jets = one[:, :1, :1] * other + other[:, :1, :1] * one
    jets[:, 0, 0] /= 2
    jets[:, 1:, 1:] += one[:, 1:, :1] * other[:, :1, 1:] + other[:, 1:, :1] * one[:, :1, 1:]
    return jets


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """Divide two arrays of jets. Both are first scaled to a denominator of 1, so that a tiny one does no harm."""
    top, bottom = numerator / denominator[:, :1, :1], denominator / denominator[:, :1, :1]
    reciprocal = -bottom
    reciprocal[:, 0, 0] = 1
    reciprocal[:, 1:, 1:] += 2 * bottom[:, 1:, :1] * bottom[:, :1, 1:]
    return product(top, reciprocal)


def _times(factors: Floats, jets: Floats) -> Floats:
    """Multiply each row's jets by its factor. An argument that does not move passes on nothing, not even a NaN."""
    products = factors[:, None, None] * jets
    return products if np.isfinite(factors).all() else np.where(jets == 0, 0, products)

"""Error messages for invalid rows, which name the part of an expression that is to blame.

The expression is evaluated in one row in plain Python, and followed inward to the part that fails.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Error, ModelError, counted, listing
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import FUNCTIONS, entry_of
from pccdsl._expand.integrals import integrand_of
from pccdsl._expand.printing import as_text
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.xla import double_precision_on_cpu


@dataclass(frozen=True)
class InvalidRows:
    """The rows of a sample whose log-likelihood is not finite at the last starting values that were tried."""

    table: Table
    outcome: Outcome
    """The outcome of every row of the table."""
    flags: Flags
    """Which of the table's rows they are."""
    first: Rows
    """The first of them by itself, with scaled regressors."""
    scaled: Floats

    @property
    def first_outcome(self) -> Outcome:
        return self.outcome.take(np.flatnonzero(self.flags)[:1])


def symbol_values(symbols: Symbols, coefficients: Coefficients, row: Rows, scaled: Floats) -> dict[Expr, float]:
    """Compute the value of each parameter's and input's symbol in a single row."""
    predictors = row.predictors(coefficients.blocks, scaled)
    values = {
        symbol: float(predictors[number].ravel()[element]) for symbol, (number, element) in symbols.equations.items()
    }
    return values | {symbol: float(row.inputs[key][0]) for symbol, key in symbols.inputs.items() if key in row.inputs}


def _operands_reached(expression: Expr, at: dict[Expr, float]) -> tuple[Expr, ...]:
    """Return the operands that decide the value. For cond() that is the branch taken, or a condition that is NaN."""
    if expression.is_Function and entry_of(expression) is FUNCTIONS["cond"]:
        condition = _value(expression.args[0], at)
        return expression.args[:1] if math.isnan(condition) else (expression.args[1 if condition else 2],)
    if integrand := integrand_of(expression):
        return tuple(expression.args[:2]) + tuple(integrand.at(t, expression.args) for t in _points_in(expression, at))
    return tuple(expression.args)


def _points_in(integral: Expr, at: dict[Expr, float]) -> list[Expr]:
    """Spread a few points over an integral's range. They show what is wrong with an integrand, but not its integral."""
    lower, upper = (_value(end, at) for end in integral.args[:2])
    if math.isfinite(upper - lower):
        return [build.number(lower + share * (upper - lower)) for share in (0.5, 0.1, 0.9)]
    origin = next(filter(math.isfinite, (lower, upper, 0.0)))
    return [build.number(point) for point in (origin + 1, origin - 1) if lower < point < upper]


def _value(expression: Expr, at: dict[Expr, float]) -> float:
    """Evaluate an expression, and cache the values of its parts in `at`."""
    if expression.is_Number:
        return float(expression)
    if expression not in at:
        values = [_value(operand, at) for operand in _operands_reached(expression, at)]
        if expression.is_Add or expression.is_Mul:
            at[expression] = sum(values) if expression.is_Add else math.prod(values)
        elif expression.is_Pow:
            with np.errstate(all="ignore"):
                at[expression] = float(np.float64(values[0]) ** values[1])
        else:
            at[expression] = _function_value(expression, values)
    return at[expression]


def _function_value(expression: Expr, values: list[float]) -> float:
    function = entry_of(expression)
    if function.name == "cond":
        return values[0]
    if function.integrand:
        return sum(values[2:]) * min(values[1] - values[0], 1.0)
    if function.user_callable is not None:
        try:
            with double_precision_on_cpu():
                return float(function.user_callable(*values))
        except RuntimeError:
            return math.nan  # As in a kernel, where a solver gives up.
    if (function.name == "&" and 0 in values) or (function.name == "|" and any(abs(value) > 0 for value in values)):
        return float(function.name == "|")
    return float(build.apply(function, [build.number(value) for value in values]))


def _culprit(expression: Expr, at: dict[Expr, float]) -> Expr:
    """Find the innermost part that is NaN, or else the factor or branch that is not positive and finite."""
    value, operands = _value(expression, at), _operands_reached(expression, at)
    for operand in operands:
        operand_value = _value(operand, at)
        if math.isnan(value):
            is_to_blame = math.isnan(operand_value)
        else:
            passes_on = expression.is_Mul or len(operands) < len(expression.args)
            is_to_blame = passes_on and not operand.is_Number and not 0 < operand_value < math.inf
        if is_to_blame:
            return _culprit(operand, at)
    return expression


def value_at(expression: Expr, at: Mapping[Expr, float]) -> float:
    with _limits.room_to_recurse():
        return _value(expression, dict(at))


def is_fault_of_covariates(expression: Expr, at: Mapping[Expr, float], symbols: Symbols) -> bool:
    """Say whether the part to blame holds covariates, and nothing else."""
    with _limits.room_to_recurse():
        culprit = _culprit(expression, dict(at))
    return bool(symbols.symbols_in(culprit)) and symbols.is_of_covariates(culprit)


def no_valid_start(
    expression: Expr, role: str, at: Mapping[Expr, float], symbols: Symbols, invalid: InvalidRows
) -> Error:
    """Build the error for an expression that is invalid in the first of these rows. `role` says which one it is."""
    values, table, bad = dict(at), invalid.table, invalid.flags
    with _limits.room_to_recurse():
        culprit = _culprit(expression, values)
        value = _value(culprit, values)
    if culprit.is_Number and math.isnan(value) and symbols.not_a_number is not None:
        return symbols.no_value_error()
    if culprit in symbols.inputs and math.isnan(value):
        return table.refuse(
            bad, symbols.inputs[culprit].column, f"the value is missing, and the expression {role} uses it here"
        )
    used = sorted(symbols.symbols_in(culprit), key=str)
    values_used = listing(f"{symbol} = {at[symbol]:.6g}" for symbol in used if symbol != culprit)
    where = f" at {values_used}" if values_used else ""
    state = "is not a number" if math.isnan(value) else f"is {value:.6g}"
    others = f" ({counted(int(bad.sum()) - 1, 'more row')} like this)" if bad.sum() > 1 else ""
    message = f"{table.place(int(bad.argmax()))}, {role}: {as_text(culprit)[:300]} {state}{where}{others}."
    if used and not symbols.holds_parameter(culprit):
        return DataError(
            f"{message} No value of the parameters can mend that: correct the data, or guard the term with cond()."
        )
    advice = "Check the expression, declare parameters positive, range() or ordered, or give init()."
    return ModelError(f"{message} No starting values were found at which every row is possible. {advice}")

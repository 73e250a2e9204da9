"""Covariates in which a model has jumps or kinks, so that a slope does not tell their whole effect."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from pccdsl._arrays import Flags
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.structure import distinct_parts
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas import values_by_row
from pccdsl._results.settings import Population


def stepwise_columns(read: Sequence[Symbols]) -> set[str]:
    """Columns that an expression compares or rounds. A derivative in them would miss the jumps."""
    stepwise = {key.column for symbols in read for key in symbols.covariates if key.reading == "equals"}
    for symbols in read:
        for call in filter(lambda part: part.is_Function, distinct_parts(symbols.expressions)):
            function = entry_of(call)
            jumps = function.name in ("inrange", "inlist") or not function.name.isidentifier()
            for name, operand in itertools.zip_longest(function.arguments.split(), call.args):
                if operand is not None and (jumps or name in (*function.discrete, "c")):
                    keys = map(symbols.inputs.get, symbols.symbols_in(operand))
                    stepwise |= {key.column for key in keys if key in symbols.covariates}
    return stepwise


def shares_on_a_kink(read: Sequence[Symbols], people: Population) -> dict[str, float]:
    """For each column, the share of the people in whom min(), max() or abs() of it is at its corner, if any are."""
    rows = people.settings
    on_kink: dict[str, Flags] = {}
    for symbols in read:
        for gap in filter(symbols.is_of_covariates, _gaps_to_a_corner(symbols.expressions)):
            keys = [symbols.inputs[symbol] for symbol in symbols.symbols_in(gap)]
            if keys and all(key in rows.inputs for key in keys):
                ((_, gaps),) = values_by_row([gap], symbols, rows.inputs, rows.count)
                for key in keys:
                    on_kink[key.column] = (gaps == 0) | on_kink.get(key.column, False)
    return {column: float(people.weights @ flags) for column, flags in on_kink.items() if np.any(flags)}


def _gaps_to_a_corner(expressions: Sequence[Expr]) -> Iterator[Expr]:
    """A power above 1 rounds a corner at 0 off, as in a spline."""
    parts = [part for part in distinct_parts(expressions) if not (part.is_Pow and part.exp.is_Number and part.exp > 1)]
    for call in dict.fromkeys([*expressions, *(operand for part in parts for operand in part.args)]):
        name = entry_of(call).name if call.is_Function else ""
        if name == "abs":
            yield call.args[0]
        elif name in ("min", "max"):
            yield from (build.add([one, build.negate(other)]) for one, other in itertools.combinations(call.args, 2))

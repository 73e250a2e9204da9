"""Which rows reach a part of the model through the branches of cond(), and a warning about counts that uses this."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._data.table import Table
from pccdsl._errors import caution, counted
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._expand.functions import FUNCTIONS, entry_of
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas.formula import values_by_row


def warn_of_fractional_counts(table: Table, symbols: Symbols, inputs: Mapping[Input, Floats]) -> None:
    """Warn where a function that takes a count gets a fraction, in a row that reaches the call."""
    # A count that holds the outcome is left to the outcome's own checks.
    counts = [count for count in symbols.counts.items() if symbols.is_of_covariates(count[0][1])]
    rows = len(table)
    if not counts or not rows:
        return
    warned = set()
    for number, values in values_by_row([argument for (_, argument), _ in counts], symbols, inputs, rows):
        (call, _), (description, place) = counts[number]
        with np.errstate(invalid="ignore"):
            fractional = np.isfinite(values) & ~is_nearly_whole(values)
        if (description, place) in warned or not fractional.any():
            continue
        fractional &= rows_on(paths_to({call}, symbols)[call], symbols, inputs, rows)
        if fractional.any():
            warned.add((description, place))
            first, more = int(fractional.argmax()), int(fractional.sum()) - 1
            others = f" ({counted(more, 'more row')} like this)" if more else ""
            caution(
                f"{table.place(first)}: {description} is a count, but here it is {values[first]:.10g}{others}. "
                "It is rounded down; correct the data, or write round() or floor() to settle it."
            )


Path = frozenset[tuple[Expr, bool]]
"""The conditions on the way to a part, each with whether it holds there."""


def paths_to(parts: Collection[Expr], symbols: Symbols) -> dict[Expr, set[Path]]:
    """Find the paths to each part. A condition on a parameter or the outcome may go either way, and is left out."""
    paths: dict[Expr, set[Path]] = defaultdict(set)
    pending: list[tuple[Expr, Path]] = [(expression, frozenset()) for expression in symbols.expressions]
    seen = set()
    while pending:
        part, path = pending.pop()
        if (id(part), path) in seen:
            continue
        seen.add((id(part), path))
        if part in parts:
            paths[part].add(path)
        if part.is_Function and entry_of(part) is FUNCTIONS["cond"] and symbols.is_of_covariates(part.args[0]):
            condition, yes, no = part.args
            pending += [(condition, path), (yes, path | {(condition, True)}), (no, path | {(condition, False)})]
        else:
            pending += [(operand, path) for operand in part.args]
    return paths


def rows_on(paths: Collection[Path], symbols: Symbols, inputs: Mapping[Input, Floats], rows: int) -> Flags:
    """Mark the rows that take any of the paths. Where a condition is missing, a row counts for both branches."""
    conditions = list({condition for path in paths for condition, _ in path})
    tests = [build.apply(FUNCTIONS["!="], [condition, build.number(0)]) for condition in conditions]
    may_be = {}
    for number, truth in values_by_row(tests, symbols, inputs, rows):
        may_be[conditions[number], True], may_be[conditions[number], False] = truth != 0, truth != 1
    reached = np.zeros(rows, bool)
    for path in paths:
        reached |= np.all([may_be[turn] for turn in path], axis=0)
    return reached

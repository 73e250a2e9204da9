"""The coefficients that belong to the terms of a varlist, such as a factor or a spline, for their joint test."""

from __future__ import annotations

import itertools
from collections import Counter

from pccdsl._data import varlist
from pccdsl._data.design import Regressor
from pccdsl._errors import listing, suggestion
from pccdsl._results.fitted import Fitted
from pccdsl._syntax.parser import Node
from pccdsl._syntax.source import Span


def _key(name: str) -> str:
    return "".join(name.split()).casefold()


def coefficients_of_terms(fitted: Fitted, written: Node) -> tuple[list[int], list[str]]:
    """Find the terms' coefficients in every equation. Also word a note if the terms are within an interaction."""
    if pattern := next((node for node in written.walk() if node.kind in ("pattern", "name_range")), None):
        raise pattern.span.error("name each term that is to be tested")
    blocks = fitted.model.coefficients.blocks
    regressors = list(dict.fromkeys(each for block in blocks for each in block.regressors if each.factors))
    tested: set[Regressor] = set()
    columns = []
    for term in varlist.terms(written, None):
        options = [_columns_of(fitted, variable, written.span) for variable in term]
        own = {each for each in regressors if _is_product_of(each, term, options)}
        if not own:
            name = "#".join(variable.column for variable in term)
            known = list(dict.fromkeys("#".join(column for column, _ in each.factors) for each in regressors))
            hint = suggestion(name, known) or (f"; it has {listing(known)}" if known else "")
            raise written.span.error(
                f"the model has no term {name}{hint}. A hypothesis about coefficients is written as _b[beta:x] = 0"
            )
        tested |= own
        columns += [Counter(column for column, _ in each.factors) for each in own]
    positions = [
        int(position)
        for block in blocks
        for regressor, of_regressor in zip(block.regressors, block.positions.T, strict=True)
        if regressor in tested
        for position in of_regressor
    ]
    higher = [
        each.name
        for each in regressors
        if each not in tested and any(own < Counter(column for column, _ in each.factors) for own in columns)
    ]
    note = (
        f"The interaction {listing(higher, 3)} is not tested, so this holds only where that is 0, as at a base level."
    )
    return sorted(positions), [note] if higher else []


def _columns_of(fitted: Fitted, variable: varlist.Variable, place: Span) -> set[str]:
    """Name the regressors' columns that a variable stands for. A column with a spline stands for all of that."""
    computed, key = fitted.model.design.computed, _key(variable.column)
    calls = [
        call
        for call, made in computed.columns.items()
        if key in map(_key, (call, made[0], computed.arguments.get(call, "")))
    ]
    if smooth := next((call for call in calls if call in computed.arguments), None):
        raise place.error(f"{smooth} is penalised, so it has no Wald test; compare a fit without it by lrtest")
    return {key, *(_key(column) for call in calls for column in computed.columns[call])}


def _is_product_of(regressor: Regressor, term: varlist.Term, options: list[set[str]]) -> bool:
    """Say whether the regressor has one factor for each variable of the term, in any order."""

    def fits(factor: tuple[str, str | None], variable: varlist.Variable, columns: set[str]) -> bool:
        return _key(factor[0]) in columns and (variable.role[0] != "=" or variable.role[1:] == factor[1])

    orders = itertools.permutations(regressor.factors) if len(regressor.factors) == len(term) else ()
    return any(all(map(fits, factors, term, options)) for factors in orders)

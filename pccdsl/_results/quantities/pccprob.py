"""pccprob's table of probabilities, at one setting or across the values of covariates.

Standard errors are by the delta method, and intervals are by default symmetric on the logit scale. A probability that
is 0 or 1 on a boundary gets a one-sided profile interval.
"""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arguments import Over, as_list
from pccdsl._arrays import Floats
from pccdsl._data.cells import shortest
from pccdsl._errors import DataError, Doubt, ModelError, listing, suggestion
from pccdsl._expand import numlist
from pccdsl._expand.expander import Expander
from pccdsl._expand.expansion import Categories
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas.formula import formulas_of
from pccdsl._lower import kernel
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.quantities.estimability import missing_error_notes
from pccdsl._results.quantities.probabilities import Probabilities, Subset, read_subset
from pccdsl._syntax.parser import Node, holes, parse
from pccdsl._syntax.reports import ProbRequest
from pccdsl._syntax.source import span_of
from pccdsl._tables import table_of

Map = Callable[[Floats], tuple[Floats, Floats]]
"""An elementwise function that returns its values and its derivatives."""
_FEW_VALUES = 6
"""A covariate of over= with at most so many distinct values is shown at those, and not on a grid."""
_GRID = 25
"""The points of that grid: enough to draw a curve, though each needs its own average over the rows."""


def read_subsets(request: ProbRequest, count: int) -> list[Subset]:
    """List the requested subsets of `count` categories, with probs, cprobs and tprobs written out."""
    families = {
        "probs": ((k,) for k in range(1, count + 1)),
        "cprobs": (tuple(range(1, k + 1)) for k in range(1, count)),
        "tprobs": (tuple(range(k, count + 1)) for k in range(2, count + 1)),
    }
    return [
        subset
        for asked in request.subsets
        for subset in (families[asked] if isinstance(asked, str) else [read_subset(asked, count)])
    ]


def label_of(subset: Sequence[int], categories: Categories, numlabel: str | None = None) -> str:
    """Label a subset by its run or list of categories, or under `numlabel` by its lowest or highest."""
    names = categories.names
    if numlabel is not None or len(subset) == 1:
        return names[(max(subset) if numlabel == "max" else min(subset)) - 1]
    is_run = all(b == a + 1 for a, b in itertools.pairwise(sorted(subset)))
    if is_run:
        first, last = names[min(subset) - 1], names[max(subset) - 1]
        return f"{first} to {last}" if categories.labels or first.startswith("-") else f"{first}-{last}"
    return (", " if categories.labels else " ").join(names[k - 1] for k in subset)


def map_of(node: Node, fitted: Fitted) -> Map:
    """Compile an expression in # to a `Map`."""
    if not holes(node):
        raise node.span.error("# must stand for the probability here, as in 100*#")

    symbols = Symbols([Parameter("#", node.span)])
    expression = Expander(
        symbols, functions=fitted.functions, extras={"hole": lambda *_: next(iter(symbols.equations))}
    ).expand(node)
    if symbols.places:
        raise next(iter(symbols.places.values())).error("only # and numbers can stand here")
    (formula,) = formulas_of([expression], symbols, scaled=False)

    def apply(values: Floats) -> tuple[Floats, Floats]:
        arguments = np.repeat(values[None], formula.program.arguments, axis=0)
        jets = kernel.evaluate(formula.program, arguments, 1)
        return jets.value, jets.first[0] if len(jets.first) else np.zeros(len(values))

    return apply


def _scale(request: ProbRequest, fitted: Fitted, values: Floats) -> tuple[Map, Map]:
    """Choose the scale on which intervals are symmetric, and return the maps to it and back.

    It is that of normaltrans(), or else the logit, unless the values are not probabilities.
    """
    if request.normaltrans is not None:
        forth, back = (map_of(node, fitted) for node in request.normaltrans)
        there = forth(values)[0]
        if not np.allclose(back(there)[0][np.isfinite(there)], values[np.isfinite(there)], rtol=1e-6, atol=1e-9):
            raise request.normaltrans[1].span.error("this is not the inverse of the function before the |")
        return forth, back
    if request.trans is not None or (values > 1).any():
        return (lambda x: (x, np.ones_like(x))), (lambda x: (x, np.ones_like(x)))
    return (lambda p: (np.log(p) - np.log1p(-p), 1 / (p * (1 - p)))), (lambda x: (np.exp(-np.logaddexp(0, -x)), x))


def prob(fitted: Fitted, request: ProbRequest) -> pd.DataFrame:
    """Tabulate the requested probabilities at one setting of the covariates."""
    probabilities = Probabilities(fitted, request.at, request.response, request.exact)
    categories, critical = probabilities.marginal.categories, fitted.critical(request.level)
    subsets = read_subsets(request, categories.count)
    labels = [label_of(subset, categories, request.numlabel) for subset in subsets]
    quantities = [probabilities.of(subset) for subset in subsets]
    estimability = probabilities.estimability(subsets)
    # A side is −1 for a probability that a boundary puts at 0, 1 for one at 1, and otherwise 0.
    sides = (
        np.array([probabilities.boundary_side(subset) for subset in subsets], dtype=int) * ~estimability.undetermined
    )
    values = estimability.blank(np.where(sides, (sides + 1) / 2, [quantity.value for quantity in quantities]))
    gradients = np.array([quantity.gradient for quantity in quantities]).reshape(
        len(subsets), len(fitted.estimates.values)
    )
    ends = np.full(len(subsets), np.nan)
    for at in np.flatnonzero(sides):
        ends[at] = probabilities.one_sided_limit(subsets[at], sides[at], critical)
    with np.errstate(all="ignore"):
        if request.trans is not None:
            transform = map_of(request.trans, fitted)
            values, slopes = transform(values)
            ends = transform(ends)[0]
            gradients = gradients * slopes[:, None]
        errors = estimability.blank(np.where(sides, np.nan, fitted.estimates.errors(gradients)))
        forth, back = _scale(request, fitted, values)
        scaled, slopes = forth(values)
        limits = np.array(
            [np.where(errors == 0, values, back(scaled + side * critical * errors * slopes)[0]) for side in (-1, 1)]
        )
        limits = np.sort(np.where(sides, [values, ends], limits), axis=0)
        if request.post is not None:
            posted = (scaled, gradients * slopes[:, None]) if request.post == "normaltrans" else (values, gradients)
            _post(fitted, request, probabilities.marginal.response, subsets, *posted)
    notes = [*probabilities.population.notes, *estimability.notes(labels)]
    if sides.any():
        on_boundary = listing(label for label, side in zip(labels, sides, strict=True) if side)
        notes.append(Doubt(f"On the boundary, with a one-sided profile interval: {on_boundary}."))
    notes += missing_error_notes(
        fitted, labels, gradients, np.isnan(errors) & (sides == 0) & ~estimability.undetermined
    )
    table = table_of({"label": labels, "est": values, "se": errors, "lb": limits[0], "ub": limits[1]}, notes)
    return _with_added_rows(table, request, subsets, categories) if request.add else table


def _post(
    fitted: Fitted, request: ProbRequest, response: str, subsets: list[Subset], values: Floats, gradients: Floats
) -> None:
    """Store the results in the fit for later expressions, under names such as s12 for the categories 1 and 2."""
    prefix = f"{response}:" if response else ""
    names = [prefix + "s" + "".join(map(str, subset)) for subset in subsets]
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise request.span.error(f"two subsets would both be posted as {min(twice)}")
    for name, value, gradient in zip(names, values, gradients, strict=True):
        fitted.posted[name] = Quantity(float(value), gradient)


def _with_added_rows(
    table: pd.DataFrame, request: ProbRequest, subsets: list[Subset], categories: Categories
) -> pd.DataFrame:
    """Insert the rows of add(). One below the first subset comes first, as the 0 of a cumulative curve does."""
    rows = table.to_dict("records")
    for node, value in request.add:
        numbers = numlist.numbers(node, Expander(Symbols()).constants(K=categories.count))
        chosen = {"min": [min(numbers)], "max": [max(numbers)]}.get(request.numlabel or "", numbers)
        is_subset = all(number.is_integer() and 1 <= number <= categories.count for number in chosen)
        label = (
            label_of([int(number) for number in chosen], categories) if is_subset else " ".join(map(shortest, chosen))
        )
        is_first = bool(subsets) and min(chosen) < min(subsets[0])
        rows.insert(0 if is_first else len(rows), {"label": label, "est": value})
    return table_of(pd.DataFrame(rows, columns=table.columns).to_dict("list"), table.attrs["notes"])


def covariate_grid(fitted: Fitted, over: Over, summaries: Mapping[str, Any]) -> dict[str, Sequence[float | str]]:
    """Read over= into the values of each covariate that it names."""
    entries, covariates = as_list(over), fitted.covariates
    if entries and len(covariates) == 1 and all(isinstance(entry, numbers.Real) for entry in entries):
        return {covariates[0]: [float(entry) for entry in entries]}
    if not all(isinstance(entry, str) for entry in entries):
        raise ModelError('over= names a covariate, as in "x" or "x = 0 1 2", or is a list of such names')
    grid = dict(_values(fitted, entry, summaries) for entry in entries)
    if len(grid) < len(entries):
        raise ModelError('over= names a covariate twice; give its values together, as in "x = 0 1 2"')
    return grid


def _values(fitted: Fitted, over: str, summaries: Mapping[str, Any]) -> tuple[str, Sequence[float | str]]:
    """Read one entry of over= into a column and its values: those listed, its levels, or a grid over its range."""
    quoted = re.fullmatch(r"\s*`([^`]*)`\s*(?:=(.*))?", over, re.DOTALL)
    name, listed = (part.strip() for part in (quoted.groups("") if quoted else over.partition("=")[::2]))
    columns = fitted.covariates
    alike = [candidate for candidate in columns if candidate.casefold() == name.casefold()]
    if not alike:
        hint = suggestion(name, columns) or f"; they are: {listing(columns)}"
        raise DataError(f"over: '{name}' is not one of the model's covariates{hint}")
    column = name if name in alike else alike[0]
    if listed:
        return column, numlist.numbers(parse(span_of(listed, "over"), "numlist"), Expander(Symbols()).constants())
    if column in fitted.model.design.levels:
        return column, fitted.model.design.levels[column]
    if fitted.estimation_problem() is not None or column not in summaries:
        table = fitted.problem("over").sample.selection.table
        if table.is_text(column):
            return column, sorted(table.distinct(column).texts)
        values = np.unique(table.numbers(column)[np.isfinite(table.numbers(column))])
        return column, (values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)).tolist()
    edges = summaries[column]["edges"]
    return column, np.linspace(edges[0], edges[-1], _GRID).tolist()


def prob_over(fitted: Fitted, request: ProbRequest, over: Over, summaries: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate the probabilities at each combination of the values in `over`. The `attrs` serve its picture."""
    grid = covariate_grid(fitted, over, summaries)
    if not grid:
        table = prob(fitted, request)
    elif request.post:
        raise ModelError("post does not go with over: the names would not say which value they are for")
    else:
        settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        parts = [prob(fitted, replace(request, at=request.at | setting)) for setting in settings]
        notes = list(dict.fromkeys(note for part in parts for note in part.attrs["notes"]))
        table = pd.concat(parts, ignore_index=True)
        names = [f"{column} (covariate)" if column in table else column for column in grid]
        row_settings = [setting for setting, part in zip(settings, parts, strict=True) for _ in range(len(part))]
        for position, (name, column) in enumerate(zip(names, grid, strict=True)):
            table.insert(position, name, [setting[column] for setting in row_settings])
        table.attrs = {"notes": notes, "over": names if len(names) > 1 else names[0]}
    # For the picture: each label is then a run from the first category, which its last one names well enough.
    table.attrs["_runs_from_the_first"] = request.subsets == ("cprobs",) and not (request.numlabel or request.add)
    if request.trans:
        table.attrs["kind"] = request.trans.span.text.replace("#", "p")
    elif request.subsets in (("cprobs",), ("tprobs",)):
        table.attrs["kind"] = "cumulative probability"
    else:
        table.attrs["kind"] = "probability"
    return table

"""pccprob's table: sets of categories, their labels, transformations and intervals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.cells import shortest
from pccdsl._errors import Doubt, listing
from pccdsl._expand import numlist
from pccdsl._expand.categories import Categories
from pccdsl._expand.expander import Expander
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas import formulas_of
from pccdsl._lower import kernel
from pccdsl._results.estimability import missing_error_notes
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.probabilities import Probabilities, Subset, read_subset
from pccdsl._syntax.reports import ProbRequest
from pccdsl._syntax.tree import Node, holes
from pccdsl._tables import table_of

Map = Callable[[Floats], tuple[Floats, Floats]]


def read_subsets(request: ProbRequest, count: int) -> list[Subset]:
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
    names = categories.names
    if numlabel is not None or len(subset) == 1:
        return names[(max(subset) if numlabel == "max" else min(subset)) - 1]
    is_run = all(b == a + 1 for a, b in itertools.pairwise(sorted(subset)))
    if is_run:
        first, last = names[min(subset) - 1], names[max(subset) - 1]
        return f"{first} to {last}" if categories.labels or first.startswith("-") else f"{first}-{last}"
    return (", " if categories.labels else " ").join(names[k - 1] for k in subset)


def map_of(node: Node, fitted: Fitted) -> Map:
    """An expression in #, as values and derivatives."""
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
    """The scale on which intervals are symmetric, and the way back."""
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
    probabilities = Probabilities(fitted, request.at, request.response, request.exact)
    categories, critical = probabilities.marginal.categories, fitted.critical(request.level)
    subsets = read_subsets(request, categories.count)
    labels = [label_of(subset, categories, request.numlabel) for subset in subsets]
    quantities = [probabilities.of(subset) for subset in subsets]
    estimability = probabilities.estimability(subsets)
    sides = (
        np.array([probabilities.boundary_side(subset) for subset in subsets], dtype=int) * ~estimability.undetermined
    )
    values = estimability.blank(np.where(sides, (sides + 1) / 2, [quantity.value for quantity in quantities]))
    gradients = np.array([quantity.gradient for quantity in quantities]).reshape(
        len(subsets), len(fitted.estimates.values)
    )
    ends = np.array(
        [
            probabilities.one_sided_limit(subset, side, critical) if side else math.nan
            for subset, side in zip(subsets, sides, strict=True)
        ]
    )
    with np.errstate(all="ignore"):
        if request.trans is not None:
            transform = map_of(request.trans, fitted)
            (values, slopes), ends = transform(values), transform(ends)[0]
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
    return _with_added_rows(table, request, subsets, categories)


def _post(
    fitted: Fitted, request: ProbRequest, response: str, subsets: list[Subset], values: Floats, gradients: Floats
) -> None:
    names = [(response and f"{response}:") + "s" + "".join(map(str, subset)) for subset in subsets]
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise request.span.error(f"two subsets would both be posted as {min(twice)}")
    fitted.posted.update(
        {name: Quantity(float(value), gradient) for name, value, gradient in zip(names, values, gradients, strict=True)}
    )


def _with_added_rows(
    table: pd.DataFrame, request: ProbRequest, subsets: list[Subset], categories: Categories
) -> pd.DataFrame:
    """A row whose label is below the first subset comes first, as the 0 that starts a cumulative curve does."""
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
    return (
        table_of(pd.DataFrame(rows, columns=table.columns).to_dict("list"), table.attrs["notes"])
        if request.add
        else table
    )

"""The ready models, such as ologit and mlogit, which are abbreviations of a params() and an expr().

`user_text` writes out that text, and `as_user_model` parses it. `categories_in` finds the categories in the data, for a
ready model that does not state them.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

from pccdsl import _limits
from pccdsl._data import cells
from pccdsl._data.category_sets import category_lookup, category_reading
from pccdsl._data.identities import levels_of
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing
from pccdsl._expand.expansion import Categories
from pccdsl._syntax.arguments import RandomPart
from pccdsl._syntax.model import ModelSpec, read_model
from pccdsl._syntax.parser import holes

BINARY_MODELS = {"logit": "invlogit", "probit": "normal"}
"""The inverse link function of each model for two categories."""
READY_MODELS = ("mlogit", "ologit", "oprobit", "odist", *BINARY_MODELS)
_DISTRIBUTIONS = {"ologit": "logistic(#)", "oprobit": "normal(#)"}
"""The odist() that each ordered model stands for."""
_MOST_FRACTIONS = 30
"""An outcome with more values than this, not all of them whole, is refused as a likely measurement."""


def user_text(spec: ModelSpec, count: int, base: int) -> str | None:
    """Write the params() and expr() that a ready model is short for. Return None for any other model."""
    covariates = " " + " ".join(spec.covariates.span.text.split()) if spec.covariates else ""
    offset = f"({' '.join(spec.offset.span.text.split())})" if spec.offset else ""
    effects = _sum_of_effects(spec)
    if link := next((link for name, link in BINARY_MODELS.items() if spec.has(name)), None):
        predictor = " + ".join(filter(None, ["{beta}", offset, effects]))
        return f"params(beta:{covariates})\nexpr({{cond({{k}}==2, {link}({predictor}), 1 - {link}({predictor}))}})"
    if spec.has("mlogit"):
        runs = [(first, last) for first, last in ((1, base - 1), (base + 1, count)) if first <= last]
        indices = " ".join(str(first) if first == last else f"{first}/{last}" for first, last in runs)
        predictor = "{alpha[{k}]}" + (offset and f" + {offset}") + (effects and f" + {_own_effects(spec, count, base)}")
        return f"params(alpha {indices}:{covariates})\nexpr({{cond({{k}}=={{baseoutcome}}, 1, exp({predictor}))}})"
    if not any(map(spec.has, READY_MODELS)):
        return None
    slopes, shift = (f" | beta:{covariates}, nocons", " - {beta}") if covariates else ("", "")
    shift += offset and f" - {offset}"
    shift += "".join(f" - {{{effect.name}}}" for part in spec.random for effect in part.effects)
    upper, lower = (_distribution(spec, f"{{kappa[{index}]}}{shift}") for index in ("{k}", "{k}-1"))
    return (
        f"params(kappa 1/{{K-1}}:, ordered{slopes})\n"
        f"expr({{cond({{k}}=={{K}}, 1, {upper})}}\n   - {{cond({{k}}==1, 0, {lower})}})"
    )


def _sum_of_effects(spec: ModelSpec, suffix: str = "") -> str:
    return " + ".join(f"{{{effect.name}{suffix}}}" for part in spec.random for effect in part.effects)


def _own_effects(spec: ModelSpec, count: int, base: int) -> str:
    """Write the random effects of mlogit, in which each category has its own: u becomes u2 in category 2."""
    *others, last = (k for k in range(1, count + 1) if k != base)
    choices = "".join(f"{{cond({{k}}=={k}, {_sum_of_effects(spec, str(k))}, " for k in others[: _limits.EFFECTS])
    return choices + _sum_of_effects(spec, str(last)) + ")}" * len(others[: _limits.EFFECTS])


def _for_each_category(part: RandomPart, count: int, base: int) -> RandomPart:
    """Replace each effect of an mlogit by one for each category but the base."""
    categories = [k for k in range(1, count + 1) if k != base]
    return replace(part, effects=tuple(replace(one, name=f"{one.name}{k}") for one in part.effects for k in categories))


def _distribution(spec: ModelSpec, argument: str) -> str:
    """Write the ordered model's distribution function, with `argument` in place of each #."""
    if spec.odist is None:
        return next(text for name, text in _DISTRIBUTIONS.items() if spec.has(name)).replace("#", argument)
    text, start = spec.odist.span.text, spec.odist.span.start
    alone = {child for node in spec.odist.walk() if node.kind == "call" for child in node.children}
    for hole in reversed(holes(spec.odist)):
        filling = argument if hole in alone else f"({argument})"
        text = text[: hole.span.start - start] + filling + text[hole.span.end - start :]
    return " ".join((text if spec.odist.kind == "call" else f"({text})").split("\n"))


def as_user_model(spec: ModelSpec, count: int, base: int) -> ModelSpec:
    """Replace a ready model by the parameters and the expression that it stands for."""
    text = user_text(spec, count, base)
    if text is None:
        return spec
    written = read_model(text)
    place = next(spec.places[name] for name in READY_MODELS if spec.has(name))
    # Errors about these parameters and their variables must point at the user's own text.
    ready_params = {
        parameter.name: replace(parameter, span=place, varlist=parameter.varlist and spec.covariates)
        for parameter in written.params
    }
    further = []
    for stated in spec.params:
        has_only_a_prior = stated.prior and not (
            stated.indices or stated.varlist or stated.flags or stated.numlists or stated.offset
        )
        if has_only_a_prior and (own := ready_params.get(stated.name)) and not own.prior:
            flags = own.flags | {"prior_is_for_slopes"} if own.varlist else own.flags
            ready_params[stated.name] = replace(own, prior=stated.prior, flags=flags)
        else:
            further.append(stated)
    random = tuple(_for_each_category(part, count, base) for part in spec.random) if spec.has("mlogit") else spec.random
    return replace(spec, params=(*ready_params.values(), *further), expr=written.expr, random=random, is_ready=True)


def categories_in(table: Table, spec: ModelSpec) -> Categories:
    """Find the categories that occur in the data. Any other would have no estimate."""
    names = [node.word for node in spec.between or (spec.outcome,) if node]
    categories = _of_columns(table, names, spec) if names else _numbered(table, spec)
    binary = next(filter(spec.has, BINARY_MODELS), None)
    if binary and set(categories.codes) <= {0, 1} and not categories.labels:
        return Categories(2, (0.0, 1.0), None)
    found = f"{table.name}: the outcome has {categories.count:,} different values ({listing(categories.names, 6)})"
    if binary and categories.count != 2:
        raise DataError(f"{found}, but {binary} is for two")
    if not max(2, spec.baseoutcome or 0) <= categories.count <= _limits.CATEGORIES:
        raise DataError(f"{found}, and the model needs {max(2, spec.baseoutcome or 0)} to {_limits.CATEGORIES:,}")
    return categories


def _numbered(table: Table, spec: ModelSpec) -> Categories:
    """Count the categories from the columns of stated probabilities, such as p1, p2 and so on."""
    stem = next((node.word for node in (spec.evidence, spec.prefix) if node), "p")
    count = max(2, next(k for k in itertools.count(1) if not table.has(f"{stem}{k}")) - 1)
    return Categories(count, tuple(map(float, range(1, count + 1))), None)


def _of_columns(table: Table, names: list[str], spec: ModelSpec) -> Categories:
    """Find the categories, and their order, from the cells of outcome() or between()."""
    first, dtype = names[0], table.category_type(names[0])
    texts = list(dict.fromkeys(text for name in names for text in table.distinct(name).texts))
    numbers = {text: cells.as_number(text) for text in texts}
    is_ordered = dtype is not None and dtype.ordered
    if dtype is not None and is_ordered:
        texts = [text for text in map(cells.as_text, dtype.categories) if text is not None and text in numbers]
    codes = [number for text in texts if (number := numbers[text]) is not None]
    codes = list(dict.fromkeys(codes if is_ordered else sorted(codes)))
    lookup = category_lookup(codes, None)
    others = [
        text for text in texts if numbers[text] is None and (is_ordered or not category_reading(text, lookup, False))
    ]
    if not others:
        return _of_numbers(table, first, codes)
    # Beside numbers, a text is a slip, or a range whose ends never occur by themselves.
    if not is_ordered and (codes or not any(map(spec.has, ("mlogit", *BINARY_MODELS)))):
        name = next(name for name in names if others[0] in table.distinct(name).texts)
        rows = table.distinct(name).rows_with(text == others[0] for text in table.distinct(name).texts)
        advice = "numcat(), categories() or labels()" if codes else "labels()"
        raise table.refuse(
            rows, name, f"'{others[0][:60]}' has no place in an order; state the categories with {advice}"
        )
    labels = texts if is_ordered else list(dict.fromkeys(text for name in names for text in levels_of(table, name)))
    return Categories(len(labels), tuple(map(float, range(1, len(labels) + 1))), tuple(labels))


def _of_numbers(table: Table, name: str, codes: list[float]) -> Categories:
    """Make categories of numeric codes, with the column's value labels if each code has one of its own."""
    if len(codes) > _MOST_FRACTIONS and not all(code.is_integer() for code in codes):
        raise DataError(
            f"{table.name}: with {len(codes):,} different values, '{name}' looks like a measurement; "
            "write its model with cdf(), or list the categories in categories()"
        )
    labels = tuple(table.labels_of(name).get(cells.shortest(code), "") for code in codes)
    return Categories(len(codes), tuple(codes), labels if all(labels) and len(set(labels)) == len(labels) else None)

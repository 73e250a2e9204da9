"""Random effects as terms of any predictor: standard normal draws, correlated and scaled by their parameters."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pccdsl import _limits
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.classes import class_numbers, share_node, with_class_parameters
from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import FUNCTIONS, Function
from pccdsl._expand.parameters import RESERVED, Parameter, check_names, declare
from pccdsl._expand.symbols import Input, LatentClasses, Symbols
from pccdsl._syntax.arguments import RandomEffect, RandomPart
from pccdsl._syntax.model import ModelSpec

MOST_FOR_QUADRATURE = 3


def sd_name(effect: RandomEffect) -> str:
    return f"sd_{effect.name}"


def correlation_names(part: RandomPart) -> dict[tuple[int, int], str]:
    """By the later and the earlier effect's place in the part."""
    pairs = () if part.is_independent else itertools.combinations(enumerate(part.effects), 2)
    return {(later, earlier): f"rho_{one.name}_{other.name}" for (earlier, one), (later, other) in pairs}


def allows_quadrature(parts: Sequence[RandomPart]) -> bool:
    return len(parts) == 1 and len(parts[0].effects) <= MOST_FOR_QUADRATURE


def with_mixing_parameters(spec: ModelSpec, parameters: Sequence[Parameter]) -> list[Parameter]:
    """The declared parameters, then the effects' standard deviations and correlations, and the classes' shares."""
    return with_class_parameters(spec, _with_effect_parameters(spec, parameters), Expander(Symbols()).constants())


def _with_effect_parameters(spec: ModelSpec, parameters: Sequence[Parameter]) -> list[Parameter]:
    _check_effects(spec, parameters)
    # One that is declared brings its own init(), fixed() or prior().
    declared, added = {parameter.full_name: parameter for parameter in parameters}, []

    def scalar(name: str, meaning: str) -> Parameter:
        parameter = declared.get(name) or Parameter(name, spec.places["random"])
        if parameter.indices or parameter.varlist:
            raise parameter.span.error(f"{name} is {meaning}: one number, without variables")
        return parameter

    for part in spec.random:
        for effect in part.effects:
            sd = scalar(sd_name(effect), "the effect's standard deviation")
            added.append(replace(sd, lower=max(sd.lower, 0)))
        for name in correlation_names(part).values():
            rho = scalar(name, "the effects' correlation")
            if any(abs(value) >= 1 for value in rho.fixed or ()):
                raise rho.span.error("two effects with a correlation of ±1 are one; write it times a coefficient")
            names = tuple(effect.name for effect in part.effects)
            added.append(replace(rho, lower=max(rho.lower, -1), upper=min(rho.upper, 1), among_effects=names))
    return [*(parameter for parameter in parameters if all(parameter.full_name != new.name for new in added)), *added]


def _check_effects(spec: ModelSpec, parameters: Sequence[Parameter]) -> None:
    if not spec.random:
        for option in filter(spec.has, ("intpoints",) if spec.groupings else ("intpoints", "rowcounts")):
            advice = "; for frequencies of independent rows, write [fw=column]" * (option == "rowcounts")
            raise spec.places[option].error(f"{option}() is for a model with random(){advice}")
        return
    local = (parameter.name for block in spec.responses for parameter in block.params)
    taken = {*RESERVED, *(parameter.name for parameter in parameters), *local, *(node.word for node in spec.let)}
    for count, effect in enumerate((effect for part in spec.random for effect in part.effects), 1):
        if effect.name in taken:
            raise effect.span.error(f"the name '{effect.name}' is already in use")
        if count > _limits.EFFECTS:
            raise effect.span.error(f"the model is over the limit of {_limits.EFFECTS} random effects")
        taken.add(effect.name)
    for part in spec.random:
        if len(part.effects) > _limits.CORRELATED_EFFECTS and not part.is_independent:
            raise part.effects[-1].span.error(
                f"{len(part.effects)} effects are over the limit of {_limits.CORRELATED_EFFECTS} that can be "
                "correlated; end this part with ', independent'"
            )
    if spec.intpoints and spec.intpoints > 1 and not allows_quadrature(spec.random):
        raise spec.places["intpoints"].error(
            f"quadrature is for one grouping with up to {MOST_FOR_QUADRATURE} effects; this model takes Laplace's "
            "approximation, so leave out intpoints()"
        )


def declared_symbols(spec: ModelSpec, **constants: float) -> Symbols:
    """Of all that params(), random() and classes() declare. Their lists may use the `constants`, such as K."""
    constant = Expander(Symbols()).constants(**constants)
    shared = [declare(parameter, Expander(Symbols()).constants()) for parameter in spec.shared_params]
    own = [declare(parameter, constant, spec.owner) for parameter in spec.params]
    parameters = with_mixing_parameters(spec, [*shared, *own])
    for parameter in own if spec.owner else ():
        if any(other.full_name == parameter.name for other in parameters):
            raise parameter.span.error(f"the name '{parameter.name}' is already in use, for a shared parameter")
    check_names(parameters)
    return Symbols(parameters)


def model_expander(
    spec: ModelSpec, symbols: Symbols, visible: Sequence[Parameter], functions: Mapping[str, Function]
) -> Expander:
    """An expander that knows the `visible` parameters, the model's let() names, its random effects and its classes."""
    expander = Expander(symbols, visible, spec.let, functions)
    scalars = {parameter.name: symbols.of_parameter[parameter].get(None) for parameter in visible}
    symbols.random = spec.random
    for part in spec.random:
        draws = [symbols.standard_effect(effect.name) for effect in part.effects]
        rows = _cholesky({pair: scalars[name] for pair, name in correlation_names(part).items()}, len(draws))
        for effect, draw, row in zip(part.effects, draws, rows, strict=True):
            mixed = build.add([build.multiply(pair) for pair in zip(row, draws, strict=False)]) if row else draw
            slope = [symbols.read(Input(effect.slope.word), effect.slope.span)] if effect.slope else []
            symbols.effect_terms[effect.name] = build.multiply([scalars[sd_name(effect)], mixed, *slope])
    expander.named |= symbols.effect_terms
    if spec.classes:
        symbols.classes = symbols.classes or LatentClasses(
            spec.classes, class_numbers(spec.classes, Expander(Symbols()).constants())
        )
        classes = symbols.classes
        symbols.inputs[classes.symbol] = classes.input
        expander.named[spec.classes.name], expander.classes = classes.symbol, classes.numbers
        if classes.share is None:
            symbols.classes = classes._replace(share=expander.expand(share_node(spec.classes)))
    return expander


def _cholesky(correlations: Mapping[tuple[int, int], Expr], size: int) -> list[list[Expr]]:
    """The factor's rows up to the diagonal. One that is just the 1 on the diagonal is left empty."""
    rows: list[list[Expr]] = [[] for _ in range(size)]

    def less_products(start: Expr, one: Sequence[Expr], other: Sequence[Expr]) -> Expr:
        return build.add([start, *(build.negate(build.multiply(pair)) for pair in zip(one, other, strict=False))])

    for later, row in enumerate(rows):
        if (later, 0) in correlations:
            row.append(correlations[later, 0])
            for earlier in range(1, later):
                rest = less_products(correlations[later, earlier], row, rows[earlier])
                row.append(build.divide(rest, rows[earlier][-1]))
            row.append(build.apply(FUNCTIONS["sqrt"], [less_products(build.number(1), row, row)]))
    return rows

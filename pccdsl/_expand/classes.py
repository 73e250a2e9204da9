"""Latent classes in the expansion: their parameters, and the parts of an expression that differ between them.

The class is an input of the formulas, as a random effect is, so one formula serves all classes. What must be decided at
expansion, such as an index, is expanded once for each class, and the results become the branches of a cond().
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pccdsl import _limits
from pccdsl._expand import algebra, build, numlist
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.parameters import RESERVED, Parameter
from pccdsl._expand.substitution import Dependence
from pccdsl._expand.symbols import LatentClasses, Symbols
from pccdsl._syntax.arguments import ClassesSpec
from pccdsl._syntax.model import ModelSpec
from pccdsl._syntax.parser import Node


class DependsOnTheClass(Exception):
    """Raised where a decision differs between the classes. Within each of the `subsets` it is the same."""

    def __init__(self, subsets: Sequence[tuple[int, ...]]) -> None:
        self.subsets = subsets


def class_numbers(classes: ClassesSpec, constant: numlist.Constant) -> tuple[int, ...]:
    numbers, place = tuple(numlist.whole_numbers(classes.numbers, constant)), classes.numbers.span
    if len(numbers) < 2:
        raise place.error(
            f"this lists one class, and a mixture needs two or more. List all their numbers, as in "
            f"classes({classes.name} 1/{max(numbers[0], 2)}); for a model without classes, leave out classes()"
        )
    if numbers[0] < 0 or sorted(set(numbers)) != list(numbers):
        raise place.error("the classes' numbers are 0 or more, and ascending")
    if len(numbers) > (most := _limits.CLASSES if classes.mass else _limits.CLASSES_TOLD_APART):
        advice = "" if classes.mass else "; for more, give their shares by mass()"
        raise place.error(f"the model is over the limit of {most:,} classes{advice}")
    return numbers


def with_class_parameters(
    spec: ModelSpec, parameters: Sequence[Parameter], constant: numlist.Constant
) -> list[Parameter]:
    """Copy a ready model's parameters for each class, and put the shares last."""
    if (classes := spec.classes) is None:
        return list(parameters)
    numbers = class_numbers(classes, constant)
    local = (parameter.name for block in spec.responses for parameter in block.params)
    effects = (effect.name for part in spec.random for effect in part.effects)
    taken = {*RESERVED, "y", *(each.name for each in parameters), *local, *effects, *(node.word for node in spec.let)}
    if classes.name in taken:
        raise classes.span.error(f"the name '{classes.name}' is already in use")
    # A ready model that holds the index, as in trials({N}), already says how the classes differ.
    if spec.is_ready and classes.name not in spec.names_in([spec.expr, spec.cdf, spec.mass]):
        own = [each for each in parameters if each.owner == spec.owner and not spec.is_of_the_mixing(each.name)]
        copies = [replace(each, copy_for=(classes.name, number)) for number in numbers for each in own]
        parameters = [*copies, *(each for each in parameters if each not in own)]
    if classes.mass:
        return list(parameters)
    shares = next((each for each in parameters if each.full_name == classes.share_name), None)
    shares = shares or Parameter(classes.share_name, classes.span, numbers, lower=0.0, simplex=True)
    base = () if shares.link is None or shares.link.base is None else (shares.link.base,)
    if not (shares.simplex or base) or (*base, *(shares.indices or ())) != numbers:
        raise shares.span.error(
            f"{shares.name} is the classes' shares, so declare it as {shares.name} {classes.numbers.span.text}:, "
            "simplex, with any covariates after the colon"
        )
    return [*(each for each in parameters if each is not shares), shares]


def share_node(classes: ClassesSpec) -> Node:
    """Give the expression of a class's share: the user's mass(), or else {share_c[{c}]}."""
    index = Node("reference", classes.span, (classes.name,))
    return classes.mass or Node("element", classes.span, (classes.share_name,), (index,))


def in_class(expression: Expr, classes: LatentClasses, number: int) -> Expr:
    """Put a class's number into an expression, and compute whatever is then a constant."""
    holds = Dependence(classes.symbol)

    def rebuilt(part: Expr) -> Expr:
        if part.is_Symbol or not holds(part):
            return build.number(number) if holds(part) else part
        operands = list(map(rebuilt, part.args))
        if algebra.name_of(part) == "cond" and operands[0].is_Number:
            return operands[1 if operands[0] != 0 else 2]
        if part.is_Function:
            return build.apply(entry_of(part), operands)
        return build.power(*operands) if part.is_Pow else (build.add if part.is_Add else build.multiply)(operands)

    return rebuilt(expression)


def chosen_by_class(symbols: Symbols, branches: Mapping[tuple[int, ...], Expr], node: Node) -> Expr:
    """Build the expression that is each of the `branches` in its classes."""
    assert symbols.classes is not None
    if len(branches) > _limits.CLASSES_TOLD_APART:
        raise node.span.error(f"this differs between more than the limit of {_limits.CLASSES_TOLD_APART} classes")
    symbols.by_class.append({number: branch for numbers, branch in branches.items() for number in numbers})
    # The branch of most classes comes last, since it needs no test.
    *others, (_, chosen) = sorted(branches.items(), key=lambda branch: len(branch[0]))
    for numbers, branch in reversed(others):
        tests = [algebra.call("==", symbols.classes.symbol, number) for number in numbers]
        chosen = algebra.call("cond", tests[0] if len(tests) == 1 else build.add(tests), branch, chosen)
    return chosen


def check_classes(spec: ModelSpec, symbols: Symbols) -> None:
    """Refuse classes that the expanded model cannot tell apart, and those that it has no units for."""
    if (classes := symbols.classes) is None:
        return
    name, place = classes.spec.name, classes.spec.span
    if not symbols.depends_on_the_class:
        raise place.error(
            f"no formula uses the index, so the classes do not differ. Write {{{name}}} where they do, as in "
            f"{{p[{{{name}}}]}} with params(p {classes.spec.numbers.span.text}:)"
        )
    if symbols.symbols_in(classes.share) & symbols.standard_effects or "y" in spec.names_in([classes.spec.mass]):
        raise share_node(classes.spec).span.error("the classes' shares cannot hold a random effect, or the outcome")
    if classes.spec.columns:
        return
    if spec.random:
        raise place.error(
            "each row has a class of its own, so the groups of random() are not nested in the classes' groups. Give "
            f"the classes those groups, as in classes({name} {classes.spec.numbers.span.text}: "
            f"{spec.random[0].grouping})"
        )
    places = {word: place for _, block in spec.blocks for word, place in block.places.items()} | spec.places
    if option := places.get("counts") or places.get("once"):
        raise option.error(
            f"with this a row is not one person, so say which rows share a class, as in classes({name} "
            f"{classes.spec.numbers.span.text}: id)"
        )

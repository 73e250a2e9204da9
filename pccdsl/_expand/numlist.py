"""Stata's lists of numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from decimal import Decimal

from pccdsl import _limits
from pccdsl._errors import caution
from pccdsl._syntax.parser import Node

Constant = Callable[[Node], float]


def numbers(numlist: Node, constant: Constant) -> list[float]:
    return [group[0] for group in groups(numlist, constant, merges=False)]


def whole_numbers(numlist: Node, constant: Constant) -> list[int]:
    values = numbers(numlist, constant)
    if any(value != int(value) for value in values):
        raise numlist.span.error("only whole numbers can stand in this list")
    return [int(value) for value in values]


def groups(numlist: Node, constant: Constant, merges: bool = True) -> list[tuple[float, ...]]:
    """The list's entries. With `merges`, several numbers in parentheses are one entry."""

    def single(node: Node | None, after: Node) -> float:
        if node is None or node.kind not in ("number", "construct"):
            raise after.span.error(f"a number must follow '{after.span.text}'")
        value = float(node.word) if node.kind == "number" else constant(node)
        if not math.isfinite(value):
            raise node.span.error("a list holds finite numbers only")
        return value

    _warn_of_dashes(numlist)
    listed: list[tuple[float, ...]] = []
    items = iter(numlist.children)
    for item in items:
        inside = numbers(item.children[0], constant) if item.children and item.kind.startswith("list_") else []
        if item.kind in ("number", "construct"):
            listed.append((single(item, item),))
        elif len(inside) > 1:
            if not merges or item.kind == "list_step":
                raise item.span.error("a step is one number, as in 1(2)9")
            listed.append(tuple(inside))
        else:
            needed = 2 if item.words in (("to",), (":",)) else 1
            if len(listed) < needed or any(len(group) > 1 for group in listed[-needed:]):
                raise item.span.error(
                    f"{'two numbers' if needed == 2 else 'a number'} must come before '{item.span.text}'"
                )
            first, last = _decimal(listed[-1][0]), _decimal(single(next(items, None), item))
            step = _decimal(inside[0]) if inside else first - _decimal(listed[-2][0]) if needed == 2 else None
            listed.extend((value,) for value in _continuation(first, step, last, item))
        if len(listed) > _limits.NUMLIST_LENGTH:
            raise item.span.error(f"this list is over the limit of {_limits.NUMLIST_LENGTH:,} numbers")
    if not listed:
        raise numlist.span.error("this list holds no number")
    return listed


def _warn_of_dashes(numlist: Node) -> None:
    for before, after in itertools.pairwise(numlist.children):
        touch = before.span.end == after.span.start and before.kind in ("number", "construct")
        if touch and after.kind == "number" and after.word.startswith("-"):
            first, second = before.span.text, after.word
            advice = f"for a range, write {first}/{second[1:]}" if before.kind == "number" else "subtract within braces"
            caution(str(before.span.error(f"this is read as two numbers, {first} and {second}; {advice}")))


def _decimal(value: float) -> Decimal:
    # Decimal steps, so that 0(0.1)0.3 ends on 0.3 exactly.
    return Decimal(repr(value))


def _continuation(first: Decimal, step: Decimal | None, last: Decimal, place: Node) -> list[float]:
    step = step if step is not None else Decimal(1 if last >= first else -1)
    if step == 0 or (last - first) * step < 0:
        raise place.span.error(f"steps of {float(step):g} never lead from {float(first):g} to {float(last):g}")
    count = int((last - first) / step)
    if count >= _limits.NUMLIST_LENGTH:
        raise place.span.error(f"this list is over the limit of {_limits.NUMLIST_LENGTH:,} numbers")
    return [float(first + position * step) for position in range(1, count + 1)]

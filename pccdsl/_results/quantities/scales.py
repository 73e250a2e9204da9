"""The scales on which intervals are symmetric, such as the logit for a probability, and those that the user states."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._expand.expander import Expander
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas.formula import formulas_of
from pccdsl._lower import kernel
from pccdsl._results.fitted import Fitted
from pccdsl._syntax.parser import Node, holes

Map = Callable[[Floats], tuple[Floats, Floats]]
"""An elementwise function that returns its values and its derivatives."""


class Scale(NamedTuple):
    """The map to a scale on which estimates are taken as normal, and the way back."""

    forth: Map
    back: Callable[[Floats], Floats]

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Carry values ± margins to this scale by the delta method, and return the limits back there as 2 × values."""
        with np.errstate(all="ignore"):
            there, slopes = self.forth(values)
            ends = [np.where(margins == 0, values, self.back(there + side * margins * slopes)) for side in (-1, 1)]
        return np.array([np.minimum(*ends), np.maximum(*ends)])


def within(lower: Floats | float, upper: Floats | float) -> Scale:
    """Make the scale that keeps an interval within limits: the logit between two, and the logarithm beyond one.

    Between −1 and 1 that is twice Fisher's z. Without limits it is the plain scale.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)

    def forth(values: Floats) -> tuple[Floats, Floats]:
        # A value that has been rounded onto a limit is taken to lie just inside it.
        below, above = (np.where(gap == 0, 1e-300, gap) for gap in (values - lower, upper - values))
        there = np.where(has_lower, np.log(below), 0) - np.where(has_upper, np.log(above), 0)
        return np.where(has_lower | has_upper, there, values), np.where(has_lower | has_upper, 1 / below + 1 / above, 1)

    def back(there: Floats) -> Floats:
        between = lower + (upper - lower) * np.exp(-np.logaddexp(0, -there))
        conditions = [has_lower & has_upper, has_lower, has_upper]
        return np.select(conditions, [between, lower + np.exp(there), upper - np.exp(-there)], there)

    return Scale(forth, back)


PLAIN, LOGARITHM, LOGIT = within(-np.inf, np.inf), within(0.0, np.inf), within(0.0, 1.0)


def stated_scale(nodes: tuple[Node, Node], fitted: Fitted, values: Floats) -> Scale:
    """Compile the two functions of normaltrans, and check at these values that the second undoes the first."""
    forth, back = (map_of(node, fitted) for node in nodes)
    there = forth(values)[0]
    if not np.allclose(back(there)[0][np.isfinite(there)], values[np.isfinite(there)], rtol=1e-6, atol=1e-9):
        raise nodes[1].span.error("this is not the inverse of the function before the |")
    return Scale(forth, lambda scaled: back(scaled)[0])


def map_of(node: Node, fitted: Fitted) -> Map:
    """Compile an expression in # to a `Map`."""
    if not holes(node):
        raise node.span.error("# must stand for the estimate here, as in 100*#")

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

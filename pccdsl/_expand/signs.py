"""Which expressions cannot be negative, whatever the coefficients and the data."""

from __future__ import annotations

from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.symbols import Symbols


class Signs:
    """False means only that it is not known."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._known: dict[Expr, bool] = {}

    def is_positive(self, part: Expr) -> bool:
        if part not in self._known:
            self._known[part] = self._is_positive(part)
        return self._known[part]

    def _is_positive(self, part: Expr) -> bool:
        if part.is_Number:
            return float(part) > 0
        if part.is_Symbol:
            return self._limits(part)[0] >= 0
        if part.is_Function:
            return entry_of(part).name == "exp" or entry_of(part).log_tail is not None
        if part.is_Pow:
            return self.is_positive(part.args[0])
        if all(map(self.is_positive, part.args)):
            return True
        taken = _negated(part.args[1]) if part.is_Add and len(part.args) == 2 and part.args[0] == 1 else None
        return taken is not None and self._is_a_share(taken)

    def _limits(self, symbol: Expr) -> tuple[float, float]:
        if symbol not in self._symbols.equations:
            return -float("inf"), float("inf")
        parameter = self._symbols.parameters[self._symbols.equations[symbol][0]]
        return parameter.lower, 1.0 if parameter.simplex else parameter.upper

    def _is_a_share(self, part: Expr) -> bool:
        """Whether it lies between 0 and 1."""
        if part.is_Symbol:
            return self.is_positive(part) and self._limits(part)[1] <= 1
        if part.is_Function and entry_of(part).name == "exp":
            exponent = _negated(part.args[0])
            return exponent is not None and self.is_positive(exponent)
        if part.is_Function:
            return entry_of(part).log_tail is not None
        if part.is_Mul and len(part.args) == 2 and part.args[1].is_Pow and part.args[1].args[1] == -1:
            above, below = part.args[0], part.args[1].args[0]
            return bool(below.is_Add) and above in below.args and all(map(self.is_positive, below.args))
        return bool(part.is_Mul) and all(map(self._is_a_share, part.args))


def _negated(part: Expr) -> Expr | None:
    """Of a product that starts with a negative number."""
    if not (part.is_Mul and part.args[0].is_Number and float(part.args[0]) < 0):
        return None
    size = -float(part.args[0])
    return build.multiply([*([] if size == 1 else [build.number(size)]), *part.args[1:]])

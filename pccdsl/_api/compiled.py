"""A parsed model with its family, and the way from it to a problem on given data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pccdsl import _limits
from pccdsl._data import varlist
from pccdsl._data.design import Design, plan_design
from pccdsl._data.files import read_table
from pccdsl._errors import ModelError, muted
from pccdsl._expand.classes import check_classes
from pccdsl._expand.computed import expand_calls
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.functions import FUNCTIONS, REPLACEABLE, user_function
from pccdsl._expand.operators import CONSTRUCTS
from pccdsl._expand.parameters import check_penalised
from pccdsl._families.table import family_of
from pccdsl._parallel.workers import UserFunctions
from pccdsl._syntax.model import read_model
from pccdsl._syntax.source import Span

if TYPE_CHECKING:
    from pccdsl._likelihood.model import LikelihoodModel
    from pccdsl._likelihood.problem import Problem


class Compiled:
    def __init__(self, text: str, name: str, user_functions: Mapping[str, Callable[..., Any]]) -> None:
        for function, implementation in user_functions.items():
            if not (isinstance(function, str) and function.isidentifier() and callable(implementation)):
                raise ModelError(f"functions= maps names to callables, and {function!r} does not fit")
            if function in FUNCTIONS.keys() - REPLACEABLE or function in CONSTRUCTS:
                raise ModelError(f"the language has its own {function}(); give your function another name")
        self.user_functions = UserFunctions(user_functions)
        self.functions = FUNCTIONS | {
            function: user_function(function, implementation) for function, implementation in user_functions.items()
        }
        self.spec = read_model(text, name)
        self.family = family_of(self.spec, self.functions)
        if self.spec.classes:
            check_classes(self.spec, self.family.expansion().symbols)
        if self.spec.has("penalised"):
            check_penalised(self.family.expansion().symbols.parameters, self.spec.places["penalised"])
        self.as_given = self
        """The model whose functions are the user's own, and so are read anew at each fit."""

    def frozen(self) -> Compiled:
        """Return the model with the user's functions as they are now. One fit keeps those."""
        if not self.user_functions:
            return self
        from pccdsl._lower.user_functions import Frozen

        pairs = self.user_functions.items()
        functions = {name: own if isinstance(own, Frozen) else Frozen(name, own) for name, own in pairs}
        with muted():
            frozen = Compiled(self.spec.source.original, self.spec.source.name, functions)
        frozen.as_given = self
        return frozen

    def __reduce__(self) -> tuple[Any, ...]:
        # By its text: SymPy would simplify the expressions as it unpickles them.
        return Compiled, (self.spec.source.original, self.spec.source.name, self.user_functions)

    def expansion_for(self, data: Any) -> Expansion:
        if data is None:
            return self.family.expansion_without_data(must_be_complete=False)
        return self.problem(data).model.expansion

    def settled_for(self, data: Any) -> LikelihoodModel:
        """Settle the model's regressors. Without data, the text must say all that they would decide."""
        if data is not None:
            return self.problem(data).model
        return self.with_plain_covariates(self.family.expansion_without_data(must_be_complete=True))

    def with_plain_covariates(self, expansion: Expansion) -> LikelihoodModel:
        """Take each covariate as a column of numbers, and refuse a varlist whose terms only data could settle."""
        for parameter in expansion.symbols.parameters:
            if parameter.varlist is not None and varlist.needs_data(parameter.varlist):
                raise parameter.varlist.span.error("the data decide these coefficients; give data= or --data")
        calls = varlist.calls_in([parameter.varlist for parameter in expansion.symbols.parameters], None)
        design = plan_design(expansion.symbols.parameters, None, expand_calls(calls, self.functions, _refuse_to_choose))
        return self.family.parts.model(expansion, design)

    def problem(self, data: Any, also_needed: Iterable[str] = (), settled: LikelihoodModel | None = None) -> Problem:
        from pccdsl._families.preparation import prepare

        return prepare(self.family, read_table(data), also_needed, settled)

    def restored(self, settled: Mapping[str, Any], design: Design) -> LikelihoodModel:
        """Rebuild the model of a saved fit. A ValueError means that `settled` does not belong to this text."""
        if (subdivisions := settled.get("subdivisions", 0)) not in _limits.SUBDIVISIONS:
            raise ValueError("the subdivisions of its integrals are not valid")
        return self.family.parts.model(self.family.restored(settled).subdivided(int(subdivisions)), design)


def _refuse_to_choose(call: Span, *_: Any) -> list[float]:
    raise call.error("the data decide these knots; give data= or --data")

"""The coefficient vector: its names, and which stretch of it belongs to which parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pccdsl._arrays import Indices
from pccdsl._data.design import CONSTANT, Design, Regressor
from pccdsl._errors import listing, suggestion
from pccdsl._expand.build import Expr
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.formulas.formula import formulas_of
from pccdsl._likelihood.formulas.jax_form import JaxParameter


@dataclass(frozen=True, eq=False)
class Block:
    """The coefficients of one parameter. They start at `offset` in the vector, and run equation by equation."""

    parameter: Parameter
    regressors: tuple[Regressor, ...]
    offset: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.parameter.equations), len(self.regressors)

    @cached_property
    def positions(self) -> Indices:
        """The places of the coefficients in the whole vector, as equations × regressors."""
        return self.offset + np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def is_constant(self) -> bool:
        return self.regressors == (Regressor(()),)

    def of(self, coefficients: Any) -> Any:
        """Take this block out of the whole vector, as equations × regressors."""
        return coefficients[self.offset : self.offset + self.positions.size].reshape(self.shape)


class Coefficients:
    """The layout of a model's coefficient vector: a block for each parameter, and a name for each coefficient."""

    def __init__(self, parameters: Sequence[Parameter], design: Design) -> None:
        self.design = design
        self.blocks: list[Block] = []
        self.names: list[str] = []
        for parameter, regressors in zip(parameters, design.regressors, strict=True):
            self.blocks.append(Block(parameter, regressors, len(self.names)))
            self.names += parameter.labels or [
                f"{equation}:{regressor.name}" for equation in parameter.equations for regressor in regressors
            ]

    def __len__(self) -> int:
        return len(self.names)

    def blocks_in(self, expressions: Sequence[Expr], symbols: Symbols) -> list[Block]:
        """List the blocks of the parameters that these expressions hold."""
        held = {
            symbols.equations[part][0]
            for part in distinct_parts(expressions)
            if part.is_Symbol and part in symbols.equations
        }
        return [self.blocks[number] for number in sorted(held)]

    def inputs_of(self, expressions: Sequence[Expr], symbols: Symbols) -> list[Input]:
        """List the inputs on which these expressions depend, directly or through their parameters."""
        direct = [
            symbols.inputs[part] for part in distinct_parts(expressions) if part.is_Symbol and part in symbols.inputs
        ]
        regressors = [regressor for block in self.blocks_in(expressions, symbols) for regressor in block.regressors]
        return list(dict.fromkeys([*direct, *self.design.inputs_of(regressors)]))

    @cached_property
    def for_jax(self) -> list[JaxParameter]:
        """The same layout as plain lists and tuples, which the JAX form takes."""
        computed = self.design.computed
        formulas = {
            name: formulas_of([expression], computed.symbols, scaled=False)[0].for_jax
            for name, expression in computed.expressions.items()
        }

        def factor(column: str, level: str | None) -> tuple[Any, int | None]:
            if level is None:
                return formulas.get(column, Input(column)), None
            return Input(column, "level"), self.design.levels[column].index(level)

        return [
            (block.offset, block.shape[0], [[factor(*pair) for pair in term.factors] for term in block.regressors])
            for block in self.blocks
        ]

    def position(self, name: str) -> int:
        """Find a coefficient by `eq:var`, or by `var` or `eq` alone if that is unique. Otherwise raise a ValueError."""
        name = name.strip().replace("`", "").removeprefix("/")
        # The ways of writing a name are tried in turn, from the most exact.
        ways: list[Callable[[str], bool]] = [
            lambda full: full == name,
            lambda full: full.partition(":")[2] == name,
            lambda full: full.partition(":")[::2] == (name, CONSTANT),
            lambda full: full.casefold() == name.casefold(),
            lambda full: "".join(full.split()) == "".join(name.split()),
        ]
        for matches in ways:
            fitting = [position for position, full in enumerate(self.names) if matches(full)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting:
                raise ValueError(
                    f"'{name}' could be {listing(self.names[position] for position in fitting)}; write it in full"
                )
        raise ValueError(
            f"there is no coefficient '{name}'{suggestion(name, self.names) or '; there are ' + listing(self.names)}"
        )

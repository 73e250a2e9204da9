"""The covariates of some rows, in the form that the kernels need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pccdsl._arrays import Floats, Indices
from pccdsl._data.design import Design, DesignMatrix
from pccdsl._expand.inputs import Input
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._likelihood.observations.computed import with_computed


@dataclass(frozen=True, eq=False)
class Rows:
    """The inputs and design matrices of `count` rows.

    `designs` has each parameter's regressors × rows, or None for a parameter that is only a constant.
    """

    count: int
    inputs: Mapping[Input, Floats]
    designs: Sequence[DesignMatrix | None]
    will_change: bool = False
    """Whether an integrator sets an input in place between evaluations. If so, nothing may be inferred from it."""

    @staticmethod
    def of(design: Design, inputs: Mapping[Input, Floats], count: int) -> Rows:
        values = with_computed(design.computed, inputs, count)
        return Rows(count, inputs, [design.matrix(number, values, count) for number in range(len(design.regressors))])

    def take(self, rows: slice | Indices) -> Rows:
        count = len(range(self.count)[rows]) if isinstance(rows, slice) else len(rows)
        inputs = {key: values[rows] for key, values in self.inputs.items()}
        return Rows(
            count, inputs, [None if design is None else design[:, rows] for design in self.designs], self.will_change
        )

    def with_inputs(self, more: Mapping[Input, Floats]) -> Rows:
        return replace(self, inputs={**self.inputs, **more})

    def predictors(self, blocks: Sequence[Block], coefficients: Floats) -> list[Floats]:
        """Compute each parameter's linear predictors, as equations × rows, or only equations if it has no variables."""
        pairs = zip(blocks, self.designs, strict=True)
        return [
            block.of(coefficients)[:, 0] if design is None else block.of(coefficients) @ design
            for block, design in pairs
        ]

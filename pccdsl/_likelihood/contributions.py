"""One term of the rows' log-likelihood that reads only some of their inputs, such as one of several responses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.observations.rows import Rows


@dataclass(frozen=True, eq=False)
class Dependence:
    """The `inputs` that a term reads, and the `positions` of the coefficients that it holds."""

    inputs: Sequence[Input]
    positions: Indices

    @staticmethod
    def of(expressions: Sequence[Expr], symbols: Symbols, coefficients: Coefficients) -> Dependence:
        inputs = [key for key in coefficients.inputs_of(expressions, symbols) if key.reading != "response"]
        positions = [place for block in coefficients.blocks_in(expressions, symbols) for place in block.positions.flat]
        return Dependence(inputs, np.array(positions, np.intp))


class Contribution:
    """The term in the `chosen` rows, computed once for all that agree in its inputs and in `keys`.

    An item without covariates thus has a few cells, however many people have answered it. `build` makes the term's
    likelihood from some rows and their numbers among all the `rows`. `places` has each row's place in that likelihood,
    which for a row without the term is one beyond the last.
    """

    def __init__(
        self,
        rows: Rows,
        chosen: Indices,
        keys: Sequence[Any],
        dependence: Dependence,
        build: Callable[[Rows, Indices], RowLikelihood],
    ) -> None:
        self._rows, self._positions = rows, dependence.positions
        self._changing = [key for key in dependence.inputs if key.reading == "effect" and rows.will_change]
        columns = [column[chosen] for column in (*keys, *(rows.inputs[key] for key in dependence.inputs))]
        merged = None if self._changing else distinct_rows(columns or [0 * chosen], len(chosen))
        self._firsts = chosen if merged is None else chosen[merged[0]]
        self.places = np.full(rows.count, len(self._firsts))
        self.places[chosen] = np.arange(len(chosen)) if merged is None else merged[1]
        self._likelihood = build(replace(rows.take(self._firsts), will_change=bool(self._changing)), self._firsts)

    @property
    def likelihood(self) -> RowLikelihood:
        """The term's likelihood, at the effects that an integrator has last set in the rows."""
        for key in self._changing:
            self._likelihood.rows.inputs[key][:] = self._rows.inputs[key][self._firsts]
        return self._likelihood

    def weights_from(self, weights: Floats) -> Floats:
        """Sum the weights of all the rows into those of the term's own."""
        return np.asarray(np.bincount(self.places, weights, len(self._firsts) + 1)[:-1], float)

    def spread(self, values: Floats) -> Floats:
        """Give each row its value from the last axis, and 0 if it lacks the term."""
        padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return padded.take(self.places, axis=-1)

    def add_scores(self, total: Floats, scores: Floats) -> None:
        """Add the term's `scores` to the coefficients × rows of all terms."""
        for position, by_row in zip(self._positions, self.spread(scores[self._positions]), strict=True):
            total[position] += by_row

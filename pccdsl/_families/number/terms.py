"""A chunk's rows as a signed sum of parts, such as the outcome's probability less that of the truncation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.assembly import Totals
from pccdsl._likelihood.engine import Terms


class Part(NamedTuple):
    rows: slice | Indices
    sign: float
    terms: Terms


class SignedSum:
    """A row that is in no part has the log-likelihood 0."""

    def __init__(self, parts: Sequence[Part], rows: int, coefficients: int) -> None:
        self.parts, self.shape, self.values = parts, (coefficients, rows), np.zeros(rows)
        for part in parts:
            self.values[part.rows] += part.sign * part.terms.values

    def scores(self) -> Floats:
        scores = np.zeros(self.shape)
        for part in self.parts:
            scores[:, part.rows] += part.sign * part.terms.scores()
        return scores

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        for part in self.parts:
            part.terms.add_derivatives(totals, weights[part.rows], sign * part.sign)


class Complement:
    """ln(1 − P), from the terms of ln P."""

    def __init__(self, of: Terms) -> None:
        self.of, self.values = of, log_complement(of.values)
        self.odds = np.exp(of.values - self.values)

    def scores(self) -> Floats:
        return -self.odds * self.of.scores()

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        self.of.add_derivatives(totals, weights * self.odds, -sign)
        scores = self.of.scores() * np.sqrt(weights * self.odds * (1 + self.odds))
        totals.half_hessian -= (0.5 * sign) * (scores @ scores.T)


def log_complement(logs: Floats) -> Floats:
    return np.where(logs > -0.7, np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))

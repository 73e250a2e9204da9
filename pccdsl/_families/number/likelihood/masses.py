"""The probabilities of runs of counts, and the fast form of a likelihood with mass()."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._expand.inputs import OUTCOME
from pccdsl._families.number.likelihood.continuous import Complement, SignedPart, SignedSum, log_complement
from pccdsl._families.number.likelihood.rules import SUMMED_DIRECTLY, least_tail_by_complement, rounding_of_masses
from pccdsl._families.number.likelihood.sums import Nodes, Summation, term_by_term
from pccdsl._families.number.outcomes import Observations
from pccdsl._likelihood.formulas.cells import CellsAt
from pccdsl._likelihood.formulas.formula_set import FormulaSet, LogSum
from pccdsl._likelihood.observations.rows import Rows

_CELLS_OF_A_LONG_RUN = 500
"""In sizing chunks, no run counts for more masses than this, since a long one is summed at 20 nodes to a panel.

It allows for 25 panels, whose lengths grow along the run. A higher number makes chunks smaller, and saves memory.
"""


class Masses:
    """The probability mass in some rows at fixed coefficients, and its sums. The counts start at `lowest`.

    An argument `order` is 0 for values alone, 1 for scores too, and 2 for second derivatives too. The first formula
    of `expressions` is the mass. `row` gives each sum's position in `rows`, and `first` and `last` its inclusive ends.
    A node's `owner` is the number of its sum, and so indexes `row`.
    """

    def __init__(self, expressions: FormulaSet, rows: Rows, coefficients: Floats, lowest: float) -> None:
        self.expressions, self.rows, self.coefficients, self.lowest = expressions, rows, coefficients, lowest
        self.predictors = rows.predictors(expressions.coefficients.blocks, coefficients)

    def logs(self, row: Indices, counts: Floats) -> Floats:
        cells = CellsAt(self.expressions.formulas[0], self.rows, row, {OUTCOME: counts})
        return cells.jets(self.predictors, 0).value

    def summation(self, row: Indices, first: Floats, last: Floats, expected: Floats | None = None) -> Summation:
        """Sum the masses of each run. One without end goes on at least until its total reaches `expected`."""
        return Summation(lambda owner, counts: self.logs(row[owner], counts), first, last, expected)

    def terms(self, row: Indices, nodes: Nodes, order: int) -> LogSum:
        """Evaluate the sums over `nodes`, one for each row, with their derivatives. Each sum must have a node."""
        rows = self.rows.take(row)
        cells = CellsAt(self.expressions.formulas[0], rows, nodes.owner, {OUTCOME: nodes.counts}, nodes.log_weights)
        chunk = self.expressions.chunk(slice(len(row)), rows, [cells])
        return chunk.with_scores_only(self.coefficients) if order == 1 else chunk.at(self.coefficients, bool(order))

    def far_tails(self, row: Indices, first: Floats, log_below: Floats) -> tuple[Flags, Summation]:
        """Sum the tails from `first` on, and flag those that agree with the complement. A very heavy tail does not.

        `log_below` is ln P(Y < first).
        """
        slack, complement = rounding_of_masses(first, np.finfo(float).eps), -np.expm1(log_below)
        tails = self.summation(row, first, np.full(len(row), np.inf), complement - slack)
        has_terms = np.bincount(tails.nodes.owner, minlength=len(row)) > 0
        return has_terms & (np.abs(np.exp(tails.logs) - complement) <= slack), tails

    def parts(self, row: Indices, first: Floats, last: Floats, sign: float, order: int) -> list[SignedPart]:
        """Build the parts of a `SignedSum` that give ln P(first ≤ Y ≤ last) in each row, times `sign`."""
        is_closed, is_tail = np.isfinite(last), np.isinf(last) & (first > self.lowest)
        parts = self._tails(row[is_tail], first[is_tail], sign, order) if is_tail.any() else []
        if is_closed.any():
            nodes = self._nodes(row[is_closed], first[is_closed], last[is_closed])
            parts.append(SignedPart(row[is_closed], sign, self.terms(row[is_closed], nodes, order)))
        return parts

    def _nodes(self, row: Indices, first: Floats, last: Floats) -> Nodes:
        is_short = (last - first).max() < SUMMED_DIRECTLY
        return term_by_term(first, last) if is_short else self.summation(row, first, last).nodes

    def _tails(self, row: Indices, first: Floats, sign: float, order: int) -> list[SignedPart]:
        """Build the parts for ln P(Y ≥ first): the complement of the lower counts, or for a small tail its own sum."""
        nodes = self._nodes(row, np.full(len(row), self.lowest), first - 1)
        below = self.terms(row, nodes, order)
        parts = []
        by_complement = below.values != -np.inf
        if len(far := np.flatnonzero(-np.expm1(below.values) < least_tail_by_complement(first))):
            agrees, tails = self.far_tails(row[far], first[far], below.values[far])
            by_complement[far[agrees]] = False
            if agrees.any():
                summed = row[far[agrees]]
                parts.append(SignedPart(summed, sign, self.terms(summed, tails.nodes.of_owners(agrees), order)))
        if by_complement.any():
            if not by_complement.all():
                below = self.terms(row[by_complement], nodes.of_owners(by_complement), order)
            parts.append(SignedPart(row[by_complement], sign, Complement(below)))
        return parts

    def log_tails(self, row: Indices, counts: Floats) -> tuple[Floats, Floats]:
        """Compute ln P(Y ≤ count) and ln P(Y > count)."""
        up_to = self.summation(row, np.full(len(row), self.lowest), counts).logs
        above = log_complement(up_to)
        # This tail starts at count + 1, which is what `_tails` would pass. The threshold only chooses between two ways
        # to the same number, and changes little from one count to the next.
        if len(far := np.flatnonzero(-np.expm1(up_to) < least_tail_by_complement(counts))):
            agrees, tails = self.far_tails(row[far], counts[far] + 1, up_to[far])
            above[far[agrees]] = tails.logs[agrees]
        return up_to, above


def cells_per_row(observations: Observations, lowest: float) -> float:
    """Estimate how many masses a row's likelihood needs, on average."""
    total = 0.0
    for first, last in ((observations.lower, observations.upper), (observations.floor, observations.ceiling)):
        first = np.maximum(first, lowest)
        total += np.minimum(np.where(np.isinf(last), first - lowest, last - first + 1), _CELLS_OF_A_LONG_RUN).mean()
    return max(1.0, float(total))


@dataclass(frozen=True, eq=False)
class CountChunk:
    """A chunk of rows with counts. Its cells are made at each evaluation, since they depend on the coefficients."""

    span: slice
    rows: Rows
    observations: Observations
    expressions: FormulaSet
    lowest: float

    def at(self, coefficients: Floats, with_derivatives: bool) -> SignedSum:
        seen, parts = self.observations, []
        if len(exact := np.flatnonzero(seen.is_exact)):
            cells = CellsAt(self.expressions.formulas[0], self.rows, exact, {OUTCOME: seen.lower[exact]})
            chunk = self.expressions.chunk(self.span, self.rows, [cells])
            parts.append(SignedPart(slice(None), 1.0, chunk.at(coefficients, with_derivatives)))
        events = ((~seen.is_exact, seen.lower, seen.upper, 1.0), (seen.is_truncated, seen.floor, seen.ceiling, -1.0))
        for is_needed, first, last, sign in events:
            if len(row := np.flatnonzero(is_needed)):
                masses = Masses(self.expressions, self.rows, coefficients, self.lowest)
                parts += masses.parts(row, np.maximum(first[row], self.lowest), last[row], sign, 2 * with_derivatives)
        return SignedSum(parts, self.rows.count, len(coefficients))

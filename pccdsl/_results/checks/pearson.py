"""Pearson's statistic over groups of rows × classes of the outcome, with a simulated p-value.

The directions in which the coefficients move the expected counts are projected out of the statistic.
`classes_of_values` chooses round classes for an outcome that is a number.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.predictive import Classes, Predictive

OWN_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
"""The quantiles at which a number's own classes are cut. The narrow end classes show tails too light or too heavy."""
_ROWS_SIMULATED = 3000
"""The reference distribution is simulated on a sample of at most so many rows, since each replicate draws them all."""
_MOST_VARIANCE_FROM_THE_DRAW = 0.25
"""A direction is projected out if the draw of the coefficients adds more than this to its standardised variance."""
_CLASSES = 10
"""The table cuts a number with many values near its deciles."""
_MOST_SINGLE_VALUES = 15
"""Up to so many values get a class each, which still makes a table that is easily read."""
_MOST_GROUPS, _MOST_CUTS_IN_ALL_GROUPS = 10, 32
"""Limits on a response's groups of rows. More cells show finer misfit, but cost power against a broad one."""
_PEOPLE_IN_A_CELL = 12
"""Rows are divided into groups only as far as leaves so many in the average cell."""
_SCORES_AT_ONCE = 1_000_000
"""How many normal scores are simulated at a time, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class PearsonTable:
    """The cells of the test: for each response, its classes crossed with groups of rows."""

    predictive: Predictive
    rows: Rows
    outcome: Outcome
    coefficients: Floats
    members: Sequence[Floats]
    """For each response, the indicators of the rows' groups, as rows × groups."""

    @staticmethod
    def of(predictive: Predictive, rows: Rows, outcome: Outcome, coefficients: Floats) -> PearsonTable:
        """Group the rows by how high an outcome the model expects of them."""
        members = []
        for classes in predictive.classes(rows, outcome):
            cuts = classes.cuts(coefficients)
            size = cuts.shape[1] if predictive.responses[classes.response] else len(OWN_LEVELS)
            most = min(_MOST_CUTS_IN_ALL_GROUPS // size, rows.count // (_PEOPLE_IN_A_CELL * (size + 1)))
            groups = int(np.clip(most, 1, _MOST_GROUPS))
            height = np.round(cuts.sum(axis=1), 12)
            distinct = np.unique(height)
            edges = distinct[:-1] if len(distinct) <= groups else np.quantile(height, np.arange(1, groups) / groups)
            group = np.unique(np.searchsorted(edges, height), return_inverse=True)[1]
            members.append(np.eye(group.max() + 1)[group])
        return PearsonTable(predictive, rows, outcome, coefficients, members)

    def take(self, row: Indices) -> PearsonTable:
        members = [each[row] for each in self.members]
        return PearsonTable(self.predictive, self.rows.take(row), self.outcome.take(row), self.coefficients, members)

    @cached_property
    def classes(self) -> list[Classes]:
        return self.predictive.own_classes(self.rows, self.outcome, self.coefficients)

    @cached_property
    def _cuts_as_scores(self) -> list[Floats]:
        return [scipy.special.ndtri(np.clip(each.cuts(self.coefficients), 0, 1)) for each in self.classes]

    def expected(self, coefficients: Floats) -> Floats:
        """Compute the expected count of each cell."""
        shares = (np.diff(each.cuts(coefficients), prepend=0, append=1) for each in self.classes)
        return np.concatenate([(own.T @ members).ravel() for own, members in zip(shares, self.members, strict=True)])

    def counts(self, scores: Floats) -> Floats:
        """Count normal scores, given as responses × data sets × rows, into data sets × cells."""
        cells = []
        for own, cuts, members in zip(scores, self._cuts_as_scores, self.members, strict=True):
            everybody = np.broadcast_to(members.sum(axis=0), (len(own), members.shape[1]))
            above = np.stack([everybody, *((own > cut) @ members for cut in cuts.T), 0 * everybody], axis=1)
            cells.append(-np.diff(above, axis=1).reshape(len(own), -1))
        return np.hstack(cells)


def projected_test(
    cells: PearsonTable, scores: Floats, factor: Floats, reps: int, random: np.random.Generator
) -> tuple[float, int, float]:
    """Compute the statistic, its degrees of freedom, and its p-value from `reps` simulated data sets.

    `scores` is responses × rows of normal scores, and `factor` is a square root of the estimates' covariance.
    """
    count, at = cells.rows.count, cells.coefficients
    few = cells if count <= _ROWS_SIMULATED else cells.take(random.choice(count, _ROWS_SIMULATED, replace=False))
    times = count / few.rows.count
    expected = np.maximum(cells.expected(at), 0)
    of_few = np.maximum(few.expected(at), 0)
    # One is added to each expected count, so that a single person in an all but empty cell is no proof.
    differences = (cells.counts(scores[:, None])[0] - expected) / np.sqrt(expected + times)
    scale = 1 / np.sqrt(of_few + 1)
    # Where the coefficients move the counts, the draw has added only noise, and the fit had left nothing to see.
    moves = np.array([few.expected(at + 1e-3 * direction) - of_few for direction in factor.T]).reshape(-1, len(of_few))
    _, sizes, directions = np.linalg.svd(np.nan_to_num(moves) * 1e3 * scale * np.sqrt(times), full_matrices=False)
    dropped = directions[sizes**2 > _MOST_VARIANCE_FROM_THE_DRAW]
    df = int((expected > 1e-3).sum()) - sum(members.shape[1] for members in cells.members) - len(dropped)
    if df <= 0:
        return np.nan, 0, np.nan

    def statistics(values: Floats) -> Floats:
        return np.asarray((values**2).sum(axis=1) - ((values @ dropped.T) ** 2).sum(axis=1))

    root = np.linalg.cholesky(cells.predictive.correlations(at)) if len(scores) > 1 else np.ones((1, 1))
    observed = float(statistics(differences[None])[0])
    batch = max(1, _SCORES_AT_ONCE // (few.rows.count * len(root)))
    as_large = 0
    for start in range(0, reps, batch):
        drawn = np.tensordot(root, random.standard_normal((len(root), min(batch, reps - start), few.rows.count)), 1)
        as_large += int((statistics((few.counts(drawn) - of_few) * scale) >= observed - 1e-9).sum())
    return observed, df, (1 + as_large) / (1 + reps)


def classes_of_values(values: Floats, are_counts: bool = False) -> tuple[Floats, list[str]]:
    """Choose round classes for a number's values. Return the upper ends of all but the last, and the labels of all."""
    if are_counts and np.quantile(values, 0.99) - values.min() <= _MOST_SINGLE_VALUES:
        edges = np.arange(
            math.floor(values.min()),
            max(math.floor(values.min()) + 1, math.floor(np.quantile(values, 0.99))),
            dtype=float,
        )
    elif len(edges := np.unique(values)) > _MOST_SINGLE_VALUES:
        quantiles = np.unique(np.quantile(values, np.arange(1, _CLASSES) / _CLASSES))
        gaps = np.gradient(quantiles) if len(quantiles) > 1 else [float(np.ptp(values)) or 1.0]
        rounded = [
            round(value, 1 - math.floor(math.log10(2 * gap))) for value, gap in zip(quantiles, gaps, strict=True)
        ]
        edges = np.unique(np.floor(quantiles) if are_counts else rounded)
    if not are_counts:
        inner = [f"{low:.10g} to {high:.10g}" for low, high in itertools.pairwise(edges)]
        return edges, [f"up to {edges[0]:.10g}", *inner, f"over {edges[-1]:.10g}"]
    runs = [
        f"{high:.0f}" if high == low + 1 else f"{low + 1:.0f} to {high:.0f}"
        for low, high in itertools.pairwise([-1, *edges])
    ]
    return edges, [*runs, f"{edges[-1] + 1:.0f} or more"]

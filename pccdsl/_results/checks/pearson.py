"""Pearson's statistic over groups of rows × classes of the outcome, its distribution, and those classes."""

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
"""Where a number's own classes are cut. The narrow ones at the ends show tails that are too light or too heavy."""
_ROWS_SIMULATED = 3000
_MOVED = 0.25
"""The share of a difference's variance that is due to the draw of the coefficients, from which on it is left out."""


@dataclass(frozen=True, eq=False)
class PearsonTable:
    predictive: Predictive
    rows: Rows
    outcome: Outcome
    coefficients: Floats
    members: Sequence[Floats]
    """For each response, rows × groups of 0 and 1."""

    @staticmethod
    def of(predictive: Predictive, rows: Rows, outcome: Outcome, coefficients: Floats) -> PearsonTable:
        """Rows are grouped by how high an outcome is expected of them, with some ten people in a cell."""
        members = []
        for classes in predictive.classes(rows, outcome):
            cuts = classes.cuts(coefficients)
            size = cuts.shape[1] if predictive.responses[classes.response] else len(OWN_LEVELS)
            groups = int(np.clip(min(32 // size, rows.count // (12 * (size + 1))), 1, 10))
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
        shares = (np.diff(each.cuts(coefficients), prepend=0, append=1) for each in self.classes)
        return np.concatenate([(own.T @ members).ravel() for own, members in zip(shares, self.members, strict=True)])

    def counts(self, scores: Floats) -> Floats:
        """From responses × data sets × rows of normal scores to data sets × cells."""
        cells = []
        for own, cuts, members in zip(scores, self._cuts_as_scores, self.members, strict=True):
            everybody = np.broadcast_to(members.sum(axis=0), (len(own), members.shape[1]))
            above = np.stack([everybody, *((own > cut) @ members for cut in cuts.T), 0 * everybody], axis=1)
            cells.append(-np.diff(above, axis=1).reshape(len(own), -1))
        return np.hstack(cells)


def projected_test(
    cells: PearsonTable, scores: Floats, factor: Floats, reps: int, random: np.random.Generator
) -> tuple[float, int, float]:
    """The statistic, how many independent differences are in it, and its p-value. `factor` is the covariance's root."""
    count, at = cells.rows.count, cells.coefficients
    few = cells if count <= _ROWS_SIMULATED else cells.take(random.choice(count, _ROWS_SIMULATED, replace=False))
    times, expected, of_few = count / few.rows.count, np.maximum(cells.expected(at), 0), np.maximum(few.expected(at), 0)
    # One is added to each expected count, so that a single person in an all but empty cell is no proof.
    differences = (cells.counts(scores[:, None])[0] - expected) / np.sqrt(expected + times)
    scale = 1 / np.sqrt(of_few + 1)
    # Where the coefficients move the counts, the draw has added only noise, and the fit had left nothing to see.
    moves = np.array([few.expected(at + 1e-3 * direction) - of_few for direction in factor.T]).reshape(-1, len(of_few))
    _, sizes, directions = np.linalg.svd(np.nan_to_num(moves) * 1e3 * scale * np.sqrt(times), full_matrices=False)
    dropped = directions[sizes**2 > _MOVED]
    df = int((expected > 1e-3).sum()) - sum(members.shape[1] for members in cells.members) - len(dropped)
    if df <= 0:
        return np.nan, 0, np.nan

    def statistics(values: Floats) -> Floats:
        return np.asarray((values**2).sum(axis=1) - ((values @ dropped.T) ** 2).sum(axis=1))

    root = np.linalg.cholesky(cells.predictive.correlations(at)) if len(scores) > 1 else np.ones((1, 1))
    observed, as_large, batch = (
        float(statistics(differences[None])[0]),
        0,
        max(1, 1_000_000 // (few.rows.count * len(root))),
    )
    for start in range(0, reps, batch):
        drawn = np.tensordot(root, random.standard_normal((len(root), min(batch, reps - start), few.rows.count)), 1)
        as_large += int((statistics((few.counts(drawn) - of_few) * scale) >= observed - 1e-9).sum())
    return observed, df, (1 + as_large) / (1 + reps)


# Round classes for the values of a number, to count them in.

_CLASSES = 10
_MOST_SINGLE_VALUES = 15


def classes_of_values(values: Floats, are_counts: bool = False) -> tuple[Floats, list[str]]:
    """The upper ends of all classes but the last, and the labels of all."""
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

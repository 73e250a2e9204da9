"""The reference table, the site's counts and the candidate vectors, checked against each other."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pccdsl._arguments import AgeClasses, age_classes, numbers_in
from pccdsl._arrays import Floats
from pccdsl._data.matrices import Matrix, read_matrix
from pccdsl._errors import DataError, caution


@dataclass(frozen=True)
class Study:
    """`reference` is stages × age classes."""

    reference: Floats
    site: Floats
    labels: list[str]
    stage_labels: list[str]
    ages: AgeClasses | None

    @cached_property
    def stage_given_age(self) -> Floats:
        return np.asarray(self.reference / self.reference.sum(axis=0))

    @property
    def shares(self) -> Floats:
        return np.asarray(self.site / self.site.sum())

    def limits(self, purpose: str) -> Floats:
        """Each class's lower limit."""
        if self.ages is None:
            raise DataError(f"{purpose} needs the classes' lower limits; give ages= or --ages")
        return self.ages.limits[:-1]


def is_numlist(source: Any) -> bool:
    return (
        isinstance(source, str)
        and not os.path.exists(source)
        and re.fullmatch(r"(?:[-+\d\s.,/():e\[\]]|to)*\d[-+\d\s.,/():e\[\]to]*", source) is not None
    )


def read_study(reference: Any, site: Any, ages: Any) -> Study:
    if is_numlist(reference):
        raise DataError(
            "the reference table comes first, and the site's counts second; check the order of the arguments"
        )
    table = read_matrix(reference, "the reference")
    counts = read_matrix(numbers_in(site, "site") if is_numlist(site) else site, "the site")
    (stages, classes), limits = table.values.shape, None if ages is None else numbers_in(ages, "ages")
    if min(stages, classes) < 2:
        raise DataError(
            f"{table.name} must have two or more stages as rows, and two or more age "
            f"classes as columns; it is {stages} × {classes}"
        )
    if stages > 3 and classes > 3 and table.column_labels is None and _looks_like_ages(table.values[0], limits):
        raise DataError(
            f"{table.name}: its first row looks like ages, not counts; if it is the header, "
            f"give --header 1, or label the rows too"
        )
    if min(counts.values.shape) != 1 or counts.values.size != stages:
        rows, columns = counts.values.shape
        what_it_has = f"{counts.values.size} counts" if min(rows, columns) == 1 else f"{rows} rows of {columns} counts"
        hint = "; stages are the reference's rows, so it may need transposing" if counts.values.size == classes else ""
        raise DataError(
            f"{counts.name} has {what_it_has}, but {table.name} has {stages} stages; "
            f"give one count for each stage{hint}"
        )
    known = None if limits is None else age_classes(limits, classes)
    labels = table.column_labels or (known.labels if known else [str(number + 1) for number in range(classes)])
    stage_labels = table.row_labels or [str(number + 1) for number in range(stages)]
    study = Study(table.values, _in_order(counts, stage_labels), labels, stage_labels, known)
    if not (totals := study.reference.sum(axis=0)).all():
        raise DataError(
            f"{table.name}: the age class '{labels[totals.argmin()]}' is empty; "
            f"merge it with a neighbour, or take it out"
        )
    if not study.site.any():
        raise DataError(f"{counts.name} has no skeletons: all its counts are 0")
    if np.allclose(totals, 1, atol=0.02) or np.allclose(totals, 100, atol=0.5):
        caution(
            f"{table.name}: every age class sums to {totals[0]:.0f}; if these are shares "
            f"and not counts, alk, bayes and iterage are wrong"
        )
    return study


def _looks_like_ages(row: Floats, limits: list[float] | None) -> bool:
    steps = np.diff(row)
    return bool(list(row) == (limits or [])[: len(row)] or (steps[0] >= 5 and (steps == steps[0]).all()))


def _in_order(counts: Matrix, stage_labels: list[str]) -> Floats:
    """A site that names its stages as the reference does may list them in any order."""
    labels = counts.row_labels if counts.values.shape[1] == 1 else counts.column_labels
    values = counts.values.ravel()
    if labels and sorted(labels) == sorted(set(stage_labels)):
        return values[[labels.index(label) for label in stage_labels]]
    return values


def read_candidates(source: Any, classes: int) -> Floats:
    """Candidates × classes, each summing to 1. In the file they may be rows or columns."""
    matrix = read_matrix(source, "the candidates")
    fitting = [candidate for candidate in (matrix.values, matrix.values.T) if candidate.shape[1] == classes]
    if not fitting:
        raise DataError(
            "{} is {} × {}, but each candidate needs one share for each of the {} age classes".format(
                matrix.name, *matrix.values.shape, classes
            )
        )
    if len(fitting) == 2:
        fitting = [
            candidate for candidate in fitting if np.ptp(candidate.sum(axis=1)) < 0.02 * candidate.sum(axis=1).max()
        ]
        if len(fitting) != 1 and not np.array_equal(matrix.values, matrix.values.T):
            raise DataError(
                f"{matrix.name} is square, and its sums do not tell whether candidates are "
                f"rows or columns; make each sum to 1, or add one"
            )
    candidates = fitting[0] if fitting else matrix.values
    sums = candidates.sum(axis=1)
    if not sums.all() or np.ptp(sums) > 0.05 * sums.max():
        odd = int(np.abs(sums - np.median(sums)).argmax())
        raise DataError(
            f"{matrix.name}: candidate {odd + 1} sums to {sums[odd]:g}, "
            f"and most to {np.median(sums):g}; each must be a whole distribution"
        )
    return np.asarray(candidates / sums[:, None])

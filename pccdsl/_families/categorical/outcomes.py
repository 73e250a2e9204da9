"""Reading a categorical outcome into the weights w_k of a row's likelihood, Σ w_k p(k).

A set of m possible categories gives each the weight 1/m. Stated probabilities are divided by their prior q and
normalised, and evidence() is used as it stands. A row of counts() becomes a row with a frequency for each category.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data import cells
from pccdsl._data.category_sets import category_lookup, category_set
from pccdsl._data.columns import distinct_cells
from pccdsl._data.identities import distinct_rows
from pccdsl._data.table import Table
from pccdsl._errors import DataError, caution, listing, respelling
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._expand.expansion import Categories
from pccdsl._likelihood.observations.outcome import Observed, Outcome
from pccdsl._syntax.model import ModelSpec


@dataclass(frozen=True)
class Outcomes(Outcome):
    """The rows' outcomes, as patterns that rows can share. Row i has `patterns[i]`, which is −1 if it is missing.

    Both matrices are patterns × categories. `weights` are the w_k of the likelihood. `stated` are the probabilities
    before division by the prior, which give starting values and the base outcome.
    """

    patterns: Indices
    weights: Floats
    stated: Floats

    def take(self, rows: Flags | Indices) -> Outcomes:
        return replace(self, patterns=self.patterns[rows])

    @staticmethod
    def exactly(categories: Indices, count: int) -> Outcomes:
        """Build outcomes whose category, numbered from 0, is certain."""
        return Outcomes(categories, np.eye(count), np.eye(count))

    @property
    def is_missing(self) -> Flags:
        return self.patterns < 0

    def columns(self) -> Iterable[Any]:
        return (column[self.patterns] for column in self.weights.T)

    def merge_keys(self) -> Iterable[Any]:
        alike = distinct_rows(list(self.weights.T), len(self.weights))
        return [self.patterns if alike is None else alike[1][self.patterns]]

    def totals(self, matrix: Floats, row_weights: Floats) -> Floats:
        """Sum a matrix of patterns × categories over the weighted rows, which gives a total for each category."""
        return np.asarray(np.bincount(self.patterns, row_weights, len(matrix)) @ matrix)


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{k}" for k in range(1, count + 1)]


def outcome_columns(spec: ModelSpec, count: int) -> list[str]:
    """Name the outcome's columns. Those of stated probabilities are followed by any of the prior."""
    if spec.has("nooutcome"):
        return []
    if spec.outcome or spec.between or spec.counts:
        return [node.word for node in spec.between or spec.counts or (spec.outcome,) if node]
    stem = spec.evidence or spec.prefix
    prior = numbered(spec.q.word, count) if spec.q and spec.q.kind == "name" else []
    return numbered(stem.word if stem else "p", count) + prior


def read_outcomes(table: Table, spec: ModelSpec, categories: Categories) -> Outcomes:
    """Read and check the outcome in any form but counts(). Rows in which it is missing are kept."""
    count = categories.count
    columns = outcome_columns(spec, count)
    if spec.has("nooutcome"):
        return Outcomes(np.zeros(len(table), np.intp), np.ones((1, count)), np.full((1, count), 1 / count))
    if spec.outcome or spec.between:
        if spec.between:
            patterns, sets = _from_ends(table, columns, categories)
        else:
            patterns, sets = _from_cells(table, columns[0], categories)
            _warn_of_touching_ranges(table, columns[0], sets, categories)
        weights = np.zeros((len(sets), count))
        for pattern, possible in enumerate(sets):
            weights[pattern, possible] = 1 / len(possible)
        return Outcomes(patterns, weights, weights)
    _check_size(table, len(table), count)
    if not spec.evidence and not spec.prefix and not table.has("p1"):
        raise DataError(
            f"{table.name} has no column 'p1', and the model does not say where else the outcome is: "
            f"add outcome(COLUMN), between(FIRST LAST) or prefix(NAME). The columns are: {listing(table.names)}"
        )
    stated, missing = _probabilities(table, columns[:count], None if spec.evidence else spec.tolerance)
    if table.has(following := f"{columns[0][:-1]}{count + 1}") and spec.evidence:
        raise DataError(f"{table.name} has a column '{following}', but the model has only {count} categories")
    prior = np.array(categories.prior_in_mind or np.ones(count))[None]
    if len(columns) > count:
        prior, missing_prior = _probabilities(table, columns[count:], spec.tolerance)
        missing |= missing_prior
    clash = (stated > 0) & (prior == 0) & ~missing[:, None]
    if (clashing := np.asarray(clash.any(axis=1))).any():
        k = int(clash[clashing.argmax()].argmax())
        raise table.refuse(clashing, columns[k], f"category {k + 1} is possible here, but its prior q is 0")
    if spec.has("car"):
        stated = (stated > 0) * prior
    weights = np.divide(stated, prior, out=np.zeros_like(stated), where=prior > 0)
    if not spec.evidence or spec.has("car"):
        weights = _normalised(weights)
    return Outcomes(np.where(missing, -1, np.arange(len(table))), weights, _normalised(stated))


def _warn_of_touching_ranges(table: Table, name: str, sets: list[list[int]], categories: Categories) -> None:
    """Warn of cells such as 20-30 and 30-40, which are probably class limits, but as sets share a category."""
    runs = sorted({(own[0], own[-1]) for own in sets if len(own) == own[-1] - own[0] + 1 > 1})
    if len(runs) < 2 or len(runs) < len({tuple(own) for own in sets if len(own) > 1}):
        return
    starts, ends = {first for first, _ in runs}, {last for _, last in runs}
    # A list of limits has no category on its own, unless that is the open last one.
    has_single = any(len(own) == 1 and own[0] < max(ends) for own in sets)
    if has_single or not all(last in starts or last == max(ends) for _, last in runs) or not starts & ends:
        return
    shared = min(starts & ends)
    one, other = (next(run for run in runs if run[side] == shared) for side in (1, 0))
    shown = ["-".join(categories.names[end] for end in run) for run in (one, other)]
    caution(
        f"{table.name}: in '{name}' every range touches the next, as {shown[0]} and "
        f"{shown[1]} do. Each is read as all the categories from its first to its last, so both include "
        f"{categories.names[shared]}. If these are limits, such as ages, name each class by its start alone, "
        "or use pccdsl demography cemetery"
    )


def _normalised(matrix: Floats) -> Floats:
    sums = matrix.sum(axis=1, keepdims=True)
    return np.asarray(matrix / np.where(sums > 0, sums, 1))


def _check_size(table: Table, rows: int, count: int) -> None:
    if rows * count > _limits.DESIGN_CELLS:
        raise DataError(
            f"{table.name}: {rows:,} outcomes × {count:,} categories is over the limit of {_limits.DESIGN_CELLS:,}"
        )


def _probabilities(table: Table, columns: Sequence[str], tolerance: float | None) -> tuple[Floats, Flags]:
    """Read and check rows × columns of probabilities, with empty cells as 0, and flag the wholly empty rows.

    A row must sum to 1 within `tolerance`. That is None for evidence, which may have any sum but no empty cells.
    """
    matrix = np.stack([table.numbers(name) for name in columns], axis=1)
    empty = np.isnan(matrix)
    missing = np.asarray(empty.all(axis=1))
    matrix[empty] = 0
    faults = [(matrix < 0, "is negative"), (np.isinf(matrix), "is not finite")]
    if tolerance is None:
        faults.append(
            (empty & ~missing[:, None], "is empty, while others in its row are not; write 0 if that is meant")
        )
    for fault, problem in faults:
        if fault.any():
            row = fault.any(axis=1).argmax()
            column = int(fault[row].argmax())
            shown = "the cell" if empty[row, column] else f"the probability {matrix[row, column]:g}"
            raise table.refuse(np.asarray(fault.any(axis=1)), columns[column], f"{shown} {problem}")
    sums = matrix.sum(axis=1)
    span = [f"{columns[0]} to {columns[-1]}"]
    # The slack is for binary rounding: 0.33 + 0.33 + 0.33 must pass tolerance(0.01).
    wrong = ~missing & (np.abs(sums - 1) > tolerance + 1e-12) if tolerance is not None else np.zeros(len(sums), bool)
    if wrong.any():
        worst = float(np.abs(sums[wrong] - 1).max())
        unit = 10 ** math.floor(math.log10(worst))
        needed = math.ceil(worst / unit - 1e-9) * unit
        advice = f"; if that is rounding, tolerance({needed:g}) accepts it" if worst < 0.11 else ""
        if np.allclose(sums[wrong], 100, atol=3):
            advice = "; if these are percentages, divide by 100 or write them with %"
        elif table.has(following := f"{columns[0][:-1]}{len(columns) + 1}"):
            advice = f"; there is also a column '{following}', so check numcat()"
        raise table.refuse(wrong, span, f"the probabilities sum to {sums[wrong.argmax()]:.8g}, not 1{advice}")
    if (impossible := ~missing & (sums == 0)).any():
        raise table.refuse(impossible, span, "all are 0, so no category is possible")
    return matrix, missing


def _from_cells(table: Table, name: str, categories: Categories) -> tuple[Indices, list[list[int]]]:
    """Read a column of category sets. Return each row's pattern, and each pattern's categories, numbered from 0."""
    column = table.distinct(name)
    if "?" in (categories.labels or ()):
        column = distinct_cells(
            table.series(name), lambda cell: "?" if str(cell).strip() == "?" else table.text_of(cell)
        )
    _check_size(table, len(column.texts), categories.count)
    as_labels, as_codes = category_lookup((), categories.labels), category_lookup(categories.codes, None)

    def read(texts: Sequence[str]) -> list[list[int] | str]:
        """Read the texts as labels or as codes, whichever fits them all. A label such as 1-2 could be either."""
        by_label = read_by(texts, as_labels)
        are_all_labels = all(text in as_labels and cells.as_number(text) is None for text in texts)
        if _all_fit(by_label) and (are_all_labels or not _all_fit(read_by(texts, as_codes))):
            return by_label
        # A cell that is exactly a label is that label. That is worth a word only where other cells are codes.
        both = [
            text
            for text, own, other in zip(texts, by_label, read_by(texts, as_codes), strict=True)
            if _all_fit([own, other]) and own != other
        ]
        as_either = read_by(texts, as_labels | as_codes)
        if both and not _all_fit(by_label) and _all_fit(as_either):
            caution(f"{table.name}: in '{name}', '{both[0]}' is read as that label, though other cells hold codes")
        return as_either

    def read_by(texts: Sequence[str], lookup: Mapping[float | str, int]) -> list[list[int] | str]:
        """Return the categories of each text, or else a message that says why it cannot be read."""
        by_text: list[list[int] | str] = []
        for text in texts:
            try:
                by_text.append(sorted(category_set(text, lookup)))
            except ValueError as problem:
                by_text.append(str(problem))
        return by_text

    # A spreadsheet set to two decimals, with a decimal comma, shows category 2 as 2,00.
    texts = [text.partition(",")[0] if text.endswith(",00") else text for text in column.texts]
    texts = [_truth_as_code(text) if text.casefold() not in as_labels else text for text in texts]
    sets = read(texts)
    if labels := table.labels_of(name):
        by_label = read([labels.get(text, text) for text in texts])
        labels_fit, codes_fit = _all_fit(by_label), _all_fit(sets)
        if labels_fit and codes_fit and by_label != sets and not categories.labels:
            differs = column.rows_with(a != b for a, b in zip(by_label, sets, strict=True))
            raise table.refuse(
                differs, name, "the code and its value label mean different categories; remove the labels"
            )
        sets = by_label if labels_fit else sets
    bad = column.rows_with(isinstance(members, str) for members in sets)
    if bad.any():
        first = int(column.codes[bad.argmax()])
        advice = _advice(column.cells[first], texts[first], categories, table.date_advice(name))
        raise table.refuse(bad, name, f"'{texts[first][:60]}' {sets[first]}{advice}")
    return column.codes, [members for members in sets if not isinstance(members, str)]


def _all_fit(readings: Sequence[list[int] | str]) -> bool:
    return not any(isinstance(reading, str) for reading in readings)


def _truth_as_code(text: str) -> str:
    return f"{cells.as_number(text):g}" if cells.is_truth_value(text) else text


def _advice(cell: object, text: str, categories: Categories, for_a_date: str) -> str:
    """Suggest what to do about a cell that names no category."""
    known = f"; the categories are {listing(categories.names)}"
    if hint := respelling(text, categories.labels or ()):
        return hint
    if cells.looks_like_date(cell):
        return f"{known}; {for_a_date}"
    number = cells.as_number(text)
    if number is None:
        return known + ("" if categories.labels else "; to use words, list them in labels()")
    if not number.is_integer():
        return f"{known}; if a spreadsheet turned a set such as 2,4 into a number, write it 2|4"
    # A spreadsheet's serial numbers for the dates from 1982 to 2064.
    if 30_000 < number < 60_000:
        return f"{known}; {cells.DATE_ADVICE}"
    return f"{known}; check numcat(), or list the codes in categories()"


def _from_ends(table: Table, names: Sequence[str], categories: Categories) -> tuple[Indices, list[list[int]]]:
    """Read the two columns of between(), with results as in `_from_cells`. An empty end is unbounded."""
    ends = []
    for name, open_end in zip(names, (0, categories.count - 1), strict=True):
        codes, sets = _from_cells(table, name, categories)
        if (several := np.array([len(members) > 1 for members in sets] + [False])[codes]).any():
            raise table.refuse(several, name, "an end of between() is one category")
        ends.append(np.array([*(members[0] for members in sets), open_end])[codes])
    first, last = ends
    if (first > last).any():
        raise table.refuse(first > last, names, "the first possible category comes after the last")
    distinct, patterns = np.unique(first * categories.count + last, return_inverse=True)
    _check_size(table, len(distinct), categories.count)
    return patterns, [list(range(code // categories.count, code % categories.count + 1)) for code in distinct]


def read_counts(table: Table, spec: ModelSpec) -> Floats:
    """Read counts() as rows × categories, with NaN in a row that is wholly empty."""
    names = [node.word for node in spec.counts or ()]
    counts = np.stack([table.numbers(name) for name in names], axis=1)
    is_empty = np.isnan(counts)
    is_gap = is_empty & ~is_empty.all(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        is_no_count = ~is_empty & ~(is_nearly_whole(counts) & (counts > -0.5))
    faults = [
        (is_gap, "the cell is empty, while others in its row are not; write 0 if that is meant"),
        (is_no_count, "{:.10g} is not a count: it must be a whole number, 0 or more"),
    ]
    for faulty, problem in faults:
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise table.refuse(np.asarray(faulty.any(axis=1)), names[column], problem.format(counts[row, column]))
    return np.round(counts)


def observations_in(counts: Floats, spec: ModelSpec) -> Observed:
    """Turn rows × categories of counts into an exact observation, with a frequency, for each positive count."""
    row, category = np.nonzero(counts > 0)
    frequencies = counts[row, category]
    if not spec.groupings:
        return Observed(row, Outcomes.exactly(category, counts.shape[1]), frequencies)
    # Where there are groups a weight counts whole ones, so each person needs a row. The integrator merges them again.
    if frequencies.sum() > _limits.REPEATED_ROWS:
        raise DataError(f"within groups, counts() is over the limit of {_limits.REPEATED_ROWS:,} people")
    row, category = (np.repeat(values, frequencies.astype(int)) for values in (row, category))
    return Observed(row, Outcomes.exactly(category, counts.shape[1]))

"""The steps that turn a family and a table into a `Problem`. They are the same for every model."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import Design
from pccdsl._data.table import Table
from pccdsl._expand.expansion import Expansion
from pccdsl._families.family import Family
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import (
    Sample,
    Selection,
    read_covariates,
    read_row_counts,
    read_weights,
    require_columns,
    select,
    warn_of_doubtful_inputs,
)
from pccdsl._likelihood.problem import Problem


def prepare(
    family: Family, table: Table, also_needed: Iterable[str] = (), settled: LikelihoodModel | None = None
) -> Problem:
    """Select the complete rows, read their outcome and covariates, and build the problem.

    Rows must also have values in the columns `also_needed`. A `settled` model keeps what its own data decided.
    """
    selection, expansion, outcome = read_outcomes(family, table, also_needed, settled.expansion if settled else None)
    design, sample = read_sample(family, selection, expansion, settled.design if settled else None)
    return Problem.of(settled or family.parts.model(expansion, design), sample, outcome)


def complete_rows(family: Family, table: Table, also_needed: Iterable[str], settled: Expansion | None) -> Selection:
    """Select the rows that have every value that the model reads, except perhaps the outcome."""
    spec, symbols = family.spec, (settled or family.expansion()).symbols
    family.require_outcome(table)
    require_columns(table, spec.grouping_columns)
    selection = select(table, spec, symbols, family.functions, [*also_needed, *spec.grouping_columns])
    if spec.rowcounts:
        selection.drop(read_row_counts(selection.table, spec) == 0, "the row's count is 0")
    return selection


def read_outcomes(
    family: Family, table: Table, also_needed: Iterable[str], settled: Expansion | None
) -> tuple[Selection, Expansion, Outcome]:
    """Select the complete rows and read their outcome, repeating each row as often as rowcounts() says."""
    selection = complete_rows(family, table, also_needed, settled)
    expansion, outcome = family.read_outcome(selection, settled)
    if family.spec.rowcounts:
        # A weight counts whole groups, so each observation needs a row. The integrator merges them again.
        rows = np.repeat(np.arange(len(selection.table)), read_row_counts(selection.table, family.spec))
        selection.split(rows, None)
        outcome = outcome.take(rows)
    return selection, expansion, outcome


def weights_of(family: Family, selection: Selection) -> tuple[Floats, str | None]:
    """Return the weights of the selected rows and their kind, such as "fw". The kind is None without weights."""
    weights = read_weights(selection.table, family.spec)
    if selection.frequencies is not None:
        return weights * selection.frequencies, "fw"
    return weights, family.spec.weight.kind if family.spec.weight else None


def read_sample(
    family: Family, selection: Selection, expansion: Expansion, settled: Design | None
) -> tuple[Design, Sample]:
    """Read the weights and covariates of the selected rows, under the `settled` design or else a new one."""
    table, (weights, kind) = selection.table, weights_of(family, selection)
    frequencies = weights if kind == "fw" else np.ones(len(table))
    design, inputs = read_covariates(table, expansion.symbols, settled, family.functions, frequencies)
    warn_of_doubtful_inputs(table, inputs, family.spec.source)
    return design, Sample(selection, inputs, weights, kind)

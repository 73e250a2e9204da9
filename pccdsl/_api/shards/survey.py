"""What must be settled before shards can be fitted: the categories, the levels, and the scaling.

They are settled by the usual code, on a pilot sample. Besides some rows at random, it gets from each piece a witness
of every value that could change the outcome: a row with that level, that stage, or that departure from collinearity.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import _limits
from pccdsl._api.shards.sources import KEY, ORIGIN, Recipe
from pccdsl._arrays import Floats, Indices
from pccdsl._data import varlist
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing, muted
from pccdsl._expand.expansion import Expansion
from pccdsl._families.preparation import complete_rows, read_outcomes, read_sample, weights_of
from pccdsl._likelihood.observations.sample import NoRowLeft, Selection, Whole
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces, joined

PILOT_ROWS = 10_000
_FEWEST_FROM_A_PIECE, _FEWEST_GROUPS_FROM_A_PIECE = 10, 10


@dataclass
class Census:
    """Counts of the rows that are used, and of those that are not. `weight` sums the user's own weights."""

    nobs: float = 0
    weight: float = 0.0
    tallies: Floats | float = 0.0
    dropped: Counter[str] = field(default_factory=Counter)
    excluded: int = 0
    rows: int = 0
    weight_kind: str | None = None

    def add(self, other: Census) -> None:
        for name in ("nobs", "weight", "tallies", "dropped", "excluded", "rows"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.weight_kind = self.weight_kind or other.weight_kind

    @property
    def whole(self) -> Whole:
        return Whole(round(self.nobs), self.nobs if self.weight_kind == "aw" else self.weight)


def _first_of_each_value(table: Table, columns: Iterable[str]) -> Indices:
    firsts = [np.zeros(0, np.intp)]
    for column in columns:
        rows = np.unique(table.distinct(column).codes, return_index=True)[1]
        # With more, the pilot sample is over the limit too, and says so.
        firsts.append(rows[: max(_limits.CATEGORIES, _limits.COEFFICIENTS) + 2])
    return table.positions[np.concatenate(firsts)]


def _at_random(frame: pd.DataFrame, positions: Indices, quota: int) -> Indices:
    """Sample up to `quota` of the positions. Groups are taken whole, except that a large one is cut short."""
    random = np.random.default_rng(int(frame[ORIGIN].iloc[0]))
    if KEY not in frame or len(positions) <= quota:
        return random.choice(positions, min(quota, len(positions)), replace=False)
    rows = frame[[KEY]].iloc[positions].set_axis(positions).sample(frac=1, random_state=random)
    rows = rows.groupby(KEY).head(max(2, quota // _FEWEST_GROUPS_FROM_A_PIECE))
    return np.asarray(rows.sort_values(KEY, kind="stable").index[:quota])


def _sample_of(frame: pd.DataFrame, recipe: Recipe, quota: int) -> pd.DataFrame:
    family = recipe.compiled.family
    try:
        with muted():
            table = complete_rows(family, recipe.names.table(frame), recipe.also_needed, None).table
    except NoRowLeft:
        return frame.head(1)
    with_a_value = table.positions[frame.notna().to_numpy()[table.positions].argmax(axis=0)]
    witnesses = _first_of_each_value(table, family.deciding_columns(table))
    return frame.iloc[np.unique([*with_a_value, *witnesses, *_at_random(frame, table.positions, quota)])]


def weights_as_given(recipe: Recipe, selection: Selection) -> tuple[Floats, str | None]:
    """Return the weights and their kind. Analytic weights are not yet divided by the mean of all shards."""
    weights, kind = weights_of(recipe.compiled.family, selection)
    column = recipe.compiled.spec.weight
    return selection.table.numbers(column.column.word) if column and kind == "aw" else weights, kind


def _census_of(frame: pd.DataFrame, recipe: Recipe, factors: dict[str, set[str]]) -> tuple[Census, pd.DataFrame]:
    """Count one piece's rows. Also return a row with each level that `factors` does not list yet."""
    family = recipe.compiled.family
    try:
        with muted():
            selection, _, outcome = read_outcomes(
                family, recipe.names.table(frame), recipe.also_needed, recipe.expansion
            )
    except NoRowLeft as empty:
        return Census(dropped=Counter(empty.dropped), excluded=empty.excluded), frame.head(0)
    table, (weights, kind), witnesses = selection.table, weights_as_given(recipe, selection), []
    for column, known in factors.items():
        distinct = table.distinct(column)
        unseen = table.where(distinct.rows_with(text not in known for text in distinct.texts))
        witnesses += _first_of_each_value(unseen, [column]).tolist()
    total, tallies = float(weights.sum()), family.tallies(outcome, weights)
    nobs = total if kind == "fw" else len(weights)
    census = Census(nobs, total, tallies, Counter(selection.dropped), selection.excluded, len(weights), kind)
    return census, frame.iloc[np.unique(np.array(witnesses, np.intp))]


def _against_collinearity(frame: pd.DataFrame, recipe: Recipe) -> pd.DataFrame:
    family, model = recipe.compiled.family, recipe.model
    assert recipe.scaling is not None
    try:
        with muted():
            selection, *_ = read_outcomes(family, recipe.names.table(frame), recipe.also_needed, model.expansion)
            sample = read_sample(family, selection, model.expansion, model.design)[1]
    except NoRowLeft:
        return frame.head(0)
    designs = zip(recipe.scaling.maps, model.rows(sample.inputs, len(sample.weights)).designs, strict=True)
    rows = [row for own, design in designs if own is not None for row in own.rows_against_dropping(design)]
    return frame.iloc[np.unique(selection.table.positions[rows])]


class Pilot:
    """A few of the rows, in this process, with the problem that they make and the `census` of all."""

    def __init__(self, recipe: Recipe, pieces: Pieces) -> None:
        self.recipe, self.pieces, self.census = recipe, pieces, Census()
        quota = max(_FEWEST_FROM_A_PIECE, PILOT_ROWS // len(pieces))
        self.frame = joined(list(pieces.map(partial(_sample_of, recipe=recipe, quota=quota))))
        family = recipe.compiled.family
        try:
            with muted():
                selection, expansion, _ = read_outcomes(
                    family, recipe.names.table(self.frame), recipe.also_needed, None
                )
        except NoRowLeft as empty:
            reasons = listing([*empty.dropped, *["the if condition leaves rows out"] * bool(empty.excluded)])
            raise DataError(f"{recipe.names.whole}: no row is left to fit: {reasons}") from None
        factors = {name: set(selection.table.distinct(name).texts) for name in _factors(expansion, selection.table)}
        witnesses: list[pd.DataFrame] = []
        for census, rows in pieces.map(partial(_census_of, recipe=recipe.settled(expansion), factors=factors)):
            self.census.add(census)
            witnesses = [joined([*witnesses, rows]).drop_duplicates(self._headings(selection.table, factors) or None)]
        self._expansion = family.settled_by(expansion, self.census.tallies)
        self.problem = self.with_rows(witnesses)
        while omitted := self.problem.scaling.omitted:
            settled = recipe.settled(self._expansion, self.problem.model.design, self.problem.scaling)
            self.problem = self.with_rows(pieces.map(partial(_against_collinearity, recipe=settled)))
            if self.problem.scaling.omitted == omitted:
                break

    @staticmethod
    def _headings(table: Table, names: Iterable[str]) -> list[Any]:
        return [table.columns.headings[table.position(name)] for name in names]

    def with_rows(self, more: Iterable[pd.DataFrame]) -> Problem:
        """Add these rows to the pilot sample, and return its problem."""
        self.frame = joined([self.frame, *more]).drop_duplicates(ORIGIN).sort_values(ORIGIN, ignore_index=True)
        family, self.table = self.recipe.compiled.family, self.recipe.names.table(self.frame)
        with muted():
            selection, _, outcome = read_outcomes(family, self.table, self.recipe.also_needed, self._expansion)
            design, sample = read_sample(family, selection, self._expansion, None)
            return Problem.of(family.parts.model(self._expansion, design), sample, outcome)

    @property
    def columns(self) -> list[Any]:
        """The headings of the columns that the model reads."""
        return [self.table.columns.headings[position] for position in sorted(self.table.columns.used)]


def _factors(expansion: Expansion, table: Table) -> Sequence[str]:
    lists = [parameter.varlist for parameter in expansion.symbols.parameters if parameter.varlist]
    variables = [variable for written in lists for term in varlist.terms(written, table) for variable in term]
    return [
        variable.column
        for variable in variables
        if not variable.call and (variable.operator != "c" if variable.operator else table.is_text(variable.column))
    ]

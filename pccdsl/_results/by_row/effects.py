"""The groups' effects in a model with random(): their table, draws of them, and what a row's result averages over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices, UserCoefficients
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted
from pccdsl._likelihood.effects.averaging import RowEffects
from pccdsl._likelihood.effects.grouping import Grouping, GroupName, read_grouping, read_groups
from pccdsl._likelihood.integrators.choice import over_effects, rule_for
from pccdsl._likelihood.integrators.integrated import IntegratedLikelihood
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.observations.sample import read_row_counts, require_columns
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import NewRows
from pccdsl._syntax.arguments import RandomPart
from pccdsl._tables import table_of


class FittedGroups:
    """The groups of the estimation data, and the posterior of their effects."""

    def __init__(self, fitted: Fitted) -> None:
        self.layout = fitted.model.effects
        if not self.layout.parts:
            raise ModelError("this model has no random()")
        problem = fitted.problem("A group's effect")
        self.scaled = problem.scaling.scaled
        self.names = [read_groups(part, problem.sample.selection.table)[1] for part in self.layout.parts]
        self.posterior = problem.integrator.for_the_posterior(problem.by_row, self.scaled(fitted.estimates.values))

    def matched(self, table: Table) -> list[tuple[Indices, list[GroupName]]]:
        """Match a table's groups to the fit's.

        For each part, the result has each row's place among the fit's groups, or −1, and the groups that the fit lacks.
        """
        require_group_columns(self.layout.parts, table)
        matches = []
        for part, known in zip(self.layout.parts, self.names, strict=True):
            codes, names = read_groups(part, table)
            places = {name: place for place, name in enumerate(known)}
            found = np.array([*(places.get(name, -1) for name in names), -1])
            matches.append((found[codes], [name for name in names if name not in places]))
        return matches


def require_group_columns(parts: Sequence[RandomPart], table: Table) -> None:
    require_columns(table, {column.word: column.span for part in parts for column in part.columns})


def grouping_of(parts: Sequence[RandomPart], table: Table, may_be_missing: bool = False) -> Grouping:
    require_group_columns(parts, table)
    return read_grouping(parts, table, may_be_missing)


def group_effects(fitted: Fitted) -> pd.DataFrame:
    """Tabulate the posterior mean, sd and mode of each group's effects, on the scale of the predictors."""
    groups = FittedGroups(fitted)
    coefficients = fitted.estimates.values
    tables = []
    layout, posteriors = groups.layout, groups.posterior.of_groups(groups.scaled(coefficients))
    for part, span, names, posterior in zip(layout.parts, layout.spans, groups.names, posteriors, strict=True):
        for effect, loadings in zip(part.effects, layout.factor(coefficients)[span, span], strict=True):
            columns = {"effect": effect.name, "group": list(map("#".join, names)), "est": posterior.means @ loadings}
            columns |= {"se": np.sqrt(posterior.covariances @ loadings @ loadings), "mode": posterior.modes @ loadings}
            tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True).drop(columns=["effect"] if len(layout) == 1 else [])
    notes = ["Posterior means, standard deviations and modes, with the coefficients taken as known."]
    if note := rule_for(fitted.model).note_on_the_posterior:
        notes.append(note)
    return table_of(table.to_dict("list"), notes)


def in_new_groups(fitted: Fitted, new: NewRows, random: np.random.Generator) -> NewRows:
    """Draw new effects for the table's groups. Where whole groups are truncated, they are those of such as are seen."""
    model = fitted.model
    if not (parts := model.effects.parts):
        return new.with_effects(model.effects, None)
    grouping = grouping_of(parts, new.whole)
    sizes = zip(grouping.counts, parts, strict=True)
    drawn = [random.normal(size=(count + 1, len(part.effects))) for count, part in sizes]
    new = new.with_effects(model.effects, _by_row(drawn, grouping.codes))
    if not new.rows.count or (seen := model.selection_in(new.table)) is None:
        return new
    groups = grouping.take(np.flatnonzero(new.complete))
    return replace(new, rows=with_effects_given(model, new.rows, seen, groups, fitted.estimates.values, random))


def posterior_draws(fitted: Fitted, table: Table, random: np.random.Generator) -> Callable[[Floats], Floats | None]:
    """Make a function of the coefficients that draws effects × rows from their posterior in the estimation data.

    A row without a group gets new effects.
    """
    if not fitted.model.effects.parts:
        return lambda _: None
    groups = FittedGroups(fitted)
    matches = groups.matched(table)
    for _, unknown in matches:
        if unknown:
            raise DataError(
                f"{table.name}: the fit never saw the group '{'#'.join(unknown[0])}', so it cannot impute there"
            )

    def draw(coefficients: Floats) -> Floats:
        places = [found for found, _ in matches]
        effects = _by_row(groups.posterior.draw(groups.scaled(UserCoefficients(coefficients)), random), places)
        for found, span in zip(places, groups.layout.spans, strict=True):
            effects[span, found < 0] = random.normal(size=(span.stop - span.start, int((found < 0).sum())))
        return effects

    return draw


def with_effects_given(
    model: LikelihoodModel,
    rows: Rows,
    outcome: Outcome,
    grouping: Grouping | None,
    coefficients: Floats,
    random: np.random.Generator,
) -> Rows:
    """Give the rows effects for each of their groups, drawn from the posterior given these same rows."""
    if grouping is None:
        return rows
    drawn = _posterior_given(model, rows, outcome, grouping, coefficients).draw(coefficients, random)
    return model.effects.placed(rows, _by_row(drawn, grouping.codes))


def _posterior_given(
    model: LikelihoodModel,
    rows: Rows,
    outcome: Outcome,
    grouping: Grouping,
    coefficients: Floats,
    repeats: Floats | None = None,
) -> IntegratedLikelihood:
    by_row = model.likelihood(rows, outcome, np.ones(rows.count), coefficients)
    return over_effects(model, grouping, repeats=repeats).for_the_posterior(by_row, coefficients)


def _by_row(of_groups: Sequence[Floats], codes: Sequence[Indices]) -> Floats:
    """Turn each part's groups × effects into one array of effects × rows."""
    return np.vstack([values[groups].T for values, groups in zip(of_groups, codes, strict=True)])


def given_their_groups(model: LikelihoodModel, new: NewRows, outcome: Outcome) -> NewRows:
    """Have results averaged over the effects' posterior given all the table's rows.

    One without a group stands alone.
    """
    parts, spec = model.effects.parts, model.expansion.spec
    is_known = ~outcome.is_missing
    if not parts or not is_known.any():
        return new
    if rule_for(model).needs_the_groups or all(new.table.has(column.word) for column in parts[0].columns):
        grouping = grouping_of(parts, new.table, may_be_missing=True)
    else:
        caution(f"{new.table.name} has no column for {parts[0].grouping}, so each row is taken as a group of its own")
        grouping = Grouping((np.arange(new.rows.count),))
    # A row without an outcome takes that of another row as a placeholder, with the weight 0.
    filled = outcome.take(np.where(is_known, np.arange(len(is_known)), is_known.argmax()))
    repeats = 1.0 * is_known * read_row_counts(new.table, spec)

    def effects_at(coefficients: Floats) -> RowEffects:
        with np.errstate(all="ignore"):
            return _posterior_given(model, new.rows, filled, grouping, coefficients, repeats).of_rows(coefficients)

    return replace(new, effects_at=effects_at)


class RowsInGroups:
    """Rows whose effects are the posterior means of the fit's groups. Those of any other group are averaged over.

    `means` and `is_known` are effects × rows.
    """

    def __init__(self, fitted: Fitted, new: NewRows) -> None:
        self._groups, self._estimates, layout = FittedGroups(fitted), fitted.estimates.values, fitted.model.effects
        self._places = [found for found, _ in self._groups.matched(new.table)]
        pairs = zip(self._places, layout.parts, strict=True)
        self.is_known = np.array([found >= 0 for found, part in pairs for _ in part.effects])
        if count := int((~self.is_known).any(axis=0).sum()):
            rows = counted(count, "row")
            caution(
                f"{new.table.name}: in {rows} a group is not one of the fit's, so its effects are averaged over. Any "
                "interval is that of this average, and too narrow for one new group"
            )
        self.means = self.means_at(self._estimates)
        self.rows = layout.known(new.rows, self.means, self.is_known)

    def means_at(self, coefficients: Floats) -> Floats:
        posteriors = self._groups.posterior.of_groups(self._groups.scaled(UserCoefficients(coefficients)))
        return _by_row([each.means for each in posteriors], self._places) * self.is_known

    def covariances(self) -> Floats:
        """Compute the posterior covariance of each row's known effects, as rows × effects × effects."""
        codes = [np.maximum(found, 0) for found in self._places]
        covariances = self._groups.posterior.covariances_in(self._groups.scaled(self._estimates), codes)
        return np.asarray(covariances * self.is_known.T[:, None] * self.is_known.T[:, :, None])

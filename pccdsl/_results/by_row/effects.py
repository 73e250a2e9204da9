"""The groups' effects and classes: a table of the effects, draws of both, and what a row's result averages over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices, UserCoefficients
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted
from pccdsl._likelihood.effects.averaging import ClassEffects, NormalEffects, RowEffects, prior_effects
from pccdsl._likelihood.effects.grouping import Grouping, GroupName, read_grouping, read_groups
from pccdsl._likelihood.integrators.choice import over_groups, rule_for
from pccdsl._likelihood.integrators.classes import drawn_from, mixture_in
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
        self.parts = fitted.model.expansion.spec.groupings
        if not self.parts:
            raise ModelError(
                "this model has no random()" + ", and no groups that share a class" * bool(self.layout.classes)
            )
        problem = fitted.problem("A group's effect")
        self.scaled, self.rule = problem.scaling.scaled, problem.integrator.rule
        self.names = [read_groups(part, problem.sample.selection.table)[1] for part in self.parts]
        self.posterior = problem.integrator.for_the_posterior(problem.by_row, self.scaled(fitted.estimates.values))

    def matched(self, table: Table) -> list[tuple[Indices, list[GroupName]]]:
        """Match a table's groups to the fit's.

        For each part, the result has each row's place among the fit's groups, or −1, and the groups that the fit lacks.
        """
        require_group_columns(self.parts, table)
        matches = []
        for part, known in zip(self.parts, self.names, strict=True):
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
    if not fitted.model.effects.parts:
        raise ModelError("this model has no random()")
    groups = FittedGroups(fitted)
    coefficients = fitted.estimates.values
    tables = []
    layout, posteriors = groups.layout, groups.posterior.of_groups(groups.scaled(coefficients))
    for part, span, names, posterior in zip(layout.parts, layout.spans, groups.names, posteriors, strict=False):
        for effect, loadings in zip(part.effects, layout.factor(coefficients)[span, span], strict=True):
            columns = {"effect": effect.name, "group": list(map("#".join, names)), "est": posterior.means @ loadings}
            columns |= {"se": np.sqrt(posterior.covariances @ loadings @ loadings), "mode": posterior.modes @ loadings}
            tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True).drop(columns=["effect"] if len(layout) == 1 else [])
    notes = ["Posterior means, standard deviations and modes, with the coefficients taken as known."]
    if note := groups.rule and groups.rule.note_on_the_posterior:
        notes.append(note)
    return table_of(table.to_dict("list"), notes)


def in_new_groups(fitted: Fitted, new: NewRows, random: np.random.Generator) -> NewRows:
    """Draw new effects and classes for the table's groups.

    Where whole groups are truncated, they are those of such groups as are seen.
    """
    model, parts = fitted.model, fitted.model.expansion.spec.groupings
    if not model.expansion.spec.is_mixture:
        return new
    grouping = grouping_of(parts, new.whole) if parts else Grouping((np.arange(len(new.whole)),))
    sizes = zip(grouping.counts, model.effects.parts, strict=False)
    drawn = [random.normal(size=(count + 1, len(part.effects))) for count, part in sizes]
    if classes := model.effects.classes:
        shares = np.ones((len(classes), grouping.counts[-1]))
        if new.rows.count:
            shares[:, grouping.codes[-1][new.complete]] = classes.by_row(new.rows, fitted.estimates.values)
        drawn.append(classes.numbers[drawn_from(shares, random), None])
    new = new.with_effects(model.effects, _by_row(drawn, grouping.codes))
    if not new.rows.count or (seen := model.selection_in(new.table)) is None:
        return new
    groups = grouping.take(np.flatnonzero(new.complete)) if parts else None
    return replace(new, rows=with_effects_given(model, new.rows, seen, groups, fitted.estimates.values, random))


def posterior_draws(
    fitted: Fitted, new: NewRows, outcome: Outcome, random: np.random.Generator
) -> Callable[[Floats], NewRows]:
    """Make a function of the coefficients that gives the rows effects and classes, drawn from their posterior.

    That of a group is from the estimation data. A row without a group gets new effects.
    """
    model, table = fitted.model, new.whole
    if not model.expansion.spec.is_mixture:
        return lambda _: new
    if not model.expansion.spec.groupings:
        posterior = _given_the_known(model, new, outcome, None)
        return lambda at: replace(
            new, rows=model.effects.placed(new.rows, posterior(at).draw(at, random)[0].T), effects_at=lambda _: None
        )
    groups = FittedGroups(fitted)
    matches = groups.matched(table)
    for _, unknown in matches:
        if unknown:
            raise DataError(
                f"{table.name}: the fit never saw the group '{'#'.join(unknown[0])}', so it cannot impute there"
            )

    def draw(coefficients: Floats) -> NewRows:
        places = [found for found, _ in matches]
        effects = _by_row(groups.posterior.draw(groups.scaled(UserCoefficients(coefficients)), random), places)
        for found, span in zip(places, groups.layout.spans, strict=False):
            effects[span, found < 0] = random.normal(size=(span.stop - span.start, int((found < 0).sum())))
        if (classes := groups.layout.classes) and (alone := places[-1][new.complete] < 0).any():
            shares = classes.by_row(new.rows.take(np.flatnonzero(alone)), coefficients)
            effects[-1, np.flatnonzero(new.complete)[alone]] = classes.numbers[drawn_from(shares, random)]
        return new.with_effects(model.effects, effects)

    return draw


def with_effects_given(
    model: LikelihoodModel,
    rows: Rows,
    outcome: Outcome,
    grouping: Grouping | None,
    coefficients: Floats,
    random: np.random.Generator,
) -> Rows:
    """Give the rows effects and a class for each of their groups, drawn from the posterior given these same rows."""
    if not model.expansion.spec.is_mixture:
        return rows
    drawn = posterior_given(model, rows, outcome, grouping, coefficients).draw(coefficients, random)
    return model.effects.placed(rows, _by_row(drawn, grouping.codes if grouping else [np.arange(rows.count)]))


def posterior_given(
    model: LikelihoodModel,
    rows: Rows,
    outcome: Outcome,
    grouping: Grouping | None,
    coefficients: Floats,
    repeats: Floats | None = None,
) -> IntegratedLikelihood:
    by_row = model.likelihood(rows, outcome, np.ones(rows.count), coefficients)
    return over_groups(model, grouping, repeats=repeats).for_the_posterior(by_row, coefficients)


def _given_the_known(
    model: LikelihoodModel, new: NewRows, outcome: Outcome, grouping: Grouping | None
) -> Callable[[Floats], IntegratedLikelihood]:
    """Make the posterior given those rows that have an outcome, as a function of the coefficients."""
    is_known = ~outcome.is_missing
    # A row without an outcome takes that of another row as a placeholder, with the weight 0.
    filled = outcome.take(np.where(is_known, np.arange(len(is_known)), is_known.argmax()))
    repeats = 1.0 * is_known * read_row_counts(new.table, model.expansion.spec)
    return partial(posterior_given, model, new.rows, filled, grouping, repeats=repeats)


def _by_row(of_groups: Sequence[Floats], codes: Sequence[Indices]) -> Floats:
    """Turn each part's groups × effects into one array of effects × rows."""
    return np.vstack([values[groups].T for values, groups in zip(of_groups, codes, strict=True)])


def given_their_groups(model: LikelihoodModel, new: NewRows, outcome: Outcome) -> NewRows:
    """Have results averaged over the effects' posterior given all the table's rows.

    One without a group stands alone.
    """
    spec, parts = model.expansion.spec, model.expansion.spec.groupings
    if not spec.is_mixture or outcome.is_missing.all():
        return new
    needs_the_groups = len(parts) > 1 or (spec.random and rule_for(model).needs_the_groups)
    if not parts:
        grouping = None
    elif needs_the_groups or all(new.table.has(column.word) for column in parts[0].columns):
        grouping = grouping_of(parts, new.table, may_be_missing=True)
    else:
        caution(f"{new.table.name} has no column for {parts[0].grouping}, so each row is taken as a group of its own")
        grouping = Grouping((np.arange(new.rows.count),))
    posterior = _given_the_known(model, new, outcome, grouping)

    def effects_at(coefficients: Floats) -> RowEffects:
        with np.errstate(all="ignore"):
            return posterior(coefficients).of_rows(coefficients)

    return replace(new, effects_at=effects_at)


def in_fitted_groups(fitted: Fitted, new: NewRows) -> NewRows:
    """Have results computed with the effects of the fit's groups at their posterior means.

    Those differ between any classes, which are averaged over by each group's posterior. Other groups get the prior.
    """
    layout = fitted.model.effects
    if (classes := layout.classes) is None:
        rows = RowsInGroups(fitted, new).rows
        return replace(new, rows=rows, effects_at=partial(prior_effects, layout, rows))
    groups = FittedGroups(fitted)
    places = [found for found, _ in groups.matched(new.table)]
    _warn_of_other_groups(new.table, np.array(places) >= 0)
    mixture, count = mixture_in(groups.posterior), new.rows.count

    def effects_at(coefficients: Floats) -> RowEffects:
        scaled, prior = groups.scaled(UserCoefficients(coefficients)), classes.by_row(new.rows, coefficients)
        shares = np.where(places[-1] >= 0, mixture.posterior(scaled)[:, places[-1]], prior / prior.sum(axis=0))
        if classes.known in new.rows.inputs:
            shares = np.asarray(classes.numbers[:, None] == new.rows.inputs[classes.input], float)
        within = None
        if layout.parts:
            pairs = list(zip(mixture.effects_by_class(scaled), places, strict=False))
            means = np.concatenate([own.means[:, found] for (_, own), found in pairs], axis=2).reshape(-1, len(layout))
            is_known = np.array([found >= 0 for (_, own), found in pairs for _ in range(own.means.shape[2])])
            is_known = np.tile(is_known, len(classes)).T
            root = ~is_known[:, None] * np.eye(len(layout))
            within = NormalEffects.of(layout, classes.in_every_class(new.rows), coefficients, means * is_known, root)
        return ClassEffects(layout, shares, within, np.arange(len(classes) * count).reshape(-1, count))

    return replace(new, effects_at=effects_at)


def _warn_of_other_groups(table: Table, is_known: Flags) -> None:
    if count := int((~is_known).any(axis=0).sum()):
        caution(
            f"{table.name}: in {counted(count, 'row')} a group is not one of the fit's, so its effects are averaged "
            "over. Any interval is that of this average, and too narrow for one new group"
        )


class RowsInGroups:
    """Rows whose effects are the posterior means of the fit's groups. Those of any other group are averaged over.

    `means` and `is_known` are effects × rows.
    """

    def __init__(self, fitted: Fitted, new: NewRows) -> None:
        if fitted.model.effects.classes:
            raise ModelError(
                "with classes(), conditional= gives no intervals, and so does not go with expr=. For one class, set "
                "its index in at="
            )
        self._groups, self._estimates, layout = FittedGroups(fitted), fitted.estimates.values, fitted.model.effects
        self._places = [found for found, _ in self._groups.matched(new.table)]
        pairs = zip(self._places, layout.parts, strict=True)
        self.is_known = np.array([found >= 0 for found, part in pairs for _ in part.effects])
        _warn_of_other_groups(new.table, self.is_known)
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

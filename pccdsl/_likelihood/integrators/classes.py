"""The sum over latent classes: a finite mixture of any family, with any rule for random effects within it.

A group's likelihood is Σ_c π_c L_c. The layer below computes L_c, on a copy of the rows for each class. Scores follow
by Fisher's identity and the Hessian by Louis's, as under quadrature, but here the weights π_c have derivatives too.
"""

from __future__ import annotations

import threading
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._likelihood.contributions import Contribution, Dependence
from pccdsl._likelihood.effects.averaging import ClassEffects
from pccdsl._likelihood.effects.grouping import Grouping, of_groups
from pccdsl._likelihood.effects.shares import ClassShares
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.conditioned import Conditioned, selection_of
from pccdsl._likelihood.integrators.integrated import ROWS_AT_ONCE, GroupEffects, IntegratedLikelihood
from pccdsl._likelihood.integrators.integrator import EffectsRule, Integrator, OverEffects, RuleError
from pccdsl._likelihood.observations.rows import Rows


class Possible(NamedTuple):
    """The layer below, without the units that are impossible in their class, whose derivatives need not be finite.

    `is_possible` marks its units, and `rows` lists its rows, among those of all classes.
    """

    likelihood: Any
    is_possible: Flags
    rows: Indices


class ClassLikelihood(IntegratedLikelihood):
    """The likelihood of groups that each are in one class. Without a `grouping`, each row is a group.

    The grouping's last part has the classes' groups, and `rule` integrates over the effects of the others. The units
    of the layer below are the outermost groups of those effects, or without effects the distinct rows.

    With `memberships`, as classes × groups, it is instead the function that a step of the EM algorithm maximises: the
    mean of ln π_c L_c under those probabilities.
    """

    def __init__(
        self,
        by_row: RowLikelihood,
        grouping: Grouping | None,
        weights: Floats,
        repeats: Floats | None,
        rule: EffectsRule | None,
        memberships: Floats | None = None,
    ) -> None:
        self.by_row, self.weights, self.row_repeats, self.layout = by_row, weights, repeats, by_row.model.effects
        self.grouping, self._is_by_row = grouping or Grouping((np.arange(by_row.rows.count),)), grouping is None
        self.rule, self.memberships, self._groups = rule, memberships, self.grouping.codes[-1]
        assert self.layout.classes is not None
        self.classes: ClassShares = self.layout.classes
        self._possible: Possible | None = None
        self._lock = threading.RLock()

    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        return type(self)(by_row, None if self._is_by_row else grouping, weights, None, self.rule)

    def subset(self, units: Indices) -> Self:
        rows = np.flatnonzero(np.isin(self._groups, units))
        part = self.on(self.by_row.subset(rows), self.grouping.take(rows), self.weights[units])
        part.row_repeats = None if self.row_repeats is None else self.row_repeats[rows]
        part.memberships = None if self.memberships is None else self.memberships[:, units]
        return part

    def given(self, memberships: Floats) -> Self:
        """Return the function of the EM step with these memberships. It shares the layers below with this one."""
        twin = copy(self)
        twin.memberships = memberships
        if self._blocks:
            twin._blocks = [(span, block.given(memberships[:, span])) for span, block in self._blocks]
        return twin

    @cached_property
    def _blocks(self) -> list[tuple[slice, Self]]:
        """Runs of groups that are computed one after another, to bound the memory. Small data have none."""
        groups = len(self.weights)
        count = min(groups, len(self.classes) * self.by_row.rows.count // ROWS_AT_ONCE)
        runs = np.array_split(np.arange(groups), count) if count > 1 else []
        return [(slice(run[0], run[-1] + 1), self.subset(run)) for run in runs]

    # The layers below.

    @cached_property
    def _units(self) -> tuple[Indices, Any]:
        """The rows that the layer below takes, and how often each of its units is in each group, as units × groups.

        The matrix is None if they are the groups themselves.
        """
        from scipy import sparse

        rows, count = np.arange(self.by_row.rows.count), self.by_row.rows.count
        if self.rule is not None:
            groups = of_groups(self._groups, self._of_effects.units)
            return rows, sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        if self._is_by_row and self.row_repeats is None:
            return rows, None
        keys = [*self.by_row.rows.inputs.values(), *self.by_row.outcome.merge_keys()]
        firsts, kinds = distinct_rows(keys, count) or (rows, rows)
        repeats = np.ones(count) if self.row_repeats is None else self.row_repeats
        matrix = sparse.csr_array((repeats, (kinds, self._groups)))
        matrix.eliminate_zeros()
        return firsts, matrix

    @cached_property
    def _of_effects(self) -> Grouping:
        return Grouping(self.grouping.codes[:-1])

    @cached_property
    def _stacked(self) -> RowLikelihood:
        rows = self._units[0]
        return in_every_class(self.by_row if len(rows) == self.by_row.rows.count else self.by_row.subset(rows))

    @cached_property
    def _shares(self) -> Contribution:
        """The term ln π_c, for classes × groups."""
        classes, by_row = self.classes, self.by_row
        rows = classes.in_every_class(by_row.rows.take(of_groups(np.arange(by_row.rows.count), self._groups)))

        def likelihood_of(some: Rows, _: Indices) -> RowLikelihood:
            chunks = classes.formula_set(some.count).whole_chunks(some)
            return RowLikelihood(by_row.model, some, by_row.outcome, np.ones(some.count), chunks)

        dependence = Dependence.of([classes.expression], classes.symbols, classes.coefficients)
        return Contribution(rows, np.arange(rows.count), [], dependence, likelihood_of)

    def _below(self, coefficients: Floats) -> tuple[Possible, Floats]:
        """Find what is possible at these coefficients. Also return the stacked rows' values, with any effects at 0."""
        values, count = self._stacked.values(coefficients), len(self.classes)
        repeats = None if self.row_repeats is None or self.rule is None else np.tile(self.row_repeats, count)
        is_possible = (values != -np.inf) if repeats is None else (values != -np.inf) | (repeats == 0)
        if self.rule is not None:
            is_possible = np.bincount(self._stacked_groups.units, ~is_possible) == 0
        if self._possible is None or (self._possible.is_possible != is_possible).any():
            rows = np.flatnonzero(is_possible if self.rule is None else is_possible[self._stacked_groups.units])
            below: Any = self._stacked if is_possible.all() or not len(rows) else self._stacked.subset(rows)
            if self.rule is not None and len(rows):
                weights, repeats = np.ones(is_possible.sum()), None if repeats is None else repeats[rows]
                below = self.rule.likelihood(below, self._stacked_groups.take(rows), weights, repeats)
            self._possible = Possible(below, is_possible, rows)
        return self._possible, values

    @cached_property
    def _stacked_groups(self) -> Grouping:
        return self._of_effects.repeated(len(self.classes))

    def _by_group(self, values: Floats, is_possible: Flags, impossible: float) -> Floats:
        """Sum a last axis of the possible units within the groups, into the two axes classes × groups."""
        if not is_possible.all():
            values, own = np.full((*values.shape[:-1], len(is_possible)), impossible), values
            values[..., is_possible] = own
        by_unit, matrix = values.reshape(-1, len(is_possible) // len(self.classes)), self._units[1]
        by_group = by_unit if matrix is None else by_unit @ matrix
        return np.asarray(by_group.reshape(*values.shape[:-1], len(self.classes), -1))

    def _weights_below(self, weights: Floats, possible: Possible) -> Floats:
        """Turn weights for classes × groups into those of the possible units."""
        matrix = self._units[1]
        return np.asarray((weights if matrix is None else weights @ matrix.T).ravel()[possible.is_possible])

    # The mixture.

    def _mixed(self, coefficients: Floats, with_scores: bool) -> tuple[Floats, Floats, Possible, Floats | None]:
        """Compute each group's value, and the classes' probabilities as classes × groups.

        The last result has the scores of the possible units, if wanted and if the rule gives them with the values.
        """
        (possible, values), scores = self._below(coefficients), None
        if self.rule is None or not len(possible.rows):
            values = values[possible.rows]
        elif with_scores:
            values, scores = possible.likelihood.values_and_scores(coefficients)
        else:
            values = possible.likelihood.values(coefficients)
        logs = self._by_group(values, possible.is_possible, -np.inf)
        logs = logs + self._shares.spread(self._shares.likelihood.values(coefficients)).reshape(logs.shape)
        if self.memberships is not None:
            shares = self.memberships * (logs != -np.inf)
            shares /= shares.sum(axis=0)
            return np.where(shares == 0, 0, shares * logs).sum(axis=0), shares, possible, scores
        top = np.nan_to_num(logs.max(axis=0), nan=np.nan, neginf=0)
        shares = np.exp(logs - top)
        totals = shares.sum(axis=0)
        return top + np.log(totals), shares / totals, possible, scores

    def _joint_scores(self, of_units: Floats, of_shares: Floats, possible: Possible) -> Floats:
        """Compute the gradients of ln π_c L_c, as coefficients × classes × groups."""
        scores = np.ascontiguousarray(self._by_group(of_units, possible.is_possible, 0.0))
        self._shares.add_scores(scores.reshape(len(scores), -1), of_shares)
        return scores

    def values(self, coefficients: Floats) -> Floats:
        if self._blocks:
            return np.concatenate([block.values(coefficients) for _, block in self._blocks])
        with self._lock, np.errstate(all="ignore"):
            return self._mixed(coefficients, False)[0]

    def posterior(self, coefficients: Floats) -> Floats:
        """Compute each group's probabilities of the classes, given its rows, as classes × groups."""
        if self._blocks:
            return np.hstack([block.posterior(coefficients) for _, block in self._blocks])
        with self._lock, np.errstate(all="ignore"):
            return self._mixed(coefficients, False)[1]

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        if self._blocks:
            each, scores = zip(*(block.values_and_scores(coefficients) for _, block in self._blocks), strict=True)
            return np.concatenate(each), np.hstack(scores)
        with self._lock, np.errstate(all="ignore"):
            values, shares, possible, of_units = self._mixed(coefficients, True)
            if not len(possible.rows):
                return values, np.full((len(coefficients), len(values)), np.nan)
            of_units = possible.likelihood.scores(coefficients) if of_units is None else of_units
            joint = self._joint_scores(of_units, self._shares.likelihood.scores(coefficients), possible)
            return values, np.einsum("pcg,cg->pg", joint, shares)

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights, totals = self.weights if weights is None else weights, Totals.zero(len(coefficients))
        if self._blocks:
            for span, block in self._blocks:
                totals.add(block.totals(coefficients, derivatives, weights[span]))
            return totals
        with self._lock, np.errstate(all="ignore"):
            values, shares, possible, of_units = self._mixed(coefficients, derivatives and self.memberships is None)
            if derivatives and np.isfinite(values).all():
                totals = self._derivatives(coefficients, shares, weights, possible, of_units)
        totals.value, totals.magnitude = float(weights @ values), float(weights @ np.abs(values))
        return totals

    def _derivatives(
        self, coefficients: Floats, shares: Floats, weights: Floats, possible: Possible, of_units: Floats | None
    ) -> Totals:
        """Use Louis's identity: the mean Hessian over the classes, plus the covariance of the scores over them."""
        below, joint_weights = possible.likelihood, shares * weights
        of_prior = self._shares.weights_from(joint_weights.ravel())
        totals, of_shares = self._shares.likelihood.totals_and_scores(coefficients, of_prior)
        if of_units is None and self.memberships is None:
            given_the_class, of_units = below.totals_and_scores(
                coefficients, self._weights_below(joint_weights, possible)
            )
        else:
            given_the_class = below.totals(coefficients, True, self._weights_below(joint_weights, possible))
        if of_units is not None:
            scores = self._joint_scores(of_units, of_shares, possible)
            scores -= np.einsum("pcg,cg->pg", scores, shares)[:, None]
            scores *= np.sqrt(joint_weights)
            flat = scores.reshape(len(scores), -1)
            totals.half_hessian += 0.5 * (flat @ flat.T)
        return totals.add(given_the_class)

    # The posterior of the effects.

    def _with_effects(self, coefficients: Floats) -> tuple[Floats, Possible, Indices]:
        """Return the posterior of the classes, the layer below, and each row's place in that as classes × rows."""
        with self._lock, np.errstate(all="ignore"):
            _, shares, possible, _ = self._mixed(coefficients, False)
        places = np.zeros(len(self.classes) * self.by_row.rows.count, np.intp)
        if self.rule is not None:
            places[possible.rows] = np.arange(len(possible.rows))
        return shares, possible, places.reshape(len(self.classes), -1)

    def _groups_below(self, possible: Possible, places: Indices) -> list[tuple[Indices, Indices]]:
        """For each part of the effects, give its groups' numbers below, as classes × groups, and their class groups."""
        firsts = [of_groups(np.arange(len(codes)), codes) for codes in self._of_effects.codes]
        return [
            (possible.likelihood.grouping.codes[part][places[:, rows]], self._groups[rows])
            for part, rows in enumerate(firsts)
        ]

    def effects_by_class(self, coefficients: Floats) -> list[tuple[Floats, GroupEffects]]:
        """For each part, give its groups' probabilities of the classes, and their effects in each, classes first."""
        shares, possible, places = self._with_effects(coefficients)
        each = possible.likelihood.of_groups(coefficients) if self.rule else []
        return [
            (shares[:, groups], GroupEffects(own.means[below], own.covariances[below], own.modes[below]))
            for own, (below, groups) in zip(each, self._groups_below(possible, places), strict=True)
        ]

    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        """Give the moments of the mixture over the classes, and the mode in the likeliest class."""
        mixed = []
        for shares, own in self.effects_by_class(coefficients):
            means = np.einsum("cg,cgi->gi", shares, own.means)
            apart = own.means - means
            covariances = np.einsum("cg,cgij->gij", shares, own.covariances + apart[..., None] * apart[:, :, None])
            mixed.append(GroupEffects(means, covariances, own.modes[shares.argmax(axis=0), np.arange(len(means))]))
        return mixed

    def of_rows(self, coefficients: Floats) -> ClassEffects:
        shares, possible, places = self._with_effects(coefficients)
        within = possible.likelihood.of_rows(coefficients) if self.rule else None
        return ClassEffects(self.layout, shares[:, self._groups], within, places)

    def draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        """Draw each group's class, and then the effects given that. The classes' numbers come last, as groups × 1."""
        shares, possible, places = self._with_effects(coefficients)
        chosen = drawn_from(shares, random)
        effects = possible.likelihood.draw(coefficients, random) if self.rule else []
        drawn = [
            own[below[chosen[groups], np.arange(len(groups))]]
            for own, (below, groups) in zip(effects, self._groups_below(possible, places), strict=True)
        ]
        return [*drawn, np.where(np.isnan(shares[0]), np.nan, self.classes.numbers[chosen])[:, None]]

    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        return self.draw(coefficients, random)

    def over_effects(self, coefficients: Floats) -> tuple[OverEffects, RowLikelihood]:
        """Return the integrator of the effects with its rows, with each unit weighted by its class's posterior."""
        shares, possible, _ = self._with_effects(coefficients)
        below, weights = possible.likelihood, self._weights_below(np.nan_to_num(shares) * self.weights, possible)
        assert self.rule is not None
        return OverEffects(weights, below.row_repeats, rule=self.rule, grouping=below.grouping), below.by_row


def drawn_from(shares: Floats, random: np.random.Generator) -> Indices:
    """Draw one class, counted from 0, for each column of classes × groups."""
    below = shares.cumsum(axis=0)
    return np.asarray((random.uniform(size=shares.shape[1]) * below[-1] >= below[:-1]).sum(axis=0))


def in_every_class(by_row: RowLikelihood) -> RowLikelihood:
    """Build the likelihood of a copy of the rows for each class. Without classes, return it as it is."""
    if (classes := by_row.model.effects.classes) is None:
        return by_row
    rows = np.tile(np.arange(by_row.rows.count), len(classes))
    return by_row.on(classes.in_every_class(by_row.rows), by_row.outcome.take(rows), by_row.weights[rows])


def mixture_in(likelihood: Likelihood) -> ClassLikelihood:
    """Find the sum over the classes in what `OverClasses` has made, leaving aside any truncation of whole groups."""
    mixture = likelihood.outcomes if isinstance(likelihood, Conditioned) else likelihood
    assert isinstance(mixture, ClassLikelihood)
    return mixture


@dataclass(frozen=True, eq=False)
class OverClasses(Integrator):
    """Sums each unit over the classes. `weights` are the groups', and None where each row has its own class."""

    weights: Floats | None = None
    repeats: Floats | None = None
    grouping: Grouping | None = None
    rule: EffectsRule | None = None

    @property
    def is_costly(self) -> bool:
        return self.rule is not None and self.rule.is_costly

    def likelihood(self, by_row: RowLikelihood) -> IntegratedLikelihood:
        settings = self.grouping, by_row.weights if self.weights is None else self.weights, self.repeats, self.rule
        outcomes, selection = ClassLikelihood(by_row, *settings), selection_of(by_row)
        return outcomes if selection is None else Conditioned(outcomes, ClassLikelihood(selection, *settings))

    def with_rule(self, rule: EffectsRule) -> OverClasses:
        return self if rule == self.rule else replace(self, rule=rule)

    def without_effects(self) -> OverClasses:
        return replace(self, rule=None, grouping=self.grouping and Grouping(self.grouping.codes[-1:]))

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        if self.rule is None:
            return RuleError(0.0)
        integrator, by_row = mixture_in(likelihood).over_effects(scaled)
        return integrator.error(integrator.likelihood(by_row), scaled)

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> OverClasses:
        if self.rule is None:
            return self
        integrator, stacked = mixture_in(self.likelihood(by_row)).over_effects(scaled)
        return self.with_rule(integrator.refined(stacked, scaled).rule)

    def for_the_posterior(self, by_row: RowLikelihood, scaled: Floats) -> IntegratedLikelihood:
        if self.rule is None:
            return self.likelihood(by_row)
        size = mixture_in(self.likelihood(by_row)).over_effects(scaled)[0].size
        return self.with_rule(self.rule.for_the_posterior(size)).refined(by_row, scaled).likelihood(by_row)

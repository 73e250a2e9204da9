"""Averages of predictions over the rows' random effects and classes, by quadrature that is refined to convergence."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import caution, muted
from pccdsl._expand.symbols import Input
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._parallel.lanes import map_in_lanes

CELLS = 131_072
"""The number of pairs of a row and a node that are computed at once, which bounds the memory in use."""
_REACHES = {9.0: 1e-17, 6.6: 1e-9}
"""The radii, in sds, at which a rule is cut off, each with about the probability that lies beyond.

The narrower is tried where the wider gives NaN, since a formula need not be valid far out.
"""
_HERMITE_NODES = {2: (10, 15, 22, 33, 50, 75, 110), 3: (7, 10, 14, 20, 30, 44), 4: (5, 7, 10, 14), 5: (4, 6, 8)}
"""By the number of dimensions, the Gauss–Hermite nodes in each that are tried in turn. The cost is their product."""
_LARGEST_SILENT_CHANGE = 1e-3
"""The relative change between the last two rules that gets a warning. The error of the finer one is far smaller."""
_LARGEST_SILENT_MASS = 1e-4
"""The share of a mass() beyond the last class that an average may leave out. It would show in the fourth digit."""
_SHARE_FAR_OUT = 0.1
"""The share of a result that may come from between the two radii. With less, under 0.1% lies beyond the wider."""


class AveragingRule(NamedTuple):
    """A quadrature rule for a standard normal vector. `nodes` are dimensions × nodes, and the `weights` sum to 1."""

    nodes: Floats
    weights: Floats


def hermite_product(count: int, dimensions: int) -> AveragingRule:
    """Build the product rule with `count` Gauss–Hermite nodes in each dimension."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.array(list(itertools.product(range(count), repeat=dimensions))).T
    return AveragingRule(nodes[grid], (weights / weights.sum())[grid].prod(axis=0))


@lru_cache(maxsize=64)
def _rule(dimensions: int, level: int, reach: float) -> AveragingRule | None:
    """Return the rule at this level of refinement, cut off at the radius `reach`, or None if there is none so fine.

    One dimension has the trapezoidal rule, whose error is squared each time that its step is halved. Two to five have
    Gauss–Hermite products, and more have antithetic quasi-random points.
    """
    if dimensions == 1 and level < 10:
        nodes = np.linspace(-reach, reach, 20 * 2**level + 1)
        rule = AveragingRule(nodes[None], np.exp(-(nodes**2) / 2))
    elif level < len(_HERMITE_NODES.get(dimensions, ())):
        rule = hermite_product(_HERMITE_NODES[dimensions][level], dimensions)
    elif dimensions > max(_HERMITE_NODES) and level < 2:
        from scipy.stats import qmc

        nodes = qmc.MultivariateNormalQMC(np.zeros(dimensions), seed=level).random(2048 * 4**level).T
        rule = AveragingRule(np.hstack([nodes, -nodes]), np.ones(2 * nodes.shape[1]))
    else:
        return None
    is_near = np.linalg.norm(rule.nodes, axis=0) <= reach + 1e-9
    return AveragingRule(rule.nodes[:, is_near], rule.weights[is_near] / rule.weights[is_near].sum())


@dataclass(frozen=True, eq=False)
class RowEffects(ABC):
    """The distribution of each row's standardised effects."""

    layout: EffectLayout

    @abstractmethod
    def rules(self, reach: float) -> Iterator[AveragingRule]:
        """Yield the rules to try, from coarse to fine."""

    @abstractmethod
    def at(self, rule: AveragingRule, rows: Indices) -> tuple[Floats, Floats]:
        """Return the effects at the rule's nodes (effects × nodes × rows), and their weights (nodes × rows)."""

    @property
    def slack(self) -> float:
        """The difference between two rules that is negligible, as a share of a row's largest result."""
        return 0.0

    def repeated(self, rows: Rows, rule: AveragingRule, chosen: Indices) -> tuple[Rows, Floats]:
        """Repeat the chosen rows once for each node, and return them with their weights."""
        effects, weights = self.at(rule, chosen)
        return self.layout.placed(rows.take(np.tile(chosen, len(weights))), effects.reshape(len(effects), -1)), weights


@dataclass(frozen=True, eq=False)
class NormalEffects(RowEffects):
    """Normally distributed effects: `centre` + `basis` @ a standard normal vector.

    `centre` is rows × effects, and `basis` is rows × effects × random predictors.
    """

    centre: Floats
    basis: Floats
    phases: Floats | None = None
    """For one random predictor, a number for each row: its nodes are moved so that, plus this, they are whole steps.

    The trapezoidal rule is as accurate wherever it starts. So rows that differ only in a shift can share their nodes.
    """
    slopes: int = 0
    """How many of the last directions move no predictor, but only its slope in a column.

    A mixed derivative is at most quadratic in those, so the two nodes ±1 average over each of them exactly.
    """

    @staticmethod
    def of(
        layout: EffectLayout,
        rows: Rows,
        coefficients: Floats,
        centre: Floats,
        root: Floats,
        moving: Sequence[Input] = (),
    ) -> NormalEffects:
        """Build them from a mean and a `root`, with `root` @ `root`′ the covariance. Either may be common to all rows.

        Only the directions that move a random predictor are kept. Holding those fixed leaves first derivatives exact.
        For mixed derivatives in the `moving` columns, the direction of each random slope in them is kept too.
        """
        loadings = (
            layout.directions(rows, moving).transpose(2, 0, 1) @ np.nan_to_num(layout.factor(coefficients)) @ root
        )
        basis = root @ np.linalg.qr(np.nan_to_num(loadings).swapaxes(1, 2))[0]
        return NormalEffects(
            layout,
            np.broadcast_to(centre, (rows.count, len(layout))),
            np.broadcast_to(basis, (rows.count, *basis.shape[1:])),
            slopes=max(0, basis.shape[2] - int(layout.is_used[layout.carriers].sum())),
        )

    @property
    def slack(self) -> float:
        return 1e-8 if self.basis.shape[2] - self.slopes > 1 else 0.0

    def rules(self, reach: float) -> Iterator[AveragingRule]:
        for level in itertools.count():
            if (rule := _rule(self.basis.shape[2] - self.slopes, level, reach)) is None:
                return
            for _ in range(self.slopes):
                signs = np.repeat([-1.0, 1.0], len(rule.weights))
                rule = AveragingRule(np.vstack([np.tile(rule.nodes, 2), signs]), np.tile(rule.weights / 2, 2))
            yield rule

    def at(self, rule: AveragingRule, rows: Indices) -> tuple[Floats, Floats]:
        nodes, weights = rule.nodes, np.repeat(rule.weights[:, None], len(rows), axis=1)
        if self.phases is not None:
            (evenly,), phases = rule.nodes, self.phases[rows, None, None]
            step = np.ptp(evenly) / (len(evenly) - 1)
            nodes = evenly + (step * np.round(phases / step) - phases)
            weights = np.exp(-(nodes[:, 0].T ** 2) / 2) * (np.abs(nodes[:, 0].T) <= evenly[-1])
            weights /= weights.sum(axis=0)
        return (self.centre[rows, :, None] + self.basis[rows] @ nodes).transpose(1, 2, 0), weights


@dataclass(frozen=True, eq=False)
class DiscreteEffects(RowEffects):
    """Effects that take finitely many values in each group, as at the nodes of adaptive quadrature.

    `values` are nodes × groups × effects, and their probabilities `shares` are nodes × groups. `groups` has the group
    of each row.
    """

    values: Floats
    shares: Floats
    groups: Indices

    def rules(self, reach: float) -> Iterator[AveragingRule]:
        yield AveragingRule(self.shares[:0], self.shares[:, 0])

    def at(self, rule: AveragingRule, rows: Indices) -> tuple[Floats, Floats]:
        return self.values[:, self.groups[rows]].transpose(2, 0, 1), self.shares[:, self.groups[rows]]


@dataclass(frozen=True, eq=False)
class ClassEffects(RowEffects):
    """Latent classes with the probabilities `shares`, as classes × rows, and any effects `within` them.

    `places` has, in the same shape, the row of `within` for each class. If the shares are the prior's, they depend on
    the coefficients, and the repeated rows are marked so that derivatives can allow for that.
    """

    shares: Floats
    within: RowEffects | None
    places: Indices
    is_prior: bool = False

    @property
    def slack(self) -> float:
        return self.within.slack if self.within else 0.0

    def rules(self, reach: float) -> Iterator[AveragingRule]:
        """Yield the rules of the effects, with their weights once for each class."""
        for rule in self.within.rules(reach) if self.within else [AveragingRule(np.zeros((0, 1)), np.ones(1))]:
            yield AveragingRule(rule.nodes, np.tile(rule.weights, len(self.shares)))

    def at(self, rule: AveragingRule, rows: Indices) -> tuple[Floats, Floats]:
        assert self.layout.classes is not None
        count, own = len(self.shares), AveragingRule(rule.nodes, rule.weights[: len(rule.weights) // len(self.shares)])
        effects, weights = np.zeros((len(self.layout), 1, count * len(rows))), np.ones((1, count * len(rows)))
        if self.within:
            effects, weights = self.within.at(own, self.places[:, rows].ravel())
        numbers = np.broadcast_to(np.repeat(self.layout.classes.numbers, len(rows)), weights.shape)
        shares = self.shares[:, rows].ravel()
        weights = np.where(shares == 0, 0, weights * shares).reshape(-1, len(rows))
        return np.concatenate([effects, numbers[None]]).reshape(-1, *weights.shape), weights

    def repeated(self, rows: Rows, rule: AveragingRule, chosen: Indices) -> tuple[Rows, Floats]:
        assert self.layout.classes is not None
        repeated, weights = super().repeated(rows, rule, chosen)
        marks = {self.layout.classes.averaged: np.ones(repeated.count)} if self.is_prior else {}
        return repeated.with_inputs(marks), weights


def prior_effects(
    layout: EffectLayout, rows: Rows, coefficients: Floats, moving: Sequence[Input] = ()
) -> RowEffects | None:
    """Return the distribution of the effects and the class in new groups, or None if there is nothing to average over.

    An effect that `EffectLayout.known` has marked in a row keeps its value there, and so does a class that is known.
    """
    effects, classes = normal_effects(layout, rows, coefficients, moving), layout.classes
    if classes is None or not layout.depends_on_the_class or classes.known in rows.inputs:
        return effects
    shares = classes.by_row(rows, coefficients)
    totals = shares.sum(axis=0)
    if (lost := 1 - np.nanmin(totals, initial=1)) > _LARGEST_SILENT_MASS:
        caution(f"up to {lost:.2g} of the mass() lies beyond the classes, so this result is too near them; list more")
    return ClassEffects(layout, shares / totals, effects, np.broadcast_to(np.arange(rows.count), shares.shape), True)


def normal_effects(
    layout: EffectLayout, rows: Rows, coefficients: Floats, moving: Sequence[Input] = ()
) -> RowEffects | None:
    """Return the same for the effects alone."""
    if not layout.is_used.any():
        return None
    if (is_known := layout.known_in(rows)) is None:
        return NormalEffects.of(layout, rows, coefficients, np.zeros(1), np.eye(len(layout)), moving)
    if is_known.all():
        return None
    centre = np.where(is_known, [rows.inputs[key] for key in layout.inputs], 0).T
    return NormalEffects.of(layout, rows, coefficients, centre, ~is_known.T[:, None] * np.eye(len(layout)), moving)


OfRows = Callable[[Rows, Floats, Indices], Floats]
"""Takes rows repeated for each node, their weights (nodes × rows) and their numbers, and returns rows × results."""
Blocks = Callable[[], Iterator[tuple[Rows, Floats, Indices]]]
"""Starts a pass over all the rows, and yields the arguments of an `OfRows` for one block of them at a time."""


def _at_nodes(
    rows: Rows, effects: RowEffects | None, rule: AveragingRule | None, block: Indices
) -> tuple[Rows, Floats]:
    if effects is None or rule is None:
        return rows if len(block) == rows.count else rows.take(block), np.ones((1, len(block)))
    return effects.repeated(rows, rule, block)


@dataclass(frozen=True)
class Averaging:
    """Averages results over the effects, refining the rule until they converge.

    The first `watched` results must converge, each to six digits or to `slack` times the largest of its row. About
    `cells` pairs of a row and a node are computed at once. If the results are `bounded`, as probabilities are, and
    need only an absolute accuracy of 1e-9, then the narrow radius serves.
    """

    watched: int | None = None
    slack: float = 1e-15
    cells: int = CELLS
    bounded: bool = False

    def of_each_row(
        self, rows: Rows, effects: RowEffects | None, compute: OfRows, among: Indices | None = None
    ) -> Floats:
        """Average the results of each row, or of those `among` them, and return rows × results.

        Without `effects`, the rows are taken as they are.
        """

        def by_rule(rule: AveragingRule | None, chosen: Indices) -> Floats:
            def of_block(block: Indices) -> Floats:
                return compute(*_at_nodes(rows, effects, rule, block), block)

            return np.concatenate(map_in_lanes(of_block, self._blocks(chosen, rule)))

        every = np.arange(rows.count) if among is None else among
        return by_rule(None, every) if effects is None else self._converged(effects, by_rule, every)

    def of_all_rows(self, rows: Rows, effects: RowEffects | None, compute: Callable[[Blocks], Floats]) -> Floats:
        """Compute one vector from all the rows and their effects. Only that must converge, and not each row's part."""

        def by_rule(rule: AveragingRule | None, _: Indices) -> Floats:
            blocks = self._blocks(np.arange(rows.count), rule)
            with np.errstate(all="ignore"):
                return compute(lambda: ((*_at_nodes(rows, effects, rule, block), block) for block in blocks))[None]

        one = np.arange(1)
        return np.asarray((by_rule(None, one) if effects is None else self._converged(effects, by_rule, one))[0])

    def _blocks(self, chosen: Indices, rule: AveragingRule | None) -> list[Indices]:
        size = max(1, self.cells // (len(rule.weights) if rule else 1))
        return [chosen[start : start + size] for start in range(0, len(chosen), size)]

    def _converged(
        self, effects: RowEffects, by_rule: Callable[[AveragingRule, Indices], Floats], every: Indices
    ) -> Floats:
        """Refine within the wide radius, and fall back on the narrow one for rows whose result is not a number."""
        wide, narrow = (
            partial(replace(self, slack=max(self.slack, effects.slack, beyond))._refined, effects.rules(reach), by_rule)
            for reach, beyond in _REACHES.items()
        )
        if self.bounded:
            return narrow(every)[0]
        results, unsettled = wide(every)
        if (is_invalid := np.isnan(results[:, : self.watched]).any(axis=1)).any():
            results[is_invalid] = narrow(every[is_invalid])[0]
        elif len(unsettled):
            # A rule also fails to settle if the result has not died away where it ends, as exp(u) under a huge sd.
            whole = results[unsettled[:1], : self.watched]
            with muted():
                inner = narrow(every[unsettled[:1]])[0][:, : self.watched]
            if (np.abs(whole - inner) > _SHARE_FAR_OUT * np.abs(whole).max()).any():
                caution(
                    "this average over the random effects is made up largely by effects of more than six standard "
                    "deviations, and is too small, since those beyond nine are left out"
                )
        return results

    def _refined(
        self, rules: Iterator[AveragingRule], by_rule: Callable[[AveragingRule, Indices], Floats], chosen: Indices
    ) -> tuple[Floats, Indices]:
        """Return each row's results by the finest rule that it needs, and the places of those that did not converge."""
        results, unsettled, change = by_rule(next(rules), chosen), np.arange(len(chosen)), np.zeros(1)
        for rule in rules:
            finer = by_rule(rule, chosen[unsettled])
            with np.errstate(all="ignore"):
                largest = np.abs(np.nan_to_num(finer, posinf=0, neginf=0)).max(axis=1, keepdims=True)
                sizes = np.abs(finer) + 1e6 * self.slack * largest + 1e-12
                change = np.nan_to_num(np.abs(finer - results[unsettled]) / sizes)[:, : self.watched].max(axis=1)
            results[unsettled] = finer
            if not len(unsettled := unsettled[change > 1e-6]):
                break
        if change.max() > _LARGEST_SILENT_CHANGE:
            caution("the random effects are so large or so many that an average over them is good to a few digits only")
        return results, unsettled

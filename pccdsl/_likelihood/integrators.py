"""From the likelihood of rows to that of independent units. An integrator knows no family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import group_codes
from pccdsl._errors import DataError
from pccdsl._expand.effects import takes_laplace
from pccdsl._likelihood.effects import panels
from pccdsl._likelihood.effects.grouping import Grouping, read_grouping
from pccdsl._likelihood.effects.integrated import IntegratedLikelihood
from pccdsl._likelihood.effects.laplace import LaplaceLikelihood
from pccdsl._likelihood.effects.laplace_check import LaplaceError, laplace_error
from pccdsl._likelihood.effects.quadrature import GroupedLikelihood, NormalLikelihood
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.model import Model
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.sample import Sample

_NODES = {1: (15, 31, 63, 127), 2: (7, 11, 17, 25, 37), 3: (5, 7, 10, 15)}
"""By the number of effects, the nodes in each dimension that are tried in turn."""
_EXACT_IF_NORMAL = 3
"""Nodes. Where the effects' posterior is normal, the Hessian needs its moments up to the fourth, and no others."""
_NODES_FOR_A_POSTERIOR = {1: 41, 2: 15, 3: 9}
_NEGLIGIBLE = {1: 1e-6, 2: 1e-5, 3: 1e-4}
"""An error of the log-likelihood, for each root of the number of groups."""
_MOST_CELLS = 100_000_000
"""Rows × nodes, beyond which no more nodes are added."""
_MOST_GROUP_NODES = 40_000_000
"""Groups × nodes × effects, all of which are held in memory."""


class Integrator:
    """Without a random effect there is nothing to integrate, and each row is a unit."""

    grouping: Grouping | None = None
    nodes: int = 1
    """In each dimension of the effects."""

    @property
    def groups(self) -> Indices | None:
        """Each row's unit: its outermost group, or 0 where the groups are crossed."""
        return None if self.grouping is None else self.grouping.units

    @property
    def group_counts(self) -> list[int]:
        """For each part of the effects."""
        return [] if self.grouping is None else self.grouping.counts

    @property
    def quadrature(self) -> Quadrature | None:
        """Its rule, if it has one."""
        return None

    def error(self, by_row: RowLikelihood, coefficients: Floats) -> float:
        """Of the log-likelihood, under quadrature."""
        return 0.0

    def laplace_error(self, likelihood: Likelihood, coefficients: Floats) -> LaplaceError:
        """For a `likelihood` of its own that is Laplace's approximation."""
        assert isinstance(likelihood, LaplaceLikelihood)
        return laplace_error(likelihood, coefficients)

    @property
    def is_costly(self) -> bool:
        """Whether a search had better start from the model without its effects."""
        return False

    def evaluations(self, coefficients: int) -> int:
        """About how often a row is evaluated for one Hessian."""
        return 1

    def likelihood(self, by_row: RowLikelihood) -> Likelihood:
        return by_row

    def refined(self, by_row: RowLikelihood, coefficients: Floats) -> Integrator:
        """With a rule whose error at these coefficients is negligible; itself if that is the one."""
        return self


@dataclass(frozen=True, eq=False)
class OverEffects(Integrator, ABC):
    """`weights` are the units'. `repeats` says how often each row counts, if not once."""

    weights: Floats
    dimensions: int
    grouping: Grouping = field(kw_only=True)
    repeats: Floats | None = field(default=None, kw_only=True)

    @property
    def is_costly(self) -> bool:
        return self.dimensions > 1 or self.nodes == 1

    @abstractmethod
    def likelihood(self, by_row: RowLikelihood) -> IntegratedLikelihood: ...

    def refined(self, by_row: RowLikelihood, coefficients: Floats) -> OverEffects:
        return self

    def for_the_posterior(self, by_row: RowLikelihood, coefficients: Floats) -> IntegratedLikelihood:
        """With a rule that is good for the effects' distribution too, and not just for its integral."""
        return self.likelihood(by_row)


@dataclass(frozen=True, eq=False)
class Laplace(OverEffects):
    def evaluations(self, coefficients: int) -> int:
        return 20 * coefficients

    def likelihood(self, by_row: RowLikelihood) -> LaplaceLikelihood:
        return LaplaceLikelihood(by_row, self.grouping, self.weights, self.repeats)


@dataclass(frozen=True, eq=False)
class Quadrature(OverEffects):
    """Over the effects of one part."""

    nodes: int = field(kw_only=True)
    is_fixed: bool = False
    """The user has chosen the number of nodes."""
    by_panels: bool = False
    is_normal: bool = False
    """The effects' posterior is known to be normal, and so the rule is exact."""
    _errors: list[tuple[RowLikelihood, Floats, float]] = field(default_factory=list, init=False)
    """The last that was found, with the rows and coefficients. It costs several values of the likelihood."""

    def evaluations(self, coefficients: int) -> int:
        return panels.USUAL_NODES if self.by_panels else int(self.nodes**self.dimensions)

    def likelihood(self, by_row: RowLikelihood) -> GroupedLikelihood:
        kind = panels.PanelLikelihood if self.by_panels else NormalLikelihood if self.is_normal else GroupedLikelihood
        return kind(by_row, self.grouping, self.weights, self.nodes, self.repeats)

    @property
    def quadrature(self) -> Quadrature:
        return self

    @property
    def finer(self) -> Quadrature:
        """Against which the error is judged. It takes nothing for granted about the posterior."""
        if self.is_normal:
            return replace(self, nodes=_NODES[self.dimensions][0], is_normal=False)
        if self.dimensions == 1:
            return (
                replace(self, nodes=2 * self.nodes + 1) if self.nodes < _NODES[1][-1] else replace(self, by_panels=True)
            )
        return replace(
            self, nodes=next((count for count in _NODES[self.dimensions] if count > self.nodes), self.nodes + 5)
        )

    def error(self, by_row: RowLikelihood, coefficients: Floats) -> float:
        """Of the log-likelihood. Panels control their own."""
        for rows, place, error in self._errors:
            if rows is by_row and np.allclose(place, coefficients, rtol=0.01, atol=1e-3):
                return error
        with np.errstate(all="ignore"):
            coarse, fine = (rule.likelihood(by_row).values(coefficients) for rule in (self, self.finer))
            error = abs(float(self.weights @ (fine - coarse)))
        self._errors[:] = [(by_row, coefficients.copy(), error)]
        return error

    def refined(self, by_row: RowLikelihood, coefficients: Floats) -> Quadrature:
        return self.grown(lambda rule: rule.error(by_row, coefficients), float(self.weights.sum()))

    def grown(self, error_of: Callable[[Quadrature], float], groups: float) -> Quadrature:
        """Until its error, in so many groups, is negligible."""
        rule, allowed = self, _NEGLIGIBLE[self.dimensions] * groups**0.5
        while not (rule.is_fixed or rule.by_panels) and rule._may_grow and error_of(rule) > allowed:
            rule = rule.finer
        return rule

    @property
    def _may_grow(self) -> bool:
        nodes = self.finer.evaluations(0)
        is_affordable = nodes * len(self.grouping.units) < _MOST_CELLS and self.finer.fits_in_memory
        return is_affordable and self.finer.nodes <= _NODES[self.dimensions][-1]

    @property
    def fits_in_memory(self) -> bool:
        return self.evaluations(0) * self.dimensions * len(self.weights) <= _MOST_GROUP_NODES

    def for_the_posterior(self, by_row: RowLikelihood, coefficients: Floats) -> GroupedLikelihood:
        rule = replace(self, nodes=max(self.nodes, _NODES_FOR_A_POSTERIOR[self.dimensions]), is_fixed=False)
        return (rule if rule.fits_in_memory else self).refined(by_row, coefficients).likelihood(by_row)


def integrator_for(model: Model, sample: Sample, outcome: Outcome) -> Integrator:
    if not (parts := model.effects.parts):
        return Integrator()
    table, weights = sample.selection.table, sample.weights / sample.unit_weight
    for column in dict.fromkeys(node.word for part in parts for node in part.columns):
        group_codes(table, column)  # For its warnings.
    grouping = read_grouping(parts, table)
    by_unit, instead = weights[np.unique(grouping.units, return_index=True)[1]], "; to count rows, use rowcounts()"
    if grouping.outermost is None and (sample.weights != 1).any():
        raise DataError(
            f"with random(), a weight counts whole groups, and crossed groups have none that is whole{instead}"
        )
    if (uneven := weights != by_unit[grouping.units]).any():
        problem = f"with random(), a weight counts whole groups, so it must be the same in all rows of one{instead}"
        raise table.refuse(uneven, [node.word for node in parts[grouping.outermost or 0].columns], problem)
    integrator = over_effects(model, grouping, by_unit)
    if isinstance(integrator, Quadrature) and not integrator.is_fixed and model.is_normal_in_effects(outcome):
        return replace(integrator, nodes=_EXACT_IF_NORMAL, is_normal=True)
    return integrator


def over_effects(
    model: Model, grouping: Grouping, weights: Floats | None = None, repeats: Floats | None = None
) -> OverEffects:
    """The integrator that the model's text asks for. Without `weights`, each unit counts once."""
    asked, size = model.expansion.spec.intpoints, len(model.effects)
    weights = np.ones(int(grouping.units.max()) + 1) if weights is None else weights
    if takes_laplace(model.effects.parts, asked):
        return Laplace(weights, size, grouping=grouping, repeats=repeats)
    rule = Quadrature(weights, size, bool(asked), grouping=grouping, repeats=repeats, nodes=asked or _NODES[size][0])
    if size > 1 and not rule.fits_in_memory:
        raise DataError(
            f"{len(weights):,} groups with {rule.evaluations(0):,} nodes each are too many for quadrature; "
            "give fewer intpoints(), or intpoints(1) for Laplace's approximation"
        )
    return rule

"""Adaptive Gauss–Hermite quadrature over the effects of one grouping: how many nodes it has, and when it gets more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.integrators.integrated import IntegratedLikelihood
from pccdsl._likelihood.integrators.laplace import Laplace
from pccdsl._likelihood.integrators.quadrature import GroupedLikelihood, NormalLikelihood, PanelLikelihood
from pccdsl._likelihood.integrators.rule import DataSize, EffectsRule, RuleError

_NODES = {1: (15, 31, 63, 127), 2: (7, 11, 17, 25, 37), 3: (5, 7, 10, 15)}
"""By the number of effects, the nodes in each dimension that are tried in turn. Each step about doubles the work."""
_NODES_FOR_A_POSTERIOR = {1: 41, 2: 15, 3: 9}
"""Moments and averages weigh the posterior's tails more than its integral does, and so begin with more nodes."""
_NODES_FOR_ANY_DATA = {1: 63, 2: 17, 3: 9}
"""An exported module cannot add nodes as a fit does, so it has as many as nearly any data need."""
_NEGLIGIBLE_ERROR = {1: 1e-6, 2: 1e-5, 3: 1e-4}
"""The tolerated error in the log-likelihood, per square root of the groups. With more effects, a digit costs more."""
_MOST_CELLS = 100_000_000
"""The most rows × nodes. One Hessian then takes about a minute, and no more nodes are added."""
_MOST_GROUP_NODES = 40_000_000
"""The most groups × nodes × effects. All are held in memory, where a few arrays of this size take a gigabyte."""
_USUAL_NODES_IN_PANELS = 400
"""Panels are halved as each group needs, so this is only a guide to their cost."""


@dataclass(frozen=True)
class Quadrature(EffectsRule):
    """The adaptive Gauss–Hermite rule. Its error is estimated as the difference from the next finer rule."""

    dimensions: int
    nodes: int
    is_fixed: bool = False
    """Whether the user has chosen the number of nodes."""

    @staticmethod
    def first(dimensions: int, asked: int | None) -> Quadrature:
        """Return the rule that a fit begins with. `asked` is the user's intpoints()."""
        return Quadrature(dimensions, asked or _NODES[dimensions][0], is_fixed=bool(asked))

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        return GroupedLikelihood(by_row, grouping, weights, self.nodes, repeats)

    @property
    def points(self) -> int:
        return int(self.nodes**self.dimensions)

    @property
    def is_costly(self) -> bool:
        return self.dimensions > 1

    @property
    def nodes_for_any_data(self) -> int:
        return self.nodes if self.is_fixed else _NODES_FOR_ANY_DATA[self.dimensions]

    def fits_in_memory(self, units: int) -> bool:
        return self.points * self.dimensions * units <= _MOST_GROUP_NODES

    def _finer(self) -> Quadrature:
        counts = _NODES[self.dimensions]
        if self.dimensions > 1:
            return replace(self, nodes=next((count for count in counts if count > self.nodes), self.nodes + 5))
        if self.nodes < counts[-1]:
            return replace(self, nodes=2 * self.nodes + 1)
        return Panels(1, self.nodes, self.is_fixed)

    def error(self, likelihood: IntegratedLikelihood, scaled: Floats) -> RuleError:
        finer = self._finer().likelihood(
            likelihood.by_row, likelihood.grouping, likelihood.weights, likelihood.row_repeats
        )
        with np.errstate(all="ignore"):
            return RuleError(float(likelihood.weights @ (finer.values(scaled) - likelihood.values(scaled))))

    def refined(self, error_of: Callable[[EffectsRule], float], size: DataSize) -> EffectsRule:
        finer = self._finer()
        is_affordable = finer.points * size.rows < _MOST_CELLS and finer.fits_in_memory(size.units)
        if self.is_fixed or not is_affordable or finer.nodes > _NODES[self.dimensions][-1]:
            return self
        is_too_coarse = error_of(self) > _NEGLIGIBLE_ERROR[self.dimensions] * size.weight**0.5
        return finer.refined(error_of, size) if is_too_coarse else self

    def cheaper(self) -> EffectsRule | None:
        return Laplace(is_by_choice=True)

    def for_the_posterior(self, size: DataSize) -> EffectsRule:
        rule = replace(self, nodes=max(self.nodes, _NODES_FOR_A_POSTERIOR[self.dimensions]), is_fixed=False)
        return rule if rule.fits_in_memory(size.units) else self

    @property
    def _name(self) -> str:
        return f"{' × '.join([str(self.nodes)] * self.dimensions)} nodes"

    def statement(self, error: float) -> str:
        return f"By quadrature with {self._name}, the log-likelihood is good to about {max(abs(error), 1e-8):.1g}."

    def advice(self, error: float) -> str:
        return f"The log-likelihood moves by {error:.2g} with more than the {self._name}. Raise intpoints()."


@dataclass(frozen=True)
class Panels(Quadrature):
    """The rule of adaptive panels, the last resort for one effect. It controls its own error, and is never refined."""

    holds_for_any_sd = True

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        return PanelLikelihood(by_row, grouping, weights, self.nodes, repeats)

    @property
    def points(self) -> int:
        return _USUAL_NODES_IN_PANELS

    def refined(self, error_of: Callable[[EffectsRule], float], size: DataSize) -> EffectsRule:
        return self

    @property
    def _name(self) -> str:
        return "adaptive panels"


@dataclass(frozen=True)
class NormalQuadrature(Quadrature):
    """The rule for effects whose posterior is known to be normal.

    It is checked against one that does not assume that.
    """

    nodes: int = 3
    """The Hessian needs the posterior's moments up to the fourth, and three nodes give those exactly."""

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        return NormalLikelihood(by_row, grouping, weights, self.nodes, repeats)

    def _finer(self) -> Quadrature:
        return Quadrature.first(self.dimensions, None)

    def cheaper(self) -> None:
        """So few nodes give an exact Hessian for less than Laplace's approximation gives a gradient."""

    def for_any_rows(self) -> EffectsRule:
        return Quadrature(self.dimensions, self.nodes)

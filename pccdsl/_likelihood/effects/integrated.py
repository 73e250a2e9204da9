"""What every likelihood with its random effects integrated out can do."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.assembly import Totals
from pccdsl._likelihood.effects.averaging import RowEffects
from pccdsl._likelihood.effects.grouping import Grouping, merged_rows
from pccdsl._likelihood.effects.sampler import EffectSampler
from pccdsl._likelihood.engine import RowLikelihood


@dataclass(frozen=True)
class GroupEffects:
    """The posterior of one part's standardised effects, with a first axis for the groups."""

    means: Floats
    covariances: Floats
    modes: Floats


class IntegratedLikelihood(ABC):
    """`by_row` has the rows that `grouping` arranges, and `weights` are the units'.

    Each row counts as often as `repeats` says, and by default once. Rows that are alike within their groups are merged.
    """

    def __init__(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None) -> None:
        self.by_row, self.grouping, self.weights, self.layout = by_row, grouping, weights, by_row.model.effects
        self.distinct, self.repeats = merged_rows(
            by_row, grouping, np.ones(by_row.rows.count) if repeats is None else repeats
        )
        self._lock = threading.RLock()

    def subset(self, units: Indices) -> Self:
        rows = np.flatnonzero(np.isin(self.grouping.units, units))
        return self.on(self.by_row.subset(rows), self.grouping.take(rows), self.weights[units])

    def scores(self, coefficients: Floats) -> Floats:
        return self.values_and_scores(coefficients)[1]

    @abstractmethod
    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        """The same rule for other rows."""

    @abstractmethod
    def values(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals: ...

    @abstractmethod
    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        """For each part."""

    @abstractmethod
    def of_rows(self, coefficients: Floats) -> RowEffects:
        """The posterior of each row's effects."""

    @abstractmethod
    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        """As `draw`, from what the rule takes for the posterior."""

    def draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        """From the posterior: for each part, groups × standardised effects."""
        codes = [groups[self.distinct] for groups in self.grouping.codes]
        sampler = EffectSampler(self.by_row, self.distinct, self.repeats, codes, coefficients)
        moments = [(part.means, part.covariances) for part in self.of_groups(coefficients)]
        return sampler.improved(self._rough_draw(coefficients, random), moments, random)

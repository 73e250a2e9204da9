"""Whether some age explains all of a case's traits, and if none does, which trait is at fault."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from pccdsl._arrays import Floats
from pccdsl._errors import listing
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid
from pccdsl.age._reference import Reference, standardised
from pccdsl.age._surprise import chances_given_the_rest

_AGES = 161
_PLAUSIBLE = 0.02
_HOPELESS = 200
"""How many times rarer than a contradictory case one must be to get no estimate."""
_FAR_OUTSIDE = 7.0
"""In sds. However heavy the tails, the reference cannot vouch for such a measurement."""
_SLIPS = (10, 0.1, 100, 0.01, 1000, 0.001, 25.4)
_CLEARLY_BETTER = 30


@dataclass(frozen=True)
class Explanation:
    """`chance` is about the probability of a case with so rare a trait, given its others."""

    chance: float = 1.0
    is_contradictory: bool = False
    is_hopeless: bool = False
    at_fault: list[int] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def explanations(reference: Reference, grid: AgeGrid, cases: Cases, surprise: float) -> list[Explanation]:
    """Only ages of the reference count. Beyond them a widening sd would explain anything."""
    youngest, oldest = reference.ages
    spacing = np.linspace(0, 1, _AGES) ** (2 if youngest < 0.01 * oldest else 1)
    low, high = max(youngest, grid.prior.low), min(oldest, grid.prior.high)
    ages, all_ages = (a + (b - a) * spacing for a, b in [(low, high) if low < high else reference.ages, reference.ages])
    whose = "no age" if low >= high or (low, high) == reference.ages else "no age that the prior allows"

    @lru_cache(maxsize=64)
    def moments(settings: tuple[int, ...]) -> Floats:
        """Two sets of ages × (mean, sd) × traits × the ages under each setting."""
        at = cases.covariates.values(np.repeat(settings, _AGES))
        return np.array([reference.moments(at, np.tile(each, len(settings))) for each in (ages, all_ages)])

    usual = reference.grid("weibull").density_at(ages.clip(youngest, oldest)) * np.gradient(ages)

    def prior(case: int) -> Floats:
        return np.outer(cases.covariates.shares[case, : len(cases.covariates.possible(case))], usual).ravel()

    return [
        _Case(reference, cases.limits[:, :, case], moments(tuple(settings)), prior(case), surprise).explanation(whose)
        if len(settings := cases.covariates.possible(case)) and count
        else Explanation()
        for case, count in enumerate(cases.trait_counts)
    ]


class _Case:
    """`limits` is traits × 2. `moments` are the means and sds along the prior's ages, and the reference's."""

    def __init__(self, reference: Reference, limits: Floats, moments: Floats, prior: Floats, surprise: float) -> None:
        self.reference, self.limits, self.prior, self.surprise = reference, limits, prior, surprise
        self.allowed, self.anywhere = moments
        self.scored: list[int] = np.flatnonzero(~np.isnan(limits[:, 0])).tolist()
        self.measured = [trait for trait in self.scored if not reference.traits[trait].stages]

    def _chances(self, traits: list[int], factors: Floats | float = 1.0) -> Floats:
        """Of these traits alone. `factors` multiply the values."""
        means, sds = self.allowed[:, traits].swapaxes(1, 2)
        low, high = standardised((self.limits.T * factors)[:, None, traits], means, sds)
        correlations, is_measured = self.reference.correlations[np.ix_(traits, traits)], np.isin(traits, self.measured)
        with np.errstate(all="ignore"):
            return chances_given_the_rest(
                low, high, is_measured, correlations, self.reference.df, np.log(sds), self.prior
            )

    def _chance(self, without: list[int], factors: Floats | float = 1.0) -> float:
        traits = [trait for trait in self.scored if trait not in without]
        return min(1.0, float(self._chances(traits, factors).min())) if traits else 1.0

    def _outside(self, trait: int) -> float:
        """How many sds a measurement lies from the nearest mean at any age."""
        return float(np.nanmin(np.abs(self.limits[trait, 0] - self.anywhere[0, trait]) / self.anywhere[1, trait]))

    def _slip(self, traits: list[int]) -> float | None:
        """A factor of units with which these measurements would suit the rest."""
        is_slipped = np.isin(range(len(self.limits)), traits)
        fitting = (slip for slip in _SLIPS if self._chance([], np.where(is_slipped, slip, 1)) > _PLAUSIBLE)
        return next(fitting, None) if traits and set(traits) <= set(self.measured) else None

    def _at_fault(self, outside: list[int]) -> tuple[list[int], list[int]]:
        """The traits without which the rest agree, if that is clear; and those that could be meant."""
        if outside and self._slip(self.measured):
            return self.measured, self.measured
        if outside and self._chance(outside) >= self.surprise:
            return outside, outside
        without = {trait: self._chance([trait]) for trait in self.scored}
        best = max(without.values())
        suspects = [trait for trait, chance in without.items() if chance >= max(self.surprise, best / _CLEARLY_BETTER)]
        slipped = [trait for trait in suspects if self._slip([trait])]
        if len(chosen := slipped if len(slipped) == 1 else suspects) == 1:
            return chosen, chosen
        if not suspects and self._slip(self.measured):
            return self.measured, self.measured
        odd = [
            trait for trait, chance in zip(self.scored, self._chances(self.scored), strict=True) if chance < _PLAUSIBLE
        ]
        return [], suspects or sorted({*odd, *outside})

    def _named(self, traits: list[int]) -> str:
        return listing(self.reference.traits[trait].name for trait in traits)

    def explanation(self, whose: str) -> Explanation:
        chance, reach = self._chance([]), min(4.0, float(special.stdtrit(self.reference.df, 0.9995)))
        outside = [trait for trait in self.measured if self._outside(trait) > reach]
        if chance >= self.surprise and not outside:
            return Explanation(chance)
        at_fault, suspects = self._at_fault(outside)
        slip, remarks = self._slip(at_fault), []
        is_hopeless = chance < self.surprise / _HOPELESS or any(
            self._outside(trait) > _FAR_OUTSIDE for trait in outside
        )
        is_hopeless |= slip is not None
        if (
            chance < self.surprise
            and at_fault != self.scored
            and not (outside and at_fault in (outside, self.measured))
        ):
            cause = f"{self._named(at_fault)} is at fault" if at_fault else f"check {self._named(suspects)}"
            remarks.append(
                f"the traits contradict each other: {whose} explains them "
                f"all{'' if is_hopeless else ' well'}, and {cause}"
            )
        for trait in outside:
            means, sds = self.anywhere[:, trait]
            least = max(np.nanmin(means - 2 * sds), 0 if np.nanmin(means) > 0 else -np.inf)
            usual = f"{least:.3g} to {np.nanmax(means + 2 * sds):.3g}"
            remarks.append(
                f"{self._named([trait])} = {self.limits[trait, 0]:g} lies outside the reference (its model "
                f"spans about {usual})"
            )
        if slip:
            values = listing(f"{self._named([trait])} = {self.limits[trait, 0] * slip:g}" for trait in at_fault)
            remarks.append(f"it looks like other units or a slipped decimal point, since {values} would fit")
        return Explanation(
            chance, True, is_hopeless, at_fault, remarks or [f"{whose} explains {self._named(self.scored)}"]
        )

"""Whether some age explains all of a case's traits, and if none does, which traits are at fault."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import listing
from pccdsl._normal import interval_moments
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid
from pccdsl.age._reference import Reference, standardised

_AGES = 161
_PLAUSIBLE = 0.02
_SURPRISE = 0.002
"""About how often a case that follows the model is called contradictory."""
_HOPELESS = 200
"""How many times rarer than a contradictory case one must be to get no estimate."""
_FAR_OUTSIDE = 7.0
"""In sds. However heavy the tails, the reference cannot vouch for such a measurement."""
_SLIPS = (10, 0.1, 100, 0.01, 1000, 0.001, 25.4)
_CLEARLY_BETTER = 30


@dataclass(frozen=True)
class Explanation:
    """Whether some age explains a case's traits, and if none does, which traits are at fault and why."""

    is_contradictory: bool = False
    is_hopeless: bool = False
    at_fault: list[int] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def explanations(reference: Reference, grid: AgeGrid, cases: Cases) -> list[Explanation]:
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
        _Case(reference, cases.limits[:, :, case], moments(tuple(settings)), prior(case)).explanation(whose)
        if len(settings := cases.covariates.possible(case)) and count
        else Explanation()
        for case, count in enumerate(cases.trait_counts)
    ]


class _Case:
    """`limits` is traits × 2. `moments` are the means and sds along the prior's ages, and the reference's."""

    def __init__(self, reference: Reference, limits: Floats, moments: Floats, prior: Floats) -> None:
        self.reference, self.limits, self.prior = reference, limits, prior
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
        if outside and self._chance(outside) >= _SURPRISE:
            return outside, outside
        without = {trait: self._chance([trait]) for trait in self.scored}
        best = max(without.values())
        suspects = [trait for trait, chance in without.items() if chance >= max(_SURPRISE, best / _CLEARLY_BETTER)]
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
        if chance >= _SURPRISE and not outside:
            return Explanation()
        at_fault, suspects = self._at_fault(outside)
        slip, remarks = self._slip(at_fault), []
        is_hopeless = chance < _SURPRISE / _HOPELESS or any(self._outside(trait) > _FAR_OUTSIDE for trait in outside)
        is_hopeless |= slip is not None
        is_only_outside = outside and at_fault in (outside, self.measured)
        if chance < _SURPRISE and at_fault != self.scored and not is_only_outside:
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
        return Explanation(True, is_hopeless, at_fault, remarks or [f"{whose} explains {self._named(self.scored)}"])


# How rare each of a case's traits is, given all its others.
#
# Expectation propagation (Minka 2001) stands a normal observation in for each stage. That gives every trait's latent
# distribution given the rest, at every age, for a small part of the cost of the likelihood itself.

_ROUNDS, _DAMPING = 8, 0.6
_EXACT, _SILENT = 1e-9, 1e6
"""The variances of the observations that stand for a measurement, and for a stage that says nothing."""
_FURTHEST = 60.0
_TOGETHER = 2
"""A factor for the test of all the traits together, since it is a second chance to fail."""


def chances_given_the_rest(
    low: Floats, high: Floats, is_measured: Flags, correlations: Floats, df: float, log_sds: Floats, prior: Floats
) -> Floats:
    """For each trait, about the probability that some trait is as rare as it is.

    The limits are standardised, as ages × traits. `prior` has each age's probability. The age is that which the other
    traits point to. But a case that some age explains with ease is not rare, however unusual that age.
    """
    # Further out, a trait is no more impossible, and its moments have no digits.
    excess = np.maximum(low - _FURTHEST, 0) + np.minimum(high + _FURTHEST, 0)
    low, high = np.nan_to_num(low - excess, nan=_FURTHEST), np.nan_to_num(high - excess, nan=1e7)
    centres, variances = np.where(is_measured, low, 0), np.where(is_measured, _EXACT, _SILENT) + 0 * low
    for rounds_left in reversed(range(1 if is_measured.all() else _ROUNDS)):
        precision = np.linalg.inv(correlations + variances[:, :, None] * np.eye(len(correlations)))
        pulls, own = (precision @ centres[:, :, None])[:, :, 0], precision.diagonal(axis1=1, axis2=2)
        mean, sd = centres - pulls / own, np.sqrt(np.maximum(1 / own - variances, 1e-8))
        a, b = (low - mean) / sd, (high - mean) / sd
        logs, cut_mean, cut_variance = interval_moments(a, np.where(is_measured, a + 1, b))
        if rounds_left:
            wanted = np.clip(sd**2 * cut_variance / np.maximum(1 - cut_variance, 1e-12), 1e-4, _SILENT)
            located = (mean + cut_mean * (sd**2 + wanted) / sd) / wanted
            damped = 1 / (_DAMPING / wanted + (1 - _DAMPING) / variances)
            centres = np.where(
                is_measured, centres, damped * (_DAMPING * located + (1 - _DAMPING) * centres / variances)
            )
            variances = np.where(is_measured, variances, damped)

    def of_others(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1, keepdims=True) - values)

    # Under heavy tails, odd other traits make this one's oddness less surprising.
    count = of_others(np.where(is_measured, 1, 1 - cut_variance))
    distance = np.maximum((centres * pulls).sum(axis=1, keepdims=True) - pulls**2 / own, 0)
    narrowing = np.sqrt((1 + count / df) / (1 + distance / df))
    below, above = (special.stdtr(df + count, end * narrowing) for end in (b, -a))
    log_of_stand_in = (np.log(own) - pulls**2 / own) / 2
    corrections = np.where(is_measured, -log_sds, logs - log_of_stand_in)
    of_rest = of_others(corrections) + (np.linalg.slogdet(precision)[1][:, None] - np.log(own)) / 2
    of_rest -= distance / 2 if df == np.inf else (df + count) / 2 * np.log1p(distance / df)
    weights = special.softmax(np.nan_to_num(of_rest + np.log(prior)[:, None], nan=-1e300), axis=0)
    over_ages = 2 * len(correlations) * np.minimum((weights * below).sum(axis=0), (weights * above).sum(axis=0))
    by_age = 2 * len(correlations) * np.minimum(below, above)
    # Under heavy tails odd traits excuse each other. So each must also be likely alone, and all of them together.
    by_age = np.minimum(by_age, 2 * len(correlations) * special.stdtr(df, np.minimum(high, -low)))
    whole, told = (centres * pulls).sum(axis=1), np.where(is_measured, 1, 1 - cut_variance).sum(axis=1) + 1e-9
    by_age = np.minimum(by_age, _TOGETHER * special.fdtrc(told, min(df, 1e6), np.maximum(whole, 0) / told)[:, None])
    at_best = by_age[by_age.min(axis=1).argmax()]
    return np.asarray(np.minimum(at_best, np.maximum(over_ages, min(at_best.min(), 1) ** 3)))

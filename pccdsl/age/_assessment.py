"""Cases taken from their traits to ages, with all that is doubtful about each."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import ModelError, listing
from pccdsl._normal import interval_moments
from pccdsl.age._calibration import (
    INTERVALS,
    AgeEstimates,
    Calibration,
    Likelihoods,
    Validation,
    batches,
    likelihoods_of,
    validation_of,
)
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid, Posteriors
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


# The method of an estimate, and what it finds for each case.

NAMES_OF_INTERVALS = {
    "equal": "equal-tailed",
    "hdi": "highest density",
    "likelihood": "from the likelihood, without a prior",
}
_NOT_EXCLUDED = 3.84
"""The deviance at the limit of a 95% interval."""
_LAST_STRETCH, _CROWDED = 0.05, 0.1
"""A case presses against the reference's end if that share of its ages holds this much of the posterior.

At the young end it takes twice as much: adults' traits are so weak that few of them exclude it.
"""
_OLD_AGE = 80
"""In years. Hardly anyone is older than a reference that reaches it."""
_NEAR_BIRTH = 0.02
"""As a share of the oldest age. Hardly anyone is younger than a reference that begins there."""
_IN_A_TAIL = 0.025
"""With more of the posterior beyond the reference's ages, a limit of the usual interval lies beyond them."""
_ENDS = ("oldest", "youngest")


def interval_share(interval: str, level: float, kinds: tuple[str, ...] = INTERVALS) -> float:
    if interval not in kinds or not 10 <= level < 100:
        raise ModelError(
            f"the interval is {', '.join(kinds[:-1])} or {kinds[-1]}, and its level a percentage such as 95"
        )
    return level / 100


@dataclass(frozen=True)
class Method:
    """All the choices that an estimate rests on. If `plain`, the fit is taken as it stands."""

    reference: Reference
    prior: Any
    interval: str
    level: float
    plain: bool

    def __post_init__(self) -> None:
        interval_share(self.interval, self.level)

    @cached_property
    def grid(self) -> AgeGrid:
        return self.reference.grid(self.prior)

    @cached_property
    def validation(self) -> Validation | None:
        return None if self.plain else validation_of(self.reference.fit)

    @property
    def calibration(self) -> Calibration:
        return self.validation.calibration if self.validation else Calibration()

    @property
    def has_default_prior(self) -> bool:
        return isinstance(self.prior, str) and self.prior.strip() == "weibull"

    @property
    def notes(self) -> list[str]:
        if self.validation and not self.calibration.changes_estimates:
            checked = (
                "are not calibrated, since the reference's people, each scored by a fit without them "
                f"({self.validation.folds} folds), show no clear need for it"
            )
        elif self.validation:
            checked = (
                "are calibrated on the reference's people, each scored by a fit without them "
                f"({self.validation.folds} folds)"
            )
            checked += "" if self.has_default_prior else ", though under the default prior"
        else:
            checked = "are not calibrated" + "; age build would do that" * (not self.plain)
        errors = "take the coefficients as known" if self.plain else "allow for the errors of the coefficients"
        return [
            f"Prior: {self.grid.prior.name}. Intervals: {self.level:g}%, {NAMES_OF_INTERVALS[self.interval]}.",
            f"The estimates {errors}, and {checked}.",
        ]

    def estimates(self, cases: Cases, true_ages: Floats | None = None) -> tuple[AgeEstimates, AgeEstimates]:
        """Under the prior; and those that the intervals come from."""
        estimates = AgeEstimates(
            likelihoods_of(self.reference, self.grid, cases, self.plain, true_ages), self.calibration
        )
        of_interval = estimates
        if self.interval == "likelihood" and not self.has_default_prior:
            flat = self.reference.grid("uniform")
            of_interval = AgeEstimates(likelihoods_of(self.reference, flat, cases, self.plain), self.calibration)
        return estimates, of_interval

    def limits(self, estimates: AgeEstimates) -> Floats:
        return estimates.interval(self.level / 100, self.interval)

    def explanations(self, cases: Cases) -> list[Explanation]:
        return explanations(self.reference, self.grid, cases)


@dataclass(frozen=True)
class Finding:
    """One case. `density` and `open_ends` are of its estimate, or if it has none, of that without the faulty traits."""

    row: dict[str, Any]
    density: Floats
    open_ends: list[str]
    remarks: list[str]
    without: dict[str, Any] | None = None
    """The numbers of `row`, without the faulty traits."""
    allowed_ends: list[str] = field(default_factory=list)
    """The ends of the reference's ages that the traits do not exclude, and beyond which people could well be."""


def assess(method: Method, cases: Cases, older_than: list[float]) -> list[Finding]:
    reference, reasons = method.reference, method.explanations(cases)
    left_out = np.array([np.isin(range(len(reference.traits)), reason.at_fault) for reason in reasons]).T
    again = np.flatnonzero(left_out.any(axis=0) & (cases.is_scored & ~left_out).any(axis=0))
    results = _results(method, cases, older_than)
    reduced = _results(method, cases.take(again).without(left_out[:, again]), older_than) if len(again) else []
    without, findings = dict(zip(again.tolist(), reduced, strict=True)), []
    for case, (result, reason, count) in enumerate(zip(results, reasons, cases.trait_counts, strict=True)):
        remarks, is_hopeless = list(reason.remarks), reason.is_hopeless
        if count and not len(cases.covariates.possible(case)):
            lacking = listing(name for name in reference.others if not reference.levels.get(name))
            remarks = [f"{lacking} is missing; state the probabilities of its values, as in {lacking}_1=0.5"]
            is_hopeless = True
        elif count and np.isnan(result.row["mean"]):
            remarks, is_hopeless = [*remarks, "the traits are impossible at every age that the prior allows"], True
        at_fault, other = listing((reference.traits[trait].name for trait in reason.at_fault), 99), without.get(case)
        if other and not other.row["lb"] <= result.row["mean"] <= other.row["ub"]:
            is_hopeless = True  # The estimate would rest on the very trait that is in doubt.
        shown = result if not is_hopeless else other or Finding({}, np.nan * result.density, [], [])
        open_ends = shown.open_ends if count else []
        said = [*remarks, *["no trait is scored, so this is the prior"] * (not count)]
        if other:
            said.append(
                f"without {at_fault} the age is {other.row['mean']:.3g} ({other.row['lb']:.3g} to "
                f"{other.row['ub']:.3g})"
            )
        for end in open_ends:
            age, limit = (reference.ages[1], "upper") if end == "oldest" else (reference.ages[0], "lower")
            said.append(f"presses against the reference's {end} age ({age:.3g}), so the traits set no {limit} limit")
        statuses = {
            "no estimate": is_hopeless,
            "doubtful": reason.is_contradictory,
            "no traits": not count,
            "open-ended": open_ends,
        }
        numbers = {name: np.nan if is_hopeless else value for name, value in result.row.items()}
        row = {"traits": count, **{name: numbers.pop(name) for name in ("mean", "median", "mode", "lb", "ub", "kl")}}
        row["warning"] = "; ".join(said)
        row["status"] = next((name for name, holds in statuses.items() if holds), "ok")
        row |= {**numbers, "at_fault": at_fault}
        row |= {f"{name}_without": other.row[name] if other else np.nan for name in ("mean", "lb", "ub")}
        findings.append(
            replace(shown, row=row, open_ends=open_ends, remarks=remarks, without=other.row if other else None)
        )
    return findings


def verdicts_on(reference: Reference, cases: Cases) -> pd.DataFrame:
    """Give each case's `status`, `warning` and upper limit `ub`, as `estimate` does by default."""
    method = Method(reference, "weibull", "equal", 95, plain=False)
    rows = [finding.row for batch in batches(len(cases)) for finding in assess(method, cases.take(batch), [])]
    return pd.DataFrame(rows, columns=["status", "warning", "ub"])


def _results(method: Method, cases: Cases, older_than: list[float]) -> list[Finding]:
    estimates, of_interval = method.estimates(cases)
    posteriors, (lower, upper) = estimates.posteriors, method.limits(of_interval)
    columns = {"mean": posteriors.mean, "median": posteriors.quantiles(0.5)[0], "mode": posteriors.mode}
    if method.interval == "likelihood":
        columns["mode"] = np.where(np.isnan(lower), np.nan, of_interval.likelihoods.likeliest)
    columns |= {"lb": lower, "ub": upper, "kl": posteriors.kl}
    columns |= {f"older_than_{age:g}": posteriors.above(age) for age in older_than}
    # Widening spreads a posterior away from an end, but tells nothing new of the ages beyond it.
    views, reference = [estimates, AgeEstimates(estimates.uncalibrated.plain, Calibration())], method.reference
    is_allowed, is_open = {}, {}
    for end in _ENDS:
        allowed = np.array([_allows(reference, view.likelihoods, end) for view in views])
        is_open[end] = (allowed & [_presses(reference, view.posteriors, end) for view in views]).any(axis=0)
        is_allowed[end] = is_open[end] | (allowed.any(axis=0) & _leaves_people_out(reference, end))
    return [
        Finding(
            dict(row),
            posteriors.densities[case],
            open_ends=[end for end in _ENDS if is_open[end][case]],
            remarks=[],
            allowed_ends=[end for end in _ENDS if is_allowed[end][case]],
        )
        for case, row in enumerate(pd.DataFrame(columns).to_dict("records"))
    ]


def _leaves_people_out(reference: Reference, end: str) -> bool:
    """Tell whether many people are older, or younger, than this end of the reference's ages."""
    youngest, oldest = reference.ages
    if end == "oldest":
        return not (reference.may_be_in_years and oldest >= _OLD_AGE)
    return youngest > _NEAR_BIRTH * oldest


def _allows(reference: Reference, likelihoods: Likelihoods, end: str) -> Flags:
    """Tell for each case whether its traits do not exclude this end of the reference's ages."""
    (youngest, oldest), ages = reference.ages, likelihoods.grid.ages
    least = likelihoods.deviances[:, (ages >= youngest) & (ages <= oldest)].min(axis=1, initial=np.inf)
    at_end = [np.interp(oldest if end == "oldest" else youngest, ages, own) for own in likelihoods.deviances]
    return np.asarray(at_end < least + _NOT_EXCLUDED)


def _presses(reference: Reference, posteriors: Posteriors, end: str) -> Flags:
    """Tell for each case whether its posterior is crowded at this end of the reference's ages, or reaches beyond."""
    youngest, oldest = reference.ages
    stretch = _LAST_STRETCH * (oldest - youngest)
    if end == "oldest":
        beyond, is_crowded = posteriors.above(oldest), posteriors.above(oldest - stretch) > _CROWDED
    else:
        beyond, is_crowded = 1 - posteriors.above(youngest), 1 - posteriors.above(youngest + stretch) > 2 * _CROWDED
    if _leaves_people_out(reference, end):
        return np.asarray(is_crowded | (beyond > _IN_A_TAIL))
    return np.asarray((beyond > _IN_A_TAIL) & (end == "oldest"))

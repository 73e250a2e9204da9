"""Cases taken from their traits to ages, with all that is doubtful about each."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import ModelError, listing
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
from pccdsl.age._contradictions import Explanation, explanations
from pccdsl.age._posterior import AgeGrid, Posteriors
from pccdsl.age._reference import Reference

NAMES_OF_INTERVALS = {
    "equal": "equal-tailed",
    "hdi": "highest density",
    "likelihood": "from the likelihood, without a prior",
}
_NOT_EXCLUDED = 3.84
"""The deviance at the limit of a 95% interval."""
_OVERRULED = 9.0
"""The deviance of an age that lies three standard errors from what the traits say."""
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
                f"({self.validation.folds} folds), support no change"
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
            *filter(None, [self.validation.shortfall] if self.validation else []),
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
        remarks, is_hopeless = [*reason.remarks, *result.remarks], reason.is_hopeless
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
            "doubtful": reason.is_contradictory or result.remarks,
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
        if end == "oldest":
            is_open[end] |= posteriors.above(reference.ages[1]) > _IN_A_TAIL
        is_allowed[end] = is_open[end] | (allowed.any(axis=0) & _leaves_people_out(reference, end))
    pairs = zip(columns["median"], estimates.likelihoods.deviances, strict=True)
    at_median = np.array([np.interp(age, estimates.likelihoods.grid.ages, own) for age, own in pairs])
    is_overruled = (at_median > _OVERRULED) & (not method.has_default_prior)
    return [
        Finding(
            dict(row),
            posteriors.densities[case],
            open_ends=[end for end in _ENDS if is_open[end][case]],
            remarks=["the prior overrules the traits, which speak against this age"] * int(is_overruled[case]),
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

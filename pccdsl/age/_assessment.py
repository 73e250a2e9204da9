"""Cases taken from their traits to ages, with all that is doubtful about each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._errors import ModelError, listing
from pccdsl.age._calibration import INTERVALS, AgeEstimates, Calibration
from pccdsl.age._cases import Cases
from pccdsl.age._doubts import Explanation, explanations
from pccdsl.age._likelihoods import likelihoods_of
from pccdsl.age._posterior import AgeGrid
from pccdsl.age._reference import Reference
from pccdsl.age._validation import Validation, validation_of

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
        if self.validation:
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
        return explanations(self.reference, self.grid, cases, self.calibration.surprise)


@dataclass(frozen=True)
class Finding:
    """One case. `density` and `open_ends` are of its estimate, or if it has none, of that without the faulty traits."""

    row: dict[str, Any]
    density: Floats
    open_ends: list[str]
    remarks: list[str]
    without: dict[str, Any] | None = None
    """The numbers of `row`, without the faulty traits."""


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
            remarks, is_hopeless = (
                [f"{lacking} is missing; state the probabilities of its values, as in {lacking}_1=0.5"],
                True,
            )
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
        row |= {
            "warning": "; ".join(said),
            "status": next((name for name, holds in statuses.items() if holds), "ok"),
            **numbers,
        }
        row |= {
            "at_fault": at_fault,
            **{f"{name}_without": other.row[name] if other else np.nan for name in ("mean", "lb", "ub")},
        }
        findings.append(Finding(row, shown.density, open_ends, remarks, other.row if other else None))
    return findings


def _results(method: Method, cases: Cases, older_than: list[float]) -> list[Finding]:
    (estimates, of_interval), (youngest, oldest) = method.estimates(cases), method.reference.ages
    lower, upper = method.limits(of_interval)
    posteriors, stretch = estimates.posteriors, _LAST_STRETCH * (oldest - youngest)
    columns = {"mean": posteriors.mean, "median": posteriors.quantiles(0.5)[0], "mode": posteriors.mode}
    columns |= (
        {"mode": np.where(np.isnan(lower), np.nan, of_interval.likelihoods.likeliest)}
        if method.interval == "likelihood"
        else {}
    )
    columns |= {"lb": lower, "ub": upper, "kl": posteriors.kl}
    columns |= {f"older_than_{age:g}": posteriors.above(age) for age in older_than}
    ends = (
        {}
        if method.reference.may_be_in_years and oldest >= _OLD_AGE
        else {"oldest": (oldest, posteriors.above(oldest - stretch) > _CROWDED)}
    )
    if youngest > 0.02 * oldest:
        ends["youngest"] = youngest, 1 - posteriors.above(youngest + stretch) > 2 * _CROWDED
    ages, findings = method.grid.ages, []
    is_known = (ages >= youngest) & (ages <= oldest)
    for case, row in enumerate(pd.DataFrame(columns).to_dict("records")):
        deviances = estimates.likelihoods.deviances[case]
        limit = deviances[is_known].min(initial=np.inf) + _NOT_EXCLUDED
        open_ends = [end for end, (age, near) in ends.items() if near[case] and np.interp(age, ages, deviances) < limit]
        findings.append(Finding(dict(row), posteriors.densities[case], open_ends, []))
    return findings

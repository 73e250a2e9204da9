"""The case report: one printable page for each case, in plain words."""

from __future__ import annotations

import base64
import datetime
import hashlib
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pccdsl._errors import listing
from pccdsl._report.files import picture_bytes
from pccdsl._report.page import from_template
from pccdsl._shipping import version
from pccdsl.age._assessment import Finding, Method
from pccdsl.age._cases import Cases
from pccdsl.age._plots import report_plot
from pccdsl.age._reference import unit_named_in

_STATUSES = {
    "ok": "estimated without doubt",
    "open-ended": "at an end of the reference's ages",
    "no traits": "without any trait",
    "doubtful": "doubtful",
    "no estimate": "without an estimate",
}


@dataclass(frozen=True)
class Paperwork:
    """What only the analyst knows. `notes` has a text for each case."""

    analyst: str | None
    notes: Sequence[str]
    units: str | None
    age_unit: str | None


def case_report(
    method: Method, cases: Cases, names: Sequence[Any], findings: Sequence[Finding], paperwork: Paperwork
) -> str:
    reference = method.reference
    unit = paperwork.age_unit or (
        "years" if reference.may_be_in_years else unit_named_in(reference.age) or f"units of {reference.age}"
    )
    pages = [
        _Page(method, cases, case, finding, unit).values(names[case], paperwork)
        for case, finding in enumerate(findings)
    ]
    counts = Counter(finding.row["status"] for finding in findings)
    return from_template(
        "pccdsl.age",
        "report.html",
        pages=pages,
        summary=", ".join(f"{counts[status]:,} {words}" for status, words in _STATUSES.items() if counts[status]),
        unit=unit,
        level=f"{method.level:g}",
        analyst=paperwork.analyst,
        date=datetime.date.today().isoformat(),
        basis=_basis(method, unit),
        model=reference.fit.model.text.strip("\n"),
    )


def _basis(method: Method, unit: str) -> list[tuple[str, str]]:
    reference, validation, fit = method.reference, method.validation, method.reference.fit
    staged = sum(bool(trait.stages) for trait in reference.traits)
    digest = hashlib.sha256(f"{fit.model.text}{fit.params.tolist()}{validation}".encode(errors="replace")).hexdigest()
    people = f"{fit.nobs:,} people of known age, from about {reference.ages[0]:.3g} to {reference.ages[1]:.3g} {unit}"
    of_build = f" Built on {validation.date} with pccdsl {validation.version}." if validation else ""
    prior = "that of the reference's own ages" if method.has_default_prior else method.grid.prior.name
    interval = {
        "equal": "The interval leaves equal probability on each side"
        + (", unless it reaches birth." if reference.ages[0] == 0 else "."),
        "hdi": "The interval holds the most probable ages.",
        "likelihood": "The result does not use that: it is the likeliest age, and those that are not ruled out.",
    }[method.interval]
    allowance = "It takes the model as exact." if method.plain else "It allows for the limited size of the reference"
    if not method.plain:
        allowance += (
            ", and is calibrated on people left out of the fit." if method.calibration.changes_estimates else "."
        )
    doubts = [("Caution", each.message) for each in fit.diagnostics if each.kind in ("not_converged", "integration")]
    doubts += [("Caution", f"{message[0].upper()}{message[1:]}.") for message in reference.warnings if fit.converged]
    return [
        ("Reference", f"{validation.reference + ': ' if validation else ''}{people}."),
        (
            "Model",
            f"Mixed cumulative probit of {staged} staged and {len(reference.traits) - staged} measured traits"
            f"{', with heavy tails' * (reference.df < np.inf)}. Fingerprint {digest[:12]}.{of_build}",
        ),
        ("Method", f"The distribution of age before the traits is {prior}. {interval} {allowance}"),
        ("Software", f"pccdsl {version()}"),
        *doubts,
    ]


def _interval(mean: float, lower: float, upper: float) -> tuple[str, str, str]:
    """With about two digits of the interval's width. The limits are rounded outward."""
    digits = int(np.clip(math.ceil(-math.log10(max(upper - lower, 1e-4))) + 1, 0, 4))
    scale = 10**digits
    lower, upper = math.floor(lower * scale + 1e-6) / scale, math.ceil(upper * scale - 1e-6) / scale
    return f"{mean:.{digits}f}", f"{lower:.{digits}f}" if lower else "0", f"{upper:.{digits}f}"


def _percent(chance: float) -> str:
    if not 0.001 <= chance <= 0.999:
        return "less than 0.1%" if chance < 0.5 else "more than 99.9%"
    return f"{chance:.0%}" if 0.05 < chance < 0.95 else f"{chance:.1%}"


@dataclass(frozen=True)
class _Page:
    method: Method
    cases: Cases
    case: int
    finding: Finding
    unit: str

    def values(self, name: Any, paperwork: Paperwork) -> dict[str, Any]:
        row, is_drawn = self.finding.row, len(self.finding.density) and self.finding.row["traits"]
        figure = report_plot(self.method, self.cases, self.case, self.finding, self.unit) if is_drawn else None
        has_estimate = row["status"] not in ("no estimate", "no traits")
        age = row["mean"] if has_estimate else row["mean_without"]
        traits = self.method.reference.traits
        unscored = [traits[number].name for number in np.flatnonzero(~self.cases.is_scored[:, self.case])]
        return {
            "name": name,
            "status": row["status"],
            "numbers": self._numbers(row) if has_estimate else None,
            "conclusion": self._conclusion(),
            "notes": paperwork.notes[self.case],
            "picture": figure and base64.b64encode(picture_bytes(figure, "png")).decode(),
            "left_out": row["at_fault"] if not has_estimate and np.isfinite(age) else "",
            "scores": self._scores(paperwork.units),
            "unscored": listing(unscored, 20),
            "rates": self._rates(age),
            "about_rates": self._about_rates(),
        }

    def _numbers(self, row: Mapping[str, Any]) -> tuple[str, str, str]:
        """A mean could lie outside an interval that does not use the prior."""
        return _interval(row["mode" if self.method.interval == "likelihood" else "mean"], row["lb"], row["ub"])

    def _age_in_words(self, row: Mapping[str, Any]) -> str:
        age, lower, upper = self._numbers(row)
        return f"{age} {self.unit}, with the {self.method.level:g}% interval from {lower} to {upper} {self.unit}"

    def _conclusion(self) -> list[str]:
        """The headline comes first."""
        row, (youngest, oldest), ends = self.finding.row, self.method.reference.ages, self.finding.open_ends
        if row["status"] == "no traits":
            return ["No age can be estimated, since none of the model's traits is scored."]
        sentences = [f"The estimated age is {self._age_in_words(row)}."] if row["status"] != "no estimate" else []
        if sentences and len(ends) == 1 and row["status"] != "doubtful":
            _, lower, upper = self._numbers(row)
            limit = f"{lower} {self.unit} or more" if ends == ["oldest"] else f"{upper} {self.unit} or less"
            is_within = self.method.has_default_prior or self.method.interval == "likelihood"
            given = "If it is within the reference's ages" if is_within else "Under the chosen prior"
            sentences = [
                f"The estimated age is {limit}, by the {self.method.level:g}% interval.",
                f"{given}, it is {self._age_in_words(row)}.",
            ]
        sentences = sentences or ["No age can be given for these data as they were entered."]
        sentences += ["Treat this with caution."] * (row["status"] == "doubtful")
        sentences += [
            re.sub(r"^(the|it|no) ", lambda word: word.group().capitalize(), each) + "."
            for each in self.finding.remarks
        ]
        if self.finding.without and np.isfinite(row["mean_without"]):
            sentences.append(
                f"Without {row['at_fault']}, the estimated age is {self._age_in_words(self.finding.without)}."
            )
        for end in ends:
            age, limit, beyond = (oldest, "upper", "older") if end == "oldest" else (youngest, "lower", "younger")
            sentences.append(
                f"The traits set no {limit} limit: the reference {'ends' if end == 'oldest' else 'begins'} at about "
                f"{age:.3g} {self.unit}, and the person may have been {beyond}."
            )
        for end, edge, side in (("youngest", youngest, "lb"), ("oldest", oldest, "ub")):
            if end not in ends and edge > 0 and abs(row[side] - edge) < 1e-6:
                sentences.append(f"The interval stops at the reference's {end} age, which the traits do not exclude.")
        return sentences + [
            self._chance_in_words(name.removeprefix("older_than_"), chance)
            for name, chance in row.items()
            if name.startswith("older_than_") and np.isfinite(chance)
        ]

    def _chance_in_words(self, threshold: str, chance: float) -> str:
        youngest, oldest = self.method.reference.ages
        bounds = {
            "youngest": f"This rests on where the reference begins, at about {youngest:.3g} {self.unit}: the traits do "
            "not exclude younger ages, and the probability is lower if younger people are possible.",
            "oldest": f"This rests on where the reference ends, at about {oldest:.3g} {self.unit}: the traits do not "
            "exclude older ages, and the probability is higher if older people are possible.",
        }
        said = f"The probability of an age in {self.unit} over {threshold} is {_percent(chance)}."
        return " ".join([said, *(bounds[end] for end in self.finding.allowed_ends)])

    def _scores(self, units: str | None) -> list[tuple[str, str]]:
        """Each cell as it was entered, and the covariates."""
        table, reference, scores = self.cases.table, self.method.reference, []
        for trait, columns, seen in zip(
            reference.traits, self.cases.columns, self.cases.is_scored[:, self.case], strict=True
        ):
            for column in columns if seen else ():
                distinct = table.distinct(column)
                if (code := distinct.codes[self.case]) >= 0:
                    scores.append((column, distinct.texts[code] + (f" {units}" if units and not trait.stages else "")))
        return scores + [(name, self.cases.covariates.described(self.case, name)) for name in reference.others]

    def _rates(self, age: float) -> list[dict[str, Any]]:
        """The band of the estimate, its neighbours, and all ages."""
        if self.method.validation is None or not np.isfinite(age):
            return []
        everyone, *bands = self.method.validation.table(self.method.interval, "estimated").to_dict("records")
        own = max(0, sum(float(re.split(r"[ +]", band["band"])[0]) <= age for band in bands) - 1)
        return [
            {
                "band": band["band"].replace("<", "under ").replace("+", " and over").replace("all", "all ages"),
                "cells": [
                    f"{band['n']:,}",
                    f"{band['coverage']:.1%}",
                    f"{band['rmse']:.2f}",
                    f"{band['bias']:+z.2f}",
                    f"{band['width']:.2f}",
                ],
                "is_own": band is bands[own],
            }
            for band in [*bands[max(own - 1, 0) : own + 2], everyone]
        ]

    def _about_rates(self) -> str:
        if (validation := self.method.validation) is None:
            return (
                "This estimate has no validated error rates, and its interval may be too narrow. A fit from “age "
                "build” has them."
            )
        others = " They were found with other settings than this estimate's." * (
            self.method.level != 95 or not self.method.has_default_prior
        )
        return (
            f"Each person of the reference was estimated, from all their scored traits, by a fit made without them "
            f"({validation.folds} folds). The rates apply to a case from a like population, with as many "
            f"traits.{others}"
        )

"""Profile-likelihood intervals and curves, for a coefficient or a probability."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, ModelError
from pccdsl._estimate.inference.profile import Profile
from pccdsl._likelihood.coordinates.constraints import Bounded
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge
from pccdsl._results.quantities.probabilities import Probabilities, invlogit, read_subset
from pccdsl._syntax.parser import parse
from pccdsl._syntax.reports import Setting
from pccdsl._syntax.source import span_of
from pccdsl._tables import table_of

_CURVE_REACH = 1.7
"""A curve runs to this multiple of the critical deviance, which for a parabola is 1.3 times the interval's width."""
_CURVE_POINTS = 31
"""The points of a curve. More make it smoother, but each is a constrained fit."""


@dataclass(frozen=True)
class _Subject:
    """What is profiled. `shown` maps from the profile's scale to the user's."""

    profile: Profile
    estimate: float
    shown: Callable[[float], float]
    estimability: Estimability
    notes: list[str]


def _subject(fitted: Fitted, what: str, at: Setting, response: str | None) -> _Subject:
    """Set up the profile of `what`, which is a coefficient's name or a probability such as prob(1 2)."""
    estimates = fitted.estimates
    if not estimates.converged:
        raise ModelError("a profile needs a fit that has converged")
    notes: list[str] = []
    if (kind := estimates.vce.kind) != "oim":
        notes.append(
            Doubt(f"A profile interval trusts the likelihood; it does not have the protection of vce({kind}).")
        )
    problem = fitted.problem("A profile")
    if problem.sample.weight_kind == "pw":
        raise ModelError("a profile interval is not valid with sampling weights; use vce(bootstrap)")
    if match := re.fullmatch(r"\s*\{?prob\((.*)\)\}?\s*", what):
        probabilities = Probabilities(fitted, at, response)
        subset = read_subset(parse(span_of(match.group(1)), "numlist"), len(probabilities.values))
        if len(subset) == len(probabilities.values):
            raise ModelError("the probability of all categories together is 1, and has no profile")

        def as_probability(log_odds: float) -> float:
            return round(invlogit(log_odds), 9)

        profile, notes = probabilities.profile(subset), notes + probabilities.population.notes
        estimability = probabilities.estimability([subset])
        return _Subject(profile, as_probability(profile.estimate), as_probability, estimability, notes)
    if response is not None:
        raise ModelError("a response goes with a probability such as prob(1 2); name a coefficient in full")
    try:
        position = fitted.model.coefficients.position(re.sub(r"^\s*_b\[(.*)\]\s*$", r"\1", what))
    except ValueError as error:
        raise ModelError(f"{error}. A profile is of a coefficient, or of a probability such as prob(1 2)") from None
    if estimates.status.get(position) in ("fixed", "omitted"):
        raise ModelError(f"{what} is {estimates.status[position]}, and has no profile")

    # Toward a limit, only the logarithm or logit of a bounded coefficient still has a slope to follow.
    limits = _limits_of(fitted, position) if "boundary" in estimates.status.values() else None

    def coefficient(values: Floats) -> tuple[float, Floats]:
        value, unit = values[position], np.eye(1, len(values), position)[0]
        if limits is None:
            return float(value), unit
        below, above = np.maximum([value - limits.lower, limits.upper - value], 1e-300)
        with np.errstate(all="ignore"):
            return float(np.log(below) - (np.log(above) if above < math.inf else 0)), unit * (1 / below + 1 / above)

    def shown(value: float) -> float:
        with np.errstate(over="ignore"):
            value = value if limits is None else float(limits.constrain(np.float64(value), np))
        return value if abs(value) > 1e-10 * min(1, abs(estimates.interior[position])) else 0.0

    others = at_alternatives(fitted, lambda values: values[[position]])
    estimability = replace(
        judge(fitted, estimates.values[[position]], others),
        # One that runs to infinity is shown as in the fit's table, since its interval is what the user is after.
        unidentified=np.array([estimates.status.get(position) == "unidentified"]),
    )
    profile = Profile(problem, estimates, coefficient, is_linear=limits is None)
    return _Subject(profile, fitted.as_shown(position), shown, estimability, notes)


def _limits_of(fitted: Fitted, position: int) -> Bounded | None:
    """Find a coefficient's limits, if it has simple ones, so that it can be profiled on a log or logit scale."""
    parameter = fitted.parameter_of(position)
    if parameter.is_correlation:
        return Bounded(np.array([position]), -1, 1)
    is_at_zero = fitted.estimates.status.get(position) == "boundary" and 0 < fitted.estimates.values[position] < 1e-8
    if is_at_zero and not parameter.is_bounded:
        return Bounded(np.array([position]), 0, math.inf)  # A limit that was not declared, but that the search met.
    is_plain = parameter.is_bounded and not (parameter.simplex or parameter.ordered)
    return Bounded(np.array([position]), parameter.lower, parameter.upper) if is_plain else None


def profile_interval(fitted: Fitted, what: str, at: Setting, response: str | None, level: float | None) -> pd.DataFrame:
    """Tabulate a profile interval. What is not identified has no estimate, but the data may still bound it."""
    subject, critical = _subject(fitted, what, at, response), fitted.critical(level) ** 2
    lower, upper = (
        math.nan if subject.estimability.collinear[0] else subject.shown(subject.profile.limit(side, critical))
        for side in (-1, 1)
    )
    estimate = subject.estimability.blank(np.array([subject.estimate]))
    notes = subject.notes + subject.estimability.notes([what])
    return table_of({"label": [what], "est": estimate, "lb": [lower], "ub": [upper]}, notes)


def profile_curve(fitted: Fitted, what: str, at: Setting, response: str | None, level: float | None) -> pd.DataFrame:
    """Tabulate the profile to a little beyond the interval: each value, and twice the fall in log-likelihood there."""
    subject = _subject(fitted, what, at, response)
    if subject.estimability.collinear[0]:
        raise ModelError(subject.estimability.notes([what])[0])
    profile = subject.profile
    lower, upper = (profile.limit(side, _CURVE_REACH * fitted.critical(level) ** 2) for side in (-1, 1))
    if not math.isfinite(lower):
        lower = upper - 8 * profile.scale if math.isfinite(upper) else profile.estimate - 4 * profile.scale
    upper = upper if math.isfinite(upper) else lower + 8 * profile.scale
    points = sorted(profile.at(target) for target in np.linspace(lower, upper, _CURVE_POINTS))
    return table_of({"value": [subject.shown(value) for value, _ in points], "deviance": [fall for _, fall in points]})

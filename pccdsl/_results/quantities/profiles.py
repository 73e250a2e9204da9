"""Profile-likelihood intervals and curves, for a coefficient, a probability or any expression."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._errors import Doubt, ModelError, muted
from pccdsl._estimate.inference.profile import Profile
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.quantities.combinations import at_the_estimates, estimand_of
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge
from pccdsl._results.quantities.estimand import Estimand
from pccdsl._results.quantities.expressions import read_subset
from pccdsl._results.quantities.probabilities import Probabilities, invlogit
from pccdsl._results.quantities.scales import LOGARITHM, LOGIT, PLAIN, Scale, within
from pccdsl._results.quantities.subjects import Written
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.reports import Setting, read_nlcom
from pccdsl._syntax.source import span_of
from pccdsl._tables import table_of

_CURVE_REACH = 1.7
"""A curve runs to this multiple of the critical deviance, which for a parabola is 1.3 times the interval's width."""
_CURVE_POINTS = 31
"""The points of a curve. More make it smoother, but each is a constrained fit."""
_SCATTER, _SCATTERED_POINTS = 3.0, 8
"""The sd of the search's coordinates, whose usual size is 1, at the pairs of points that show an expression's range."""


@dataclass(frozen=True)
class ProfileRequest:
    """`what` is a coefficient's name, a probability such as prob(1 2), or an expression as in nlcom."""

    what: str
    at: Setting
    among: Node | None
    response: str | None
    level: float | None


@dataclass(frozen=True)
class _Profiled:
    """What is profiled. `shown` maps from the profile's scale to the user's."""

    label: str
    profile: Profile
    estimate: float
    shown: Callable[[float], float]
    estimability: Estimability
    notes: list[str]


def _profiled(fitted: Fitted, request: ProfileRequest) -> _Profiled:
    if not isinstance(what := request.what, str):
        raise ModelError("a profile is of a coefficient, a probability or an expression, written as text")
    if not fitted.estimates.converged:
        raise ModelError("a profile needs a fit that has converged")
    notes: list[str] = []
    if (kind := fitted.estimates.vce.kind) != "oim":
        notes.append(
            Doubt(f"A profile interval trusts the likelihood; it does not have the protection of vce({kind}).")
        )
    if fitted.is_penalised:
        notes.append("This is the profile of the likelihood times the priors.")
    if fitted.problem("A profile").sample.weight_kind == "pw":
        raise ModelError("a profile interval is not valid with sampling weights; use vce(bootstrap)")
    if match := re.fullmatch(r"\s*(?:prob\((.*)\)|\{prob\(((?:(?!\)\}).)*)\)\})\s*", what):
        found = _of_a_probability(fitted, request, match[1] or match[2] or "")
    elif "{" in what or ("_b[" in what and not re.fullmatch(r"\s*_b\[[^\]]*\]\s*", what)):
        found = _of_an_expression(fitted, request)
    else:
        found = _of_a_coefficient(fitted, request)
    return replace(found, notes=[*notes, *found.notes])


def _of_a_probability(fitted: Fitted, request: ProfileRequest, numlist: str) -> _Profiled:
    count = fitted.predictive.probabilities(request.response).categories.count
    if len(subset := read_subset(parse(span_of(numlist), "numlist"), count)) == count:
        raise ModelError("the probability of all categories together is 1, and has no profile")
    probabilities = Probabilities(fitted, request.at, request.response, among=request.among, numbered=[subset])

    def as_probability(log_odds: float) -> float:
        return round(invlogit(log_odds), 9)

    profile, estimability = probabilities.profile(subset), probabilities.estimability([subset])
    estimate = as_probability(profile.estimate)
    return _Profiled(request.what, profile, estimate, as_probability, estimability, probabilities.estimand.notes)


def _of_an_expression(fitted: Fitted, request: ProfileRequest) -> _Profiled:
    span = span_of(request.what)
    asked = read_nlcom(span, span)
    if len(asked.expressions) > 1:
        raise span.error("a profile is of one expression")
    ((label, node),) = asked.expressions
    asked = replace(
        asked, at=asked.at | request.at, among=request.among or asked.among, response=request.response or asked.response
    )
    estimand = estimand_of(fitted, asked)
    assert isinstance(estimand.subject, Written)
    if any(isinstance(term, Quantity) for term in estimand.subject.expanded.terms.values()):
        raise node.span.error("a posted estimate has no profile; write out its expression")
    values, gradients = at_the_estimates(estimand, asked)
    if not np.isfinite(gradients).all() or not (gradients.any() or fitted.estimates.flat.size):
        raise node.span.error("this does not move smoothly with the coefficients, so it has no profile")

    scale = _scale_of_values(estimand) if fitted.estimates.flat.size else PLAIN

    @muted()
    def quantity(coefficients: Floats) -> tuple[float, Floats]:
        values, (gradient,) = estimand.evaluate(coefficients)
        with np.errstate(all="ignore"):
            (value,), (slope,) = scale.forth(values)
            return float(value), gradient * slope

    def shown(value: float) -> float:
        with np.errstate(all="ignore"):
            return float(scale.back(np.array(value)))

    profile = Profile(fitted.problem("A profile"), fitted.estimates, quantity, is_linear=False)
    label = " ".join(node.span.text.split()) if label.startswith("_nl_") else label
    return _Profiled(label, profile, float(values[0]), shown, estimand.estimability(values, gradients), estimand.notes)


def _scale_of_values(estimand: Estimand) -> Scale:
    """Take the logarithm or logit of an expression whose values, at widely scattered coefficients, all allow that.

    Toward a boundary an odds ratio, say, runs over many orders of magnitude, and only its logarithm can be followed.
    """
    problem, estimates = estimand.fitted.problem("A profile"), estimand.fitted.estimates
    points = np.random.default_rng(0).normal(0, _SCATTER, (_SCATTERED_POINTS, problem.transform.size))
    with muted(), np.errstate(all="ignore"):
        coefficients = [estimates.values, *(problem.user_coefficients(Unconstrained(u)) for u in (*points, *-points))]
        values = np.array([estimand.evaluate(each)[0][0] for each in coefficients])
    return PLAIN if not (values >= 0).all() else LOGIT if (values <= 1).all() else LOGARITHM


def coefficient_profile(fitted: Fitted, position: int, scale: Scale | None) -> Profile:
    """Set up the profile of a coefficient, on a `scale` or else on its own."""

    def coefficient(values: Floats) -> tuple[float, Floats]:
        unit = np.eye(1, len(values), position)[0]
        if scale is None:
            return float(values[position]), unit
        with np.errstate(all="ignore"):
            value, slope = scale.forth(values[position])
            return float(value), unit * slope

    return Profile(fitted.problem("A profile"), fitted.estimates, coefficient, is_linear=scale is None)


def _of_a_coefficient(fitted: Fitted, request: ProfileRequest) -> _Profiled:
    estimates, what = fitted.estimates, request.what
    if request.response is not None or request.among is not None:
        raise ModelError("a response or among goes with a probability or an expression; name a coefficient in full")
    try:
        position = fitted.model.coefficients.position(re.sub(r"^\s*_b\[(.*)\]\s*$", r"\1", what))
    except ValueError as error:
        raise ModelError(
            f"{error}. A profile is of a coefficient, of a probability such as prob(1 2), or of an expression in _b[]"
        ) from None
    if estimates.status.get(position) in ("fixed", "omitted"):
        raise ModelError(f"{what} is {estimates.status[position]}, and has no profile")
    # Toward a limit, only the logarithm or logit of a bounded coefficient still has a slope to follow.
    scale = _scale_of(fitted, position) if "boundary" in estimates.status.values() else None

    def shown(value: float) -> float:
        with np.errstate(all="ignore"):
            value = value if scale is None else float(scale.back(np.array(value)))
        return value if abs(value) > 1e-10 * min(1, abs(estimates.interior[position])) else 0.0

    others = at_alternatives(fitted, lambda values: values[[position]])
    estimability = replace(
        judge(fitted, estimates.values[[position]], others),
        # One that runs to infinity is shown as in the fit's table, since its interval is what the user is after.
        unidentified=np.array([estimates.status.get(position) == "unidentified"]),
    )
    profile = coefficient_profile(fitted, position, scale)
    return _Profiled(what, profile, fitted.as_shown(position), shown, estimability, [])


def _scale_of(fitted: Fitted, position: int) -> Scale | None:
    """Find the logarithmic or logit scale of a coefficient that has simple limits."""
    parameter = fitted.parameter_of(position)
    if parameter.is_correlation:
        return within(-1.0, 1.0)
    is_at_zero = fitted.estimates.status.get(position) == "boundary" and 0 < fitted.estimates.values[position] < 1e-8
    if is_at_zero and not parameter.is_bounded:
        return LOGARITHM  # A limit that was not declared, but that the search met.
    is_plain = parameter.is_bounded and not (parameter.simplex or parameter.ordered)
    return within(parameter.lower, parameter.upper) if is_plain else None


def coefficient_intervals(fitted: Fitted, level: float | None) -> pd.DataFrame:
    """Tabulate the profile interval of every coefficient. One that is fixed or omitted has none."""
    names, notes = fitted.model.coefficients.names, []
    limits = np.full((len(names), 2), np.nan)
    for position, name in enumerate(names):
        if fitted.estimates.status.get(position) not in ("fixed", "omitted"):
            table = _interval(fitted, _profiled(fitted, ProfileRequest(f"_b[{name}]", {}, None, None, level)), level)
            limits[position] = table.loc[0, ["lb", "ub"]]
            notes += table.attrs["notes"]
    return table_of({"name": names, "lb": limits[:, 0], "ub": limits[:, 1]}, list(dict.fromkeys(notes)))


def profile_interval(fitted: Fitted, request: ProfileRequest) -> pd.DataFrame:
    """Tabulate a profile interval. What is not identified has no estimate, but the data may still bound it."""
    return _interval(fitted, _profiled(fitted, request), request.level)


def _interval(fitted: Fitted, subject: _Profiled, level: float | None) -> pd.DataFrame:
    critical, what = fitted.critical(level) ** 2, subject.label
    lower, upper = (
        math.nan if subject.estimability.collinear[0] else subject.profile.limit(side, critical) for side in (-1, 1)
    )
    estimate = subject.estimability.blank(np.array([subject.estimate]))
    notes = subject.notes + subject.estimability.notes([what])
    if math.isinf(lower) != math.isinf(upper):
        notes += _about_a_second_part(subject, *((1, lower) if math.isinf(upper) else (-1, upper)), critical)
    lower, upper = (limit if math.isnan(limit) else subject.shown(limit) for limit in (lower, upper))
    return table_of({"label": [what], "est": estimate, "lb": [lower], "ub": [upper]}, notes)


def _about_a_second_part(subject: _Profiled, side: int, finite_limit: float, critical: float) -> list[str]:
    """Say whether an interval that is infinite on this `side` goes on from the other infinity."""
    if (beyond := subject.profile.beyond_a_pole(side, finite_limit, critical)) is None:
        return []
    end = beyond.limit(side, critical)
    where = f"{subject.shown(end):.5g}" if side * end < side * finite_limit else "a limit that was not found"
    return [
        Doubt(
            f"The confidence set of {subject.label} has a second part: all values {'below' if side > 0 else 'above'} "
            f"{where}. As with a ratio whose denominator may be 0, the data rule out only those between the two parts."
        )
    ]


def profile_curve(fitted: Fitted, request: ProfileRequest) -> pd.DataFrame:
    """Tabulate the profile to a little beyond the interval: each value, and twice the fall in log-likelihood there."""
    subject, level = _profiled(fitted, request), request.level
    if subject.estimability.collinear[0]:
        raise ModelError(subject.estimability.notes([subject.label])[0])
    profile = subject.profile
    lower, upper = (profile.limit(side, _CURVE_REACH * fitted.critical(level) ** 2) for side in (-1, 1))
    if not math.isfinite(lower):
        lower = upper - 8 * profile.scale if math.isfinite(upper) else profile.estimate - 4 * profile.scale
    upper = upper if math.isfinite(upper) else lower + 8 * profile.scale
    points = sorted(profile.at(target) for target in np.linspace(lower, upper, _CURVE_POINTS))
    return table_of({"value": [subject.shown(value) for value, _ in points], "deviance": [fall for _, fall in points]})

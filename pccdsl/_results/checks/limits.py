"""Whether the smaller model of a likelihood-ratio test is the larger with some coefficient at a limit.

The statistic is then not chi-squared. Where the texts do not tell, the larger model's profile is followed toward each
limit of each coefficient that the smaller lacks. It ends at the smaller model's log-likelihood only if that lies there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pccdsl._arrays import Floats, UserCoefficients
from pccdsl._errors import muted
from pccdsl._likelihood.problem import Problem
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.profiles import coefficient_profile
from pccdsl._results.quantities.scales import within

_SAME_STATISTIC = 0.01
"""Two likelihood-ratio statistics are taken as equal within this, which is above the error of most integrals."""
_NEAR_STATISTIC = 1.0
"""A profile that ends within this of the statistic may stop just short of the smaller model, as a df of 200 does."""
_MOST_FOLLOWED = 12
"""The most coefficients whose profiles are followed, since each costs a few climbs."""


@dataclass
class AtLimits:
    """The names of the coefficients that the smaller model has at a limit, and of those that it may have there."""

    certain: list[str] = field(default_factory=list)
    possible: list[str] = field(default_factory=list)


def at_limits(larger: Fitted, smaller: Fitted, statistic: float, df: int) -> AtLimits:
    """Examine the coefficients that only the larger model estimates, other than those of random effects."""
    found, names = AtLimits(), larger.model.coefficients.names
    in_smaller = {name: position for position, name in enumerate(smaller.model.coefficients.names)}
    free = [place for place in range(len(names)) if larger.estimates.status.get(place) not in ("fixed", "omitted")]
    lower, upper = larger.limits_of_coefficients
    followed = 0
    for position in sorted(set(free) - set(larger.model.effects.positions.tolist())):
        name, parameter = names[position], larger.parameter_of(position)
        if name in in_smaller:
            is_held = smaller.estimates.status.get(in_smaller[name]) == "fixed"
            if is_held and smaller.estimates.values[in_smaller[name]] in (lower[position], upper[position]):
                values = _as_the_smaller(larger, smaller)
                (found.possible if _leaves_others_idle(larger, smaller, position, values) else found.certain).append(
                    name
                )
        elif parameter.is_bounded or (parameter.varlist is None and parameter.indices is None):
            followed += 1
            if larger.estimation_problem() is not None and larger.estimates.converged and followed <= _MOST_FOLLOWED:
                with muted():
                    _follow(larger, smaller, position, statistic, df, found)
            elif parameter.is_bounded:
                found.possible.append(name)
    return found


def _loglik(problem: Problem, values: Floats) -> float:
    with np.errstate(all="ignore"):
        scaled = problem.scaling.scaled(UserCoefficients(values))
        return problem.likelihood.totals(scaled, False).value * problem.sample.unit_weight


def _follow(larger: Fitted, smaller: Fitted, position: int, statistic: float, df: int, found: AtLimits) -> None:
    problem, estimates = larger.problem("A likelihood-ratio test"), larger.estimates.values
    problem = problem.prepared_at(problem.unconstrained(larger.estimates.interior))
    lower, upper = (float(limits[position]) for limits in larger.limits_of_coefficients)
    mirrored = estimates * np.where(np.arange(len(estimates)) == position, -1, 1)
    if math.isinf(lower) and math.isclose(_loglik(problem, mirrored), _loglik(problem, estimates), rel_tol=1e-13):
        # Only its square or its size enters the model, so 0 is a limit.
        lower, upper = (0.0, math.inf) if estimates[position] > 0 else (-math.inf, 0.0)
    scale, name = within(lower, upper), larger.model.coefficients.names[position]
    profile = coefficient_profile(larger, position, scale)
    for side in (-1, 1):
        end, fall = profile.at_the_end(side, statistic + _SAME_STATISTIC)
        if not math.isfinite(fall):
            continue
        if df == 1:
            if statistic - fall < _NEAR_STATISTIC:
                (found.certain if statistic - fall < _SAME_STATISTIC else found.possible).append(name)
                return
            continue
        values = _as_the_smaller(larger, smaller)
        with np.errstate(all="ignore"):
            values[position] = scale.back(np.array(end))
        is_there = 2 * abs(_loglik(problem, values) - smaller.estimates.loglik) < _SAME_STATISTIC
        is_regular = is_there and not _leaves_others_idle(larger, smaller, position, values)
        (found.certain if is_regular else found.possible).append(name)
        return


def _as_the_smaller(larger: Fitted, smaller: Fitted) -> Floats:
    """Give the larger model the smaller's estimates, by their names. The rest are 0 where their limits allow that."""
    lower, upper = larger.limits_of_coefficients
    is_fixed = [larger.estimates.status.get(position) == "fixed" for position in range(len(lower))]
    rest = np.where((lower < 0) & (upper > 0) & ~np.array(is_fixed), 0.0, larger.estimates.values)
    known = dict(zip(smaller.model.coefficients.names, smaller.estimates.values, strict=True))
    return np.array([known.get(name, own) for name, own in zip(larger.model.coefficients.names, rest, strict=True)])


def _leaves_others_idle(larger: Fitted, smaller: Fitted, position: int, values: Floats) -> bool:
    """Say whether, at these values, another added coefficient has no effect, as in a mixture's empty component.

    No chi-squared distribution or mixture of them holds then (Davies 1977).
    """
    estimated = set(smaller.model.coefficients.names) - set(smaller.names_with_status("fixed"))
    added = [
        place
        for place, name in enumerate(larger.model.coefficients.names)
        if place != position and name not in estimated and place not in larger.estimates.status
    ]
    if not added or (problem := larger.estimation_problem()) is None:
        return False
    there, errors = _loglik(problem, values), larger.estimates.standard_errors
    moved = (values + errors[place] * (np.arange(len(values)) == place) for place in added[:_MOST_FOLLOWED])
    return any(abs(_loglik(problem, each) - there) < 1e-6 for each in moved)

"""What is doubtful about a fit, in words that say what to try."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Unconstrained, UserCoefficients
from pccdsl._errors import counted, listing
from pccdsl._estimate.optimiser.geometry import depends_on_flat_direction, runs_to_boundary
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.coordinates.constraints import Bounded
from pccdsl._likelihood.observations.sample import Sample
from pccdsl._likelihood.problem import Problem

__all__ = ["Diagnostic"]

_MOST_PROBED = 60
"""The most directions that are probed for a boundary. Each probe costs up to four values of the likelihood."""
_NEAR_A_LIMIT = 6
"""A log or logit coordinate this far from the centre has come about 400 times nearer to its limit."""
_FAR = 2
"""A coordinate has run far if it is this far from the centre: a factor of 7 for a logarithm, or a share of 0.88."""
_AT_A_LIMIT = 2e-3
"""A message puts a coefficient at a limit within this share of its range, or this distance if the range has no end."""
_STILL_MOVING = 1e-3
"""A coefficient counts as still moving if the next Newton step would change it by this many standard errors."""


@dataclass(frozen=True)
class Diagnostic:
    """One doubt about a fit, as listed in ``Fit.diagnostics``.

    Attributes
    ----------
    kind : str
        One of not_converged, boundary, separation, unidentified, weak, collinear, empty_category, dropped_rows,
        no_variance, integration, derivatives, distribution and several_maxima. The manual's page on diagnostics says
        what to do about each.
    coefficients : list of str
        The names of the coefficients that it concerns.
    message : str
        What was found, and what to try.

    Examples
    --------
    >>> fit = pccdsl.compile("numcat(2) outcome(y) mlogit").fit({"y": [1, 2, 2, None]})
    >>> fit.diagnostics[0].kind
    'dropped_rows'
    """

    kind: str
    coefficients: list[str]
    message: str

    def __str__(self) -> str:
        """As it is printed under the table."""
        return f"{self.kind}: {self.message}"


def flat_coefficients(problem: Problem, optimum: Optimum) -> dict[int, str]:
    """Find the coefficients that move along a flat direction, and class each as "boundary" or "unidentified".

    It is on a boundary if the log-likelihood is level one way and falls the other, and unidentified if level both ways.
    Where its probe is unclear, or is not made, it is on a boundary if the fit as a whole is and it has run far. One
    that moves with a coordinate in `geometry.held` is on a boundary whatever the probe says. If the fit as a whole is
    on a boundary and no coefficient is yet, the one that has moved furthest is.
    """
    geometry, point = optimum.geometry, optimum.point
    if not geometry.flat.size:
        return {}
    gradients = problem.user_jacobian(point.u)
    # Each row is a coefficient's gradient, but for the end of a closed gap, which gets the gradient of the gap.
    flagged = depends_on_flat_direction(gradients, geometry.regular, geometry.flat)
    for block in problem.coefficients.blocks:
        if block.parameter.ordered:
            # Where a gap has closed, the upper of its two ends is the one on the boundary.
            constants = block.positions[:, -1]
            gaps = np.diff(gradients[constants], axis=0)
            closed = (
                depends_on_flat_direction(gaps, geometry.regular, geometry.flat)
                & ~flagged[constants[:-1]]
                & ~flagged[constants[1:]]
            )
            flagged[constants[1:][closed]], gradients[constants[1:][closed]] = True, gaps[closed]
    away = geometry.along_flat(point.u - optimum.centre)
    overall = runs_to_boundary(optimum.surface, point, away, optimum.centre)
    overall = _is_near_a_declared_limit(problem, optimum) if overall is None else overall
    status: dict[int, str] = {}
    verdicts: dict[bytes, bool | None] = {}
    for position in np.flatnonzero(flagged):
        direction = geometry.flat @ (gradients[position] @ geometry.flat)
        # Coefficients that move together share one probe. Adding 0.0 gives −0.0 the bytes of 0.0.
        key = (np.round(direction / direction[np.abs(direction).argmax()], 6) + 0.0).tobytes()
        if key not in verdicts and len(verdicts) < _MOST_PROBED:
            verdicts[key] = runs_to_boundary(optimum.surface, point, direction, optimum.centre)
        is_one_sided = True if gradients[position, list(geometry.held)].any() else verdicts.get(key)
        has_run_far = abs(direction @ away) > _FAR * np.linalg.norm(direction)
        status[int(position)] = (
            "boundary" if is_one_sided or (is_one_sided is None and overall and has_run_far) else "unidentified"
        )
    if overall and status and "boundary" not in status.values():
        # Each can stay finite if the others go instead, but one of them must go.
        status[max(status, key=lambda position: abs(gradients[position] @ away))] = "boundary"
    return status


def _is_near_a_declared_limit(problem: Problem, optimum: Optimum) -> bool:
    """Say whether a flat, bounded coordinate is near its limit. On a curved path there, straight probes all fall."""
    away, is_flat = (optimum.point.u - optimum.centre), optimum.geometry.is_on_plateau
    return any(
        (is_flat[part] & ((-away[part] if constraint.upper == math.inf else np.abs(away[part])) > _NEAR_A_LIMIT)).any()
        for constraint, part in problem.transform.parts
        if isinstance(constraint, Bounded)
    )


def _are(names: Sequence[str]) -> str:
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'}"


def _limit_of(problem: Problem, values: UserCoefficients, position: int) -> str:
    """Say in words where a coefficient on the boundary is, or is going. The thresholds choose only the words."""
    block = next(block for block in problem.coefficients.blocks if position in block.positions)
    parameter, units = block.parameter, problem.transform.units
    values = UserCoefficients((values - units.origins) / units.sizes)
    value = values[position]
    lower, upper = parameter.limits
    if parameter.is_correlation and 1e-5 < 1 - abs(value) < _AT_A_LIMIT:
        return f"all but {math.copysign(1, value):+g}"
    if abs(value) < 1e-8:
        return "at 0"
    for limit in (lower, upper):
        if abs(value - limit) < _AT_A_LIMIT * (upper - lower if math.isfinite(upper - lower) else 1):
            return f"at {limit:+g}" if lower < 0 < upper else f"at {limit:g}"
    if parameter.ordered and position in block.positions[1:, -1]:
        gap = value - values[position - block.shape[1]]
        if gap < 1e-4 * max(1, abs(value)):
            return "equal to the one before"
    if math.isfinite(upper) or abs(problem.scaling.scaled(values)[position]) < _FAR:
        return "at a limit"
    return "running to +infinity" if value > 0 else "running to -infinity"


def about_coefficients(
    problem: Problem, values: UserCoefficients, status: dict[int, str], slopes: dict[int, str], advice: dict[int, str]
) -> list[Diagnostic]:
    """Word the diagnostics for omitted, separating, boundary and unidentified coefficients.

    `slopes` has, for each coefficient that is a covariate's effect, that covariate. `advice` is as in `Findings`.
    """
    names = problem.coefficients.names

    def having(kind: str, is_slope: bool | None = None) -> list[str]:
        return [
            names[position]
            for position in sorted(status)
            if status[position] == kind and is_slope in (None, position in slopes)
        ]

    diagnostics = []
    if omitted := having("omitted"):
        message = (
            f"{_are(omitted)} omitted: constant, or a combination of earlier variables. "
            f"The other coefficients are those of the model without, and a result that would change with "
            f"{'it' if len(omitted) == 1 else 'them'} is not estimable. Take such variables out, or merge levels."
        )
        diagnostics.append(Diagnostic("collinear", omitted, message))
    if separating := having("boundary", True):
        covariates = listing(dict.fromkeys(slopes[names.index(name)] for name in separating))
        message = (
            f"{covariates} separates the {problem.model.outcomes_are}: the likelihood keeps rising "
            f"as {listing(separating)} runs to infinity, so "
            "there is no finite estimate and no standard error. Merge levels or "
            "categories, drop the variable, report a profile interval, or give the slopes a prior() and add penalised."
        )
        diagnostics.append(Diagnostic("separation", separating + having("boundary", False), message))
    if at_limit := having("boundary", False):
        positions = [names.index(name) for name in at_limit]
        places = [
            f"{names[position]} ({_limit_of(problem, values, position)})" for position in positions[:12]
        ] + at_limit[12:]
        remedies = dict.fromkeys(advice.get(position, problem.model.boundary_advice) for position in positions)
        message = (
            f"{_are(places)} on the boundary, with no standard error; the other standard "
            f"errors take that as given. Report a profile interval, or {', or '.join(remedies)}."
        )
        diagnostics.append(Diagnostic("boundary", at_limit, message))
    if unidentified := having("unidentified"):
        message = (
            f"{_are(unidentified)} not identified: other values fit the data equally well, "
            f"so those shown are arbitrary. Remove a "
            "parameter, or hold one with fixed(). "
        )
        if problem.shape.has_one_maximum or problem.spec.classes:
            message += "Any result that still has a standard error is not affected."
        else:
            message += "The other results hold only if this is the highest maximum, which starts(20) would check."
        diagnostics.append(Diagnostic("unidentified", unidentified, message))
    return diagnostics


def about_weak(problem: Problem, positions: Sequence[int]) -> list[Diagnostic]:
    names = [problem.coefficients.names[position] for position in positions]
    message = (
        f"{_are(names)} weakly determined: the log-likelihood is so far from a parabola that the standard error and "
        f"Wald interval mislead, also for results that depend on them. Report profile intervals, or simplify the model."
    )
    return [Diagnostic("weak", names, message)] if names else []


def about_lost_variance(problem: Problem, positions: Sequence[int], cluster: str | None) -> list[Diagnostic]:
    names = [problem.coefficients.names[position] for position in positions]
    cause = (
        f"the clusters in '{cluster}' do not differ in it, as when they are copies, or each has its own coefficient"
        if cluster
        else "the rows do not differ in it, as when one row alone decides a coefficient"
    )
    message = (
        f"No standard error for {listing(names)}: {cause}. This vce() would give 0; use another, or other clusters."
    )
    return [Diagnostic("no_variance", names, message)] if names else []


def about_partly_lost_variance(problem: Problem, positions: Sequence[int], cluster: str | None) -> str:
    names = listing(problem.coefficients.names[position] for position in positions)
    return f"The standard error of {names} is likely to be far too small: {_cannot_see_one(cluster)}."


def _cannot_see_one(cluster: str | None) -> str:
    unit = f"cluster of '{cluster}'" if cluster else "row"
    return f"this vce() cannot see what rests on one {unit} alone, as when a covariate marks a single one"


def about_too_few_units(
    problem: Problem, free: int, counts: Mapping[str, int], shrunk: Sequence[int], cluster: str | None
) -> str:
    """Word the warning for `counts` of clusters or draws that do not outnumber the `free` coefficients."""
    message = (
        f"The model has {counted(free, 'free coefficient')} and only "
        f"{' and '.join(counted(count, unit) for unit, count in counts.items())}, which are too few for their "
        f"covariance matrix. Standard errors may be too small, and at most "
        f"{counted(min(counts.values()) - 1, 'restriction')} can be tested together."
    )
    if shrunk:
        names = listing(problem.coefficients.names[position] for position in shrunk)
        message += (
            f" The standard error is less than half of the model-based one for {names}. "
            f"That may be chance, but {_cannot_see_one(cluster)}."
        )
    return message


def about_convergence(problem: Problem, optimum: Optimum) -> list[Diagnostic]:
    """Say why a fit did not converge, and name the coefficients that were still moving."""
    if optimum.converged:
        return []
    climb, geometry = optimum.climb, optimum.geometry
    if not climb.settled:
        remedy = (
            "Raise iterate(), or give starting values with init() or from()"
            if problem.spec.has("iterate")
            else "So many mostly mean that coefficients are drifting without end: hold one with fixed(), "
            "limit it with range(), or use the simpler form that they tend to"
        )
        cause = f"it stopped after {counted(climb.iterations, 'iteration')}. {remedy}"
    elif np.abs(problem.user_coefficients(optimum.point.u)).max() > 1e80:
        cause = "coefficients grew until they were too large to compute with. Limit a power or rate with range()"
    elif problem.transform.is_near_overflow(optimum.point.u):
        cause = "a coefficient came too near its limit to compute with. Estimate its logarithm, or use other units"
    elif climb.met_invalid_values:
        cause = (
            "it ran into values at which the expression is not valid. "
            "Declare parameters positive, range(), ordered or simplex where they are not yet, and see that any sum or "
            "integral converges at all their values. If one of them is an end of the "
            "outcome's support, its estimate is the most extreme value seen: hold it there with fixed()"
        )
    else:
        cause = (
            "it found no better point, yet this one is no maximum. Look for a kink or jump in a parameter (abs, "
            "min, max, cond): a maximum there has no standard error, so hold that parameter with fixed(). "
            "Or give other starting values"
        )
    step = geometry.regular @ (optimum.point.gradient @ geometry.regular)
    gradients = problem.user_jacobian(optimum.point.u)
    moving = np.abs(gradients @ step) > _STILL_MOVING * np.linalg.norm(gradients @ geometry.regular, axis=1)
    moving |= depends_on_flat_direction(gradients, geometry.regular, geometry.flat)
    names = [name for name, is_moving in zip(problem.coefficients.names, moving, strict=True) if is_moving]
    return [Diagnostic("not_converged", names, f"The fit did not converge, so do not report these numbers: {cause}.")]


def about_rows(problem: Problem) -> list[Diagnostic]:
    return about_dropped(problem.sample)


def about_dropped(sample: Sample) -> list[Diagnostic]:
    dropped = sample.selection.dropped
    if not dropped:
        return []
    reasons = "; ".join(f"{count:,} where {reason}" for reason, count in dropped.items())
    total = sum(dropped.values())
    message = (
        f"{counted(total, 'row')} {'was' if total == 1 else 'were'} dropped: "
        f"{reasons}. Complete the data if that is not meant."
    )
    return [Diagnostic("dropped_rows", [], message)]


def causes_first(doubts: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Order diagnostics for a reader. Rows that were dropped often explain the others."""
    return sorted(doubts, key=lambda doubt: doubt.kind != "dropped_rows")


def interior_point(optimum: Optimum, distance: float = 5) -> Unconstrained:
    """Move the optimum back from any boundary, where the gradient vanishes, so that a new search can start there.

    `distance` is how far from the neutral point it may remain along the flat directions. If the model is not valid
    at the moved point, the optimum is returned as it is.
    """
    away = optimum.geometry.along_flat(optimum.point.u - optimum.centre)
    length = np.abs(away).max(initial=0)
    u = Unconstrained(optimum.point.u - away * max(0.0, 1 - distance / length)) if length else optimum.point.u
    if held := [place for place in optimum.geometry.held if optimum.point.u[place] != optimum.centre[place]]:
        u = u.copy()
        u[held] = 1e-3 * np.sign(optimum.point.u[held])
    return u if u is optimum.point.u or optimum.surface.value(u) > -np.inf else optimum.point.u

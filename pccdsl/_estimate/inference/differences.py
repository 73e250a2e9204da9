"""How good a fit's standard errors are, where the derivatives of a user's function may not be exact.

To first order, the relative error of a coefficient's variance is that of the log-likelihood's curvature along that
coefficient's column of the covariance matrix. This curvature is measured again from values alone.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Unconstrained, UserCoefficients
from pccdsl._errors import listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._likelihood.problem import Problem

_STEP = 0.1
"""In standard errors. With its half, higher terms leave an error near 1e-6. A smaller one magnifies noise."""
_MOST_CHECKED = 20
"""The most coefficients that are checked, evenly spread. Each costs four values of the log-likelihood."""
_HARMFUL = 0.01
"""An error of this share of a standard error, in itself or in its estimate, would show in a printed table."""
_PROBING_STEPS = (1e-3, 0.03, 1.0)
"""In the unconstrained coordinates. A function that is rounded may be level within smaller ones."""


def with_derivatives_checked(
    problem: Problem, estimates: Estimates, differenced: Collection[str], doubtful: Collection[str]
) -> Estimates:
    """Add a diagnostic if the derivatives are poor, and otherwise a note on those that came from differences.

    `differenced` names the functions that have those, and `doubtful` the ones whose derivatives by JAX may be wrong.
    """
    if not (differenced or doubtful):
        return estimates
    if differenced:
        start = f"Derivatives of {listing(sorted(differenced))} come from differences."
        advice = "Make the function smoother or more exact, and check any gradient= that you gave."
    else:
        start = f"Derivatives of {listing(sorted(doubtful))} come from JAX, which follows each step of the function."
        advice = (
            "They are wrong through a bisection, a stop_gradient or a faulty rule of your own. Give the function as "
            "pccdsl.external(…), or end a search with two of Newton's steps."
        )
    if (estimates.status or not estimates.converged) and (gain := _gain_nearby(problem, estimates)) > _HARMFUL:
        message = f"{start} They show no way up, though close by the log-likelihood is {gain:.3g} higher. {advice}"
        return _with_diagnostic(replace(estimates, converged=False), message)
    if not (estimates.standard_errors > 0).any():
        return estimates
    if (errors := _errors(problem, estimates)) is None:
        message = (
            f"{start} The standard errors could not be checked, since the model is not valid close to the estimates."
        )
        return _with_diagnostic(estimates, message) if differenced else estimates
    if max(errors) >= _HARMFUL:
        message = (
            f"{start} They disagree with values of the log-likelihood: standard errors may be off by {errors[0]:.1%}, "
            f"and estimates by {errors[1]:.2g} standard errors. {advice}"
        )
        return _with_diagnostic(estimates, message)
    digits = min(6, int(-math.log10(max(errors[0], 1e-16))))
    note = f"{start} Checked against values of the log-likelihood, the standard errors are good to {digits} digits."
    return replace(estimates, notes=(*estimates.notes, note)) if differenced else estimates


def _with_diagnostic(estimates: Estimates, message: str) -> Estimates:
    return replace(estimates, diagnostics=(*estimates.diagnostics, Diagnostic("derivatives", [], message)))


def _gain_nearby(problem: Problem, estimates: Estimates) -> float:
    """Find the largest rise of the log-likelihood along any one coordinate. A derivative of 0 may have hidden it."""
    u, surface = problem.unconstrained(estimates.values), surface_of(problem)
    axes = np.eye(len(u))[:: 1 + len(u) // _MOST_CHECKED]
    moves = [side * step * axis for axis in axes for step in _PROBING_STEPS for side in (1, -1)]
    here = surface.value(u)
    highest = max((surface.value(Unconstrained(u + move)) for move in moves), default=here)
    return (highest - here) * problem.sample.unit_weight if math.isfinite(here) else 0.0


def _errors(problem: Problem, estimates: Estimates) -> tuple[float, float] | None:
    """Measure the largest relative error of a standard error, and the largest error of an estimate in those."""
    usable, centre = np.flatnonzero(estimates.standard_errors > 0), problem.scaling.scaled(estimates.values)
    totals, errors = problem.likelihood.totals(centre), []
    for position in usable[:: math.ceil(len(usable) / _MOST_CHECKED)]:
        column = problem.scaling.scaled(UserCoefficients(estimates.factor @ estimates.factor[position]))
        with np.errstate(all="ignore"):
            move = _STEP * column / np.sqrt(-(column @ totals.hessian @ column) * problem.sample.unit_weight)
            if not np.isfinite(move).all():
                continue
            values = [problem.likelihood.totals(centre + share * move, False).value for share in (1, -1, 0.5, -0.5)]
            far, far_back, near, near_back = (np.array(values) - totals.value) * problem.sample.unit_weight
        # Richardson's extrapolation of central differences. The curvature should be −1, and the slope 0.
        curvature = (16 * (near + near_back) - (far + far_back)) / (3 * _STEP**2)
        slope = (8 * (near - near_back) - (far - far_back)) / (6 * _STEP)
        errors += [(abs(math.sqrt(abs(curvature)) - 1), abs(slope))] if math.isfinite(curvature + slope) else []
    return (max(each for each, _ in errors), max(each for _, each in errors)) if errors else None

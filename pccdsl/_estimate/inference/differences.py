"""How good a fit's standard errors are, where the derivatives of a user's function come from differences.

To first order, the relative error of a coefficient's variance is that of the log-likelihood's curvature along that
coefficient's column of the covariance matrix. This curvature is measured again from values alone.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pccdsl._arrays import UserCoefficients
from pccdsl._errors import listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._likelihood.problem import Problem

_STEP = 0.1
"""In standard errors. With its half, higher terms leave an error near 1e-6. A smaller one magnifies noise."""
_MOST_CHECKED = 20
"""The most coefficients that are checked, evenly spread. Each costs four values of the log-likelihood."""
_HARMFUL = 0.01
"""An error of this share of a standard error, in itself or in its estimate, would show in a printed table."""


def with_differences_checked(problem: Problem, estimates: Estimates, functions: Collection[str]) -> Estimates:
    """Add a note on the accuracy of the standard errors, or a diagnostic if it is poor."""
    usable = np.flatnonzero(estimates.standard_errors > 0)
    if not functions or not len(usable):
        return estimates
    centre = problem.scaling.scaled(estimates.values)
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
        errors += [(abs(curvature + 1) / 2, abs(slope))] if math.isfinite(curvature + slope) else []
    start = f"Derivatives of {listing(sorted(functions))} come from differences."
    of_errors, of_estimates = np.max(errors, axis=0) if errors else (math.inf, math.inf)
    if max(of_errors, of_estimates) < _HARMFUL:
        digits = min(6, int(-math.log10(max(of_errors, 1e-16))))
        note = f"{start} Checked against values of the log-likelihood, the standard errors are good to {digits} digits."
        return replace(estimates, notes=(*estimates.notes, note))
    message = (
        f"{start} They disagree with values of the log-likelihood: standard errors may be off by {of_errors:.1%}, and "
        f"estimates by {of_estimates:.2g} standard errors. Make the function smoother or more exact, and check any "
        "gradient= that you gave."
        if errors
        else f"{start} The standard errors could not be checked, since the model is not valid close to the estimates."
    )
    return replace(estimates, diagnostics=(*estimates.diagnostics, Diagnostic("derivatives", [], message)))

"""How far a simulated likelihood's integration error can have moved a fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.geometry import Geometry, depends_on_flat_direction
from pccdsl._estimate.objective import Objective
from pccdsl._families.probit.points import Rule
from pccdsl._families.probit.problem import ProbitProblem
from pccdsl._likelihood.engine import Likelihood

TOLERATED_SHIFT = 0.1
"""Of a standard error, in the coefficient that integration error moves most."""
TOLERATED_CHANGE = 0.03
"""In a standard error itself, as a share of it."""
_TOLERATED_ERROR = 0.01
"""In the log-likelihood, for each simulated dimension beyond three."""
_BLOCKS_FOR_A_CLIFF = 65_536


@dataclass(frozen=True)
class IntegrationError:
    loglik: float
    """Its standard deviation."""
    shift: float
    """Of the coefficient that moves most, in standard errors."""
    change: float
    """Of the standard error that changes most, as a share of it."""

    def excess(self, dimensions: int) -> float:
        """How many times too large it is, in what more points for the value and the gradient would mend."""
        allowed = _TOLERATED_ERROR * max(1, dimensions - 3)
        return max(self.loglik / allowed, self.shift / TOLERATED_SHIFT)


def independent_loglik(problem: ProbitProblem, u: Floats) -> float:
    """By other and more points than the search had, so it holds nothing that the search gained from their error."""
    searched = problem.by_row.rule
    least = problem.by_row.blocks_for(_BLOCKS_FOR_A_CLIFF) if problem.by_row.is_blurred else 1
    rule = Rule(max(2 * searched.blocks, least), searched.seed + 2, searched.neglect * 1e-3, blur=0)
    return Objective(problem.planned(u, rule).likelihood, problem.transform).value(u)


def integration_error(
    problem: ProbitProblem, u: Floats, geometry: Geometry, with_change: bool = True
) -> IntegrationError:
    """From the rows' differences between two independent rules.

    The second is planned anew and neglects far less, so a stale or hasty plan shows up as well.
    """
    scaled, first, rule = problem.transform.constrain(u), problem.likelihood, problem.by_row.rule
    other = problem.planned(u, replace(rule, seed=rule.seed + 1, neglect=rule.neglect * 1e-3))
    second = other.likelihood
    with np.errstate(all="ignore"):
        values, scores = (
            a - b for a, b in zip(first.values_and_scores(scaled), second.values_and_scores(scaled), strict=True)
        )
        jacobian = problem.transform.jacobian(u)
        gradients = problem.scaling.matrix @ jacobian
        factor = gradients @ geometry.regular
        shifts = np.linalg.norm(factor @ (jacobian @ geometry.regular).T @ problem.independent_errors(scores), axis=1)
        errors = np.linalg.norm(factor, axis=1)
        # A coefficient at a limit has no standard error to compare with.
        judged = errors > 1e-5 * np.abs(problem.user_coefficients(u))
        judged &= ~depends_on_flat_direction(gradients, geometry.regular, geometry.flat)
        shift = float(np.max(shifts[judged] / errors[judged], initial=0))
        is_at_risk = with_change and (other.by_row.is_blurred or problem.by_row.is_over_factors)
        change = _change_in_errors(problem, second, u, geometry, factor[judged]) if is_at_risk else 0.0
    error = float(np.linalg.norm(problem.independent_errors(values[None])))
    return IntegrationError(error / math.sqrt(2), shift * math.sqrt(problem.sample.unit_weight / 2), change)


def _change_in_errors(
    problem: ProbitProblem, second: Likelihood, u: Floats, geometry: Geometry, factor: Floats
) -> float:
    """Next to a singular matrix, second derivatives need far more points than first ones. Over factors, they are a
    difference of two larger terms.
    """
    hessian = Objective(second, problem.transform).point(u).hessian
    information = -geometry.regular.T @ hessian @ geometry.regular
    unit = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    # To first order, a variance changes as the information along its own direction does.
    changes = np.abs(np.einsum("ci,ij,cj->c", unit, information, unit) - 1) / 2
    return float(np.nan_to_num(changes, nan=math.inf).max(initial=0)) / math.sqrt(2)

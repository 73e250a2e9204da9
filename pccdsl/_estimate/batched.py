"""Plain Newton steps for many reweightings of a fit, side by side.

Next to a regular maximum two or three of them are enough. A draw that they do not bring to a clear maximum is left to
the general search.
"""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.objective import Objective, Subspace
from pccdsl._likelihood.problem import Problem

_STEPS = 8
_LAST_STEP = 1e-4
"""In units of one observation's standard error. What is left after it is about its square."""


def _derivatives(problem: Problem, origin: Floats, basis: Floats, at: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each draw's gradient and Hessian, in the coordinates of the `basis`. NaN marks an invalid point."""
    transform, together = problem.transform, problem.batch_derivatives(len(weights))
    if together is not None and not problem.penalty and not transform.constraints:
        moves = transform.jacobian(origin) @ basis
        gradients, hessians = together(transform.constrain(origin) + at @ moves.T, weights)
        return gradients @ moves, moves.T @ hessians @ moves
    points = [
        Subspace(Objective(problem.likelihood, transform, own), origin, basis).point(place)
        for place, own in zip(at, weights, strict=True)
    ]
    validity = np.array([1 if point.value > -np.inf else np.nan for point in points])[:, None]
    return validity * [point.gradient for point in points], np.array([point.hessian for point in points])


def refit_together(problem: Problem, origin: Floats, basis: Floats, weights: Floats) -> Floats:
    """Draws × coefficients, NaN for a draw left undone. `basis` whitens the Hessian of one observation at `origin`."""
    transform, likelihood, totals = problem.transform, problem.likelihood, weights.sum(axis=1)
    results, going = np.full((len(weights), transform.count), np.nan), np.arange(len(weights) if basis.size else 0)
    with np.errstate(all="ignore"):
        # The first step needs only the fit's own scores.
        scores = likelihood.scores(transform.constrain(origin)).T @ (transform.jacobian(origin) @ basis)
        at = (weights - likelihood.weights) @ scores / totals[:, None]
        for _ in range(_STEPS):
            if not len(going):
                break
            gradients, hessians = _derivatives(problem, origin, basis, at[going], weights[going])
            curvatures = np.nan_to_num(-hessians / totals[going, None, None], posinf=0, neginf=0)
            # Near the identity, the curvature is as at the fit: no boundary is near, and the step can be trusted.
            is_regular = np.abs(np.linalg.eigvalsh(curvatures) - 1.6).max(axis=1) < 1.4
            is_regular &= np.isfinite(gradients).all(axis=1)
            going, slopes = going[is_regular], gradients[is_regular] / totals[going[is_regular], None]
            steps = np.linalg.solve(curvatures[is_regular], slopes[:, :, None])[:, :, 0]
            at[going] += steps
            has_arrived = np.abs(steps).max(axis=1) <= _LAST_STEP
            for draw in going[has_arrived]:
                if problem.admits(scaled := transform.constrain(origin + basis @ at[draw])):
                    results[draw] = scaled
            going = going[~has_arrived]
    return results

"""The weights of the smooths' penalties, chosen by Laplace's approximation to the marginal likelihood.

The penalised directions are normal random effects, whose precision is the weight (Wood, Pya and Säfken 2016). At each
penalised maximum, a quadratic model of the likelihood proposes the next weights, which are kept if it rises.
"Weight" here is always that of a penalty. Log-likelihoods are divided by the rows' mean weight, as in the whole search,
and `Problem.observations_per_weight` is the factor that undoes this.

Laplace's log-determinant term also depends on the unpenalised coefficients. The "tilt" is its slope in them, which the
penalty adds as a linear term, so that a climb to the penalised maximum allows for it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings, Smoothing
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._estimate.search.climbing import climb_by_a_cheaper_rule
from pccdsl._estimate.search.strategy import Search
from pccdsl._likelihood.problem import Problem
from pccdsl._likelihood.smooths import STIFFEST

_MOST_ROUNDS = 60
"""The most updates of the weights, each of which is a refit. It bounds the time where they do not converge."""
_SETTLED = 2e-3
"""The weights have converged when the degrees of freedom, and the coefficients in standard errors, change by less."""
_FIRST_RADIUS = 8.0
"""The first limit on a step in the logarithm of a weight. It is wide, as the starting weights are only a guess."""
_NOISE = 2e-5
"""A fall in the marginal log-likelihood that is put down to numerical error, so that the step is still accepted."""
_NEGLIGIBLE_GAIN = 0.02
"""If the steps never vanish, the weights still count as converged when the predicted gain is below this."""
_HOPELESS = 15.0
"""Weights with a predicted fall beyond this have a negligible posterior, so the likelihood is not evaluated there."""
_STEP_FOR_THIRD_DERIVATIVES = 0.02
"""The finite-difference step, in standard errors. It trades truncation error against the rounding of the scores."""
_LEAST_INFORMATION = 1e-4
"""A direction with less information than this share of its penalty adds next to nothing to the determinant."""
_STIFFENING = 2
"""The step in the log-weights while curves are far too rough. A factor of about 7 removes a good share of the bends."""
_GRID_STEP = 0.6
"""The spacing, in the logarithm of a weight, of the grid for its posterior. Each point may cost an evaluation."""
_NEARLY_FULL = 0.85
"""The share of a spline's degrees of freedom beyond which its basis, and not its penalty, limits the curve."""
_LOG_RANGE_BELOW, _LOG_RANGE_ABOVE = 9, 11
"""How far a log-weight may go beyond where penalty and information balance. At the ends, one is about 1e-4 or 2e-5 of
the other, so that going further would hardly change the curve."""
_SEARCH_GRID_STEP, _SEARCH_BRACKET = 1.5, 1.6
"""The widest spacing of the grid of log-weights in `best_logs`, and the reach of the local search from its best point.

A finer grid costs more, and misses fewer maxima. The reach is the larger, so that it includes both neighbours.
"""
_NEGLIGIBLE_POSTERIOR = 1e-5
"""A grid point with no more than this share of a weight's posterior is left out, which saves inverting a matrix."""


class _MarginalLikelihood:
    """The marginal likelihood near one penalised maximum, as a function of the logarithms `logs` of the weights.

    `moves` is scaled coefficients × the regular directions at the maximum, and `penalised_moves` is the same in the
    penalised directions. `components` are the coefficients along the penalised directions, and `information` is the
    unpenalised −H there. `downward` and `upward` are the concave and convex parts of the curvature along `moves`.
    """

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        assert problem.penalty is not None
        self.penalty = problem.penalty
        self.observations_per_weight = problem.observations_per_weight
        self.likelihood = problem.penalised_by(None).likelihood
        self.scaled = problem.scaled(optimum.point.u)
        self.logs = np.log(self.penalty.weights)
        totals = self.likelihood.totals(self.scaled)
        self.gradient, self.hessian = totals.gradient, totals.hessian
        basis = self.penalty.penalised_basis
        self.components = self.scaled @ basis
        self.moves = problem.transform.jacobian(optimum.point.u) @ optimum.geometry.regular
        self.penalised_moves = basis.T @ self.moves
        self.information = -basis.T @ self.hessian @ basis
        # Coarsened data can make a log-likelihood convex in directions that only the penalty determines.
        sizes, axes = np.linalg.eigh(-self.moves.T @ self.hessian @ self.moves)
        self.downward, self.upward = (axes * np.maximum(side * sizes, 0) @ axes.T for side in (1, -1))
        self.at_the_maximum = optimum.point.value - float(self.penalty.tilt @ self.scaled)

    def _precisions(self, logs: Floats) -> Floats:
        return np.asarray(np.exp(logs)[self.penalty.owners] * self.penalty.eigenvalues)

    def _relative_information(self, logs: Floats) -> Floats:
        roots = np.sqrt(self._precisions(logs))
        return np.asarray(self.information / np.outer(roots, roots))

    def determinant(self, logs: Floats) -> float:
        """Compute Laplace's log-determinant term, which integrating over the penalised directions adds.

        A direction in which the log-likelihood is convex adds nothing. Laplace's term for it could grow without limit.
        """
        sizes = np.linalg.eigvalsh(self._relative_information(logs))
        return float(-np.log1p(np.maximum(sizes, 0)).sum() / 2 / self.observations_per_weight)

    @property
    def value(self) -> float:
        return self.at_the_maximum + self.determinant(self.logs)

    def degrees_of_freedom(self, logs: Floats) -> Floats:
        """Compute the effective degrees of freedom of each smooth's penalised directions."""
        precisions = self._precisions(logs)
        solved = np.linalg.solve(self._precision(precisions), self.penalised_moves.T)
        variances = (self.penalised_moves * solved.T).sum(axis=1)
        return np.asarray(np.bincount(self.penalty.owners, np.clip(1 - precisions * variances, 0, 1)), float)

    def _precision(self, precisions: Floats) -> Floats:
        """Return the penalised −H along `moves`. Its convex part fades with the penalty, as the maximum moves."""
        fading = min(1.0, (precisions / self.penalty.precisions).min())
        penalised = self.downward - fading * self.upward + self.penalised_moves.T * precisions @ self.penalised_moves
        return np.asarray(penalised + 1e-12 * np.eye(len(penalised)))

    @cached_property
    def slope_of_determinant(self) -> Floats:
        """The gradient of `determinant` in the coefficients, from second differences along the posterior's axes."""
        sizes, axes = np.linalg.eigh(self._relative_information(self.logs))
        directions = self.penalty.penalised_basis @ (
            axes / np.sqrt(self.penalty.precisions)[:, None] / np.sqrt(1 + np.abs(sizes))
        )
        step = _STEP_FOR_THIRD_DERIVATIVES / math.sqrt(self.observations_per_weight)
        slope = np.zeros(len(self.scaled))
        for direction in directions.T[sizes > _LEAST_INFORMATION]:
            with np.errstate(all="ignore"):
                sides = [self.likelihood.scores(self.scaled + side * step * direction) for side in (1, -1)]
                slope += np.nan_to_num((sides[0] + sides[1]) @ self.likelihood.weights - 2 * self.gradient)
        return slope / (2 * _STEP_FOR_THIRD_DERIVATIVES**2)

    @property
    def tilt(self) -> Floats:
        """The same gradient in the unpenalised coefficients, with the penalised ones kept at their maximum."""
        basis, slope = self.penalty.penalised_basis, self.slope_of_determinant
        following = np.linalg.solve(self.information + np.diag(self.penalty.precisions), slope @ basis)
        tilt = slope + self.hessian @ basis @ following
        return np.asarray(tilt - basis @ (tilt @ basis))

    def _move(self, logs: Floats) -> Floats:
        """Predict the Newton step, along `moves`, to the penalised maximum under these weights."""
        precisions = self._precisions(logs)
        pull = ((self.penalty.precisions - precisions) * self.components) @ self.penalised_moves
        return np.asarray(np.linalg.solve(self._precision(precisions), pull), float)

    def gain(self, logs: Floats) -> float:
        """Predict the marginal log-likelihood under these weights, up to a constant, from the quadratic model."""
        change, move = self._precisions(logs) - self.penalty.precisions, self._move(logs)
        pull = -(change * self.components) @ self.penalised_moves
        of_determinant = self.determinant(logs) + (self.slope_of_determinant - self.penalty.tilt) @ self.moves @ move
        # The true term is never above 0. Its extrapolation is capped there, give or take what the tilt has taken out.
        of_determinant = np.minimum(of_determinant, np.abs(self.penalty.tilt @ self.moves @ move))
        return float(self.observations_per_weight * ((pull @ move - change @ self.components**2) / 2 + of_determinant))

    def _checked_gain(self, logs: Floats) -> float:
        """Compute the gain from the likelihood itself, at the predicted maximum.

        With coarsened outcomes the likelihood can be flat far out, where the quadratic model of `gain` rises for ever.
        """
        if (gain := self.gain(logs) - self.gain(self.logs)) < -_HOPELESS:
            return gain
        move = self.moves @ self._move(logs)
        with np.errstate(all="ignore"):
            value = self.likelihood.totals(self.scaled + move, False).value
        roughness = self._precisions(logs) @ (self.components + move @ self.penalty.penalised_basis) ** 2
        # The determinant's term is negative, and its extrapolation may take it at most half way to 0.
        term = self.determinant(logs)
        marginal = value - roughness / 2 + term + min(float(self.slope_of_determinant @ move), -term / 2)
        return float(np.nan_to_num(self.observations_per_weight * (marginal - self.value), nan=-np.inf))

    def ranges(self) -> list[tuple[float, float]]:
        """Bound each log-weight, from one that hardly penalises the stiffest direction to one that leaves a line."""
        ratios, owners = (np.abs(self.information.diagonal()) + 1e-300) / self.penalty.eigenvalues, self.penalty.owners
        highest = [math.log(ratios[owners == number].max()) for number in range(len(self.logs))]
        return [
            (top - _LOG_RANGE_BELOW - math.log(smooth.eigenvalues.max()), top + _LOG_RANGE_ABOVE)
            for top, smooth in zip(highest, self.penalty.smooths, strict=True)
        ]

    def best_logs(self, radius: float) -> Floats:
        """Maximise `gain` within `radius`, for one smooth at a time.

        A grid comes before the local search, since a straight line is often a second maximum.
        """
        from scipy.optimize import minimize_scalar

        logs = self.logs.copy()
        for _ in range(3 if len(logs) > 1 else 1):
            for number, limits in enumerate(self.ranges()):
                low, high = np.clip(limits, self.logs[number] - radius, self.logs[number] + radius)

                def loss(log: float, number: int = number) -> float:
                    return -self.gain(np.where(np.arange(len(logs)) == number, log, logs))

                grid = np.linspace(low, high, 2 + math.ceil((high - low) / _SEARCH_GRID_STEP))
                best = grid[np.argmin([loss(log) for log in grid])]
                bounds = max(low, best - _SEARCH_BRACKET), min(high, best + _SEARCH_BRACKET)
                logs[number] = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x
        return logs

    def spread_from_the_weights(self) -> Floats:
        """Compute a factor, along `moves`, of the covariance that uncertainty about the weights adds.

        Each is averaged over its posterior, under a prior that is uniform in the degrees of freedom. A derivative at
        the estimate would not do: it is 0 at a straight line, which weak data often choose for a curve.
        """
        own = np.linalg.inv(self._precision(self.penalty.precisions))
        added, axes = np.zeros_like(own), np.eye(len(self.logs))
        for number, (low, high) in enumerate(self.ranges()):
            grid = [self.logs + (log - self.logs[number]) * axes[number] for log in np.arange(low, high, _GRID_STEP)]
            gains = np.array([self._checked_gain(logs) for logs in grid])
            prior = np.abs(np.gradient([self.degrees_of_freedom(logs)[number] for logs in grid]))
            shares = (prior + 1e-12) * np.exp(gains - gains.max())
            for logs, share in zip(grid, shares / shares.sum(), strict=True):
                if share > _NEGLIGIBLE_POSTERIOR:
                    move, covariance = self._move(logs), np.linalg.inv(self._precision(self._precisions(logs)))
                    added += share * (covariance - own + self.observations_per_weight * np.outer(move, move))
        sizes, directions = np.linalg.eigh(added)
        return np.asarray(directions * np.sqrt(np.maximum(sizes, 0) / self.observations_per_weight))


def _refitted(
    search: Search, problem: Problem, optimum: Optimum, logs: Floats, tilt: Floats
) -> tuple[Problem, Optimum, _MarginalLikelihood]:
    """Climb to the penalised maximum under new weights and a new tilt."""
    assert problem.penalty is not None
    trial = problem.penalised_by(replace(problem.penalty, weights=np.exp(logs), tilt=tilt))
    trial, reached = climb_by_a_cheaper_rule(
        search, trial, trial.off_the_boundary(optimum.point.u), optimum.centre, from_afar=False
    )
    return trial, reached.after(optimum.climb.iterations), _MarginalLikelihood(trial, reached)


def _stiffened(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, _MarginalLikelihood]:
    """Raise the weights until the smooths use under a quarter of the observations' degrees of freedom.

    Curves that pass through nearly every row leave a residual sd so small that no quadratic model reaches far. From a
    converged fit, it stops sooner if a refit does not converge or does not raise the marginal likelihood.
    """
    marginal = _MarginalLikelihood(problem, optimum)
    if (excess := np.maximum(marginal.logs - np.array(marginal.ranges())[:, 1], 0)).any():
        # So heavy a weight leaves a straight line, which no step within the trust region would change.
        logs = marginal.logs - excess - _LOG_RANGE_ABOVE * (excess > 0)
        problem, optimum, marginal = _refitted(search, problem, optimum, logs, marginal.penalty.tilt)
    observations = problem.by_row.weights.sum() * problem.observations_per_weight
    for _ in range(_MOST_ROUNDS):
        if marginal.degrees_of_freedom(marginal.logs).sum() < observations / 4:
            break
        trial, reached, there = _refitted(search, problem, optimum, marginal.logs + _STIFFENING, marginal.penalty.tilt)
        if optimum.converged and not (reached.converged and there.value > marginal.value):
            break
        problem, optimum, marginal = trial, reached, there
    return problem, optimum, marginal


def with_weights_chosen(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, bool]:
    """Update the weights and the tilt within a trust region, refitting each time. Also say whether they converged.

    `radius` limits a step of the log-weights, and `share` is how much of the tilt's proposed change is taken. A step is
    refused if its refit does not converge or the marginal likelihood falls; from an unconverged fit, any step is taken.
    A refused step cuts the limit of what moved to a third, and an accepted one doubles the limits. After a refusal the
    tilt is tried alone, since the proposal for the weights is only as good as the other coefficients.
    """
    if problem.penalty is None or not problem.spec.iterate:
        return problem, optimum, True
    problem, optimum, marginal = _stiffened(search, problem, optimum)
    radius = _FIRST_RADIUS
    share = 1.0
    was_refused = False
    for _ in range(_MOST_ROUNDS):
        logs, tilt_change = marginal.best_logs(max(radius, 1)), marginal.tilt - marginal.penalty.tilt
        change = np.abs(marginal.degrees_of_freedom(logs) - marginal.degrees_of_freedom(marginal.logs)).max()
        move = np.linalg.norm(tilt_change @ marginal.moves) * math.sqrt(marginal.observations_per_weight)
        if max(change, move) < _SETTLED:
            return problem, optimum, True
        is_tilt_alone = (was_refused or radius < _SETTLED) and min(move, share) > _SETTLED
        if radius < _SETTLED and not is_tilt_alone:
            break
        step = np.zeros(len(logs)) if is_tilt_alone else np.clip(logs - marginal.logs, -radius, radius)
        tilt = marginal.penalty.tilt + min(share, 1 / max(move, 1)) * tilt_change
        trial, reached, there = _refitted(search, problem, optimum, marginal.logs + step, tilt)
        if optimum.converged and not (
            reached.converged and (there.value - marginal.value) * there.observations_per_weight > -_NOISE
        ):
            if is_tilt_alone:
                share /= 3
            else:
                radius = np.abs(step).max() / 3
            was_refused = True
            continue
        problem, optimum, marginal = trial, reached, there
        share = min(2 * share, 1.0)
        was_refused = False
        radius = max(radius, _SETTLED) if is_tilt_alone else min(2 * radius, 4 * _FIRST_RADIUS)
    # At a kink of the determinant the steps never vanish, though nothing is left to gain.
    return problem, optimum, marginal.gain(marginal.best_logs(1)) - marginal.gain(marginal.logs) < _NEGLIGIBLE_GAIN


def report_on_smooths(problem: Problem, findings: Findings, has_settled: bool) -> None:
    """Add the marginal log-likelihood, the smooths' degrees of freedom and any doubts about them to the findings."""
    if (penalty := problem.penalty) is None:
        return
    marginal, optimum = _MarginalLikelihood(problem, findings.optimum), findings.optimum
    findings.loglik = marginal.value + (0 if findings.loglik is None else findings.loglik - optimum.point.value)
    penalised_edf = marginal.degrees_of_freedom(marginal.logs)
    findings.smoothing = Smoothing(
        [smooth.name for smooth in penalty.smooths],
        [float(own + smooth.straight) for own, smooth in zip(penalised_edf, penalty.smooths, strict=True)],
        [len(smooth.eigenvalues) + smooth.straight for smooth in penalty.smooths],
        (penalty.weights * problem.sample.unit_weight).tolist(),
        penalty.tilt.tolist(),
    )
    findings.added_spread = problem.scaling.matrix @ marginal.moves @ marginal.spread_from_the_weights()
    if not has_settled:
        message = "The smooths' weights did not settle, so do not report these numbers. Use smaller bases, or rcs()."
        findings.diagnostics.append(Diagnostic("not_converged", [], message))
        findings.optimum = replace(optimum, converged=False)
    # No data can bend the directions at `STIFFEST`. A curve with four degrees of freedom or fewer is not doubted.
    full = [
        smooth.name
        for smooth, own in zip(problem.scaling.splines, penalised_edf, strict=False)
        if own > max(4, _NEARLY_FULL * np.count_nonzero(smooth.eigenvalues < STIFFEST / 2))
    ]
    if full:
        findings.warnings.append(
            f"{listing(full)} uses nearly all of its basis, so the true curve may bend more than this one can. "
            "Give it more knots, as in s(x, 20), or spread skewed values out, as in s(ln(x))."
        )

"""The weights of the smooths' penalties, chosen by Laplace's approximation to the marginal likelihood.

The penalised directions are normal random effects, whose precision is the weight (Wood, Pya and Säfken 2016). At each
penalised maximum, a quadratic model of the likelihood proposes the next weights, which are kept if it rises.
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
from pccdsl._likelihood.penalty import without_penalty
from pccdsl._likelihood.problem import Problem
from pccdsl._likelihood.smooths import STIFFEST

_MOST_ROUNDS = 60
_SETTLED = 2e-3
"""A change in effective degrees of freedom, and a move of the coefficients in standard errors."""
_FIRST_REACH = 8.0
"""Of a step in the logarithm of a weight."""
_NOISE, _NOT_WORTH_A_STEP, _HOPELESS = 2e-5, 0.02, 15.0
"""In the marginal log-likelihood."""
_STEP_FOR_THIRD_DERIVATIVES = 0.02
"""In standard errors."""
_GRID_STEP = 0.6
"""In the logarithm of a weight."""
_NEARLY_FULL = 0.85
"""The share of a spline's degrees of freedom beyond which its basis, and not its penalty, limits the curve."""


class _Marginal:
    """The marginal likelihood near one penalised maximum, as a function of the logarithms of the weights."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        assert problem.penalty is not None
        self.penalty, self.worth, u = problem.penalty, problem.observations_per_weight, optimum.point.u
        self.likelihood, self.scaled = without_penalty(problem.likelihood), problem.scaled(u)
        totals, bends = self.likelihood.totals(self.scaled), self.penalty.bends
        self.gradient, self.hessian, self.bent = totals.gradient, totals.hessian, self.scaled @ bends
        self.moves = problem.transform.jacobian(u) @ optimum.geometry.regular
        self.bending, self.logs = bends.T @ self.moves, np.log(self.penalty.weights)
        self.information = -bends.T @ self.hessian @ bends
        # Coarsened data can bend a likelihood upward in directions that only the penalty holds.
        sizes, axes = np.linalg.eigh(-self.moves.T @ self.hessian @ self.moves)
        self.downward, self.upward = (axes * np.maximum(side * sizes, 0) @ axes.T for side in (1, -1))
        self.at_the_maximum = optimum.point.value - float(self.penalty.tilt @ self.scaled)

    def _precisions(self, logs: Floats) -> Floats:
        return np.asarray(np.exp(logs)[self.penalty.owners] * self.penalty.stiffness)

    def _relative_information(self, logs: Floats) -> Floats:
        roots = np.sqrt(self._precisions(logs))
        return np.asarray(self.information / np.outer(roots, roots))

    def determinant(self, logs: Floats) -> float:
        """What integrating over the penalised directions adds to the log-likelihood.

        One in which the likelihood bends upward adds nothing. Laplace's term for it could grow without limit.
        """
        sizes = np.linalg.eigvalsh(self._relative_information(logs))
        return float(-np.log1p(np.maximum(sizes, 0)).sum() / 2 / self.worth)

    @property
    def value(self) -> float:
        return self.at_the_maximum + self.determinant(self.logs)

    def degrees_of_freedom(self, logs: Floats) -> Floats:
        """Of each smooth's penalised directions."""
        precisions = self._precisions(logs)
        variances = (self.bending * np.linalg.solve(self._precision(precisions), self.bending.T).T).sum(axis=1)
        return np.asarray(np.bincount(self.penalty.owners, np.clip(1 - precisions * variances, 0, 1)), float)

    def _precision(self, precisions: Floats) -> Floats:
        """An upward bend fades with the penalty, since the maximum then moves to where there is none."""
        fading = min(1.0, (precisions / self.penalty.precisions).min())
        penalised = self.downward - fading * self.upward + self.bending.T * precisions @ self.bending
        return np.asarray(penalised + 1e-12 * np.eye(len(penalised)))

    @cached_property
    def slope_of_determinant(self) -> Floats:
        """In the coefficients. It is half the sum of the gradient's second differences along the posterior's axes."""
        sizes, axes = np.linalg.eigh(self._relative_information(self.logs))
        directions = self.penalty.bends @ (
            axes / np.sqrt(self.penalty.precisions)[:, None] / np.sqrt(1 + np.abs(sizes))
        )
        step, slope = _STEP_FOR_THIRD_DERIVATIVES / math.sqrt(self.worth), np.zeros(len(self.scaled))
        for direction in directions.T[sizes > 1e-4]:
            with np.errstate(all="ignore"):
                sides = [self.likelihood.scores(self.scaled + side * step * direction) for side in (1, -1)]
                slope += np.nan_to_num((sides[0] + sides[1]) @ self.likelihood.weights - 2 * self.gradient)
        return slope / (2 * _STEP_FOR_THIRD_DERIVATIVES**2)

    @property
    def tilt(self) -> Floats:
        """That slope, as the penalised coefficients follow the others."""
        bends, slope = self.penalty.bends, self.slope_of_determinant
        following = np.linalg.solve(self.information + np.diag(self.penalty.precisions), slope @ bends)
        tilt = slope + self.hessian @ bends @ following
        return np.asarray(tilt - bends @ (tilt @ bends))

    def _move(self, logs: Floats) -> Floats:
        """To the penalised maximum under these weights, along `moves`."""
        precisions = self._precisions(logs)
        pull = ((self.penalty.precisions - precisions) * self.bent) @ self.bending
        return np.asarray(np.linalg.solve(self._precision(precisions), pull), float)

    def gain(self, logs: Floats) -> float:
        change, move = self._precisions(logs) - self.penalty.precisions, self._move(logs)
        pull = -(change * self.bent) @ self.bending
        of_determinant = self.determinant(logs) + (self.slope_of_determinant - self.penalty.tilt) @ self.moves @ move
        # The determinant's term is never above 0, however far its slope is followed.
        of_determinant = np.minimum(of_determinant, np.abs(self.penalty.tilt @ self.moves @ move))
        return float(self.worth * ((pull @ move - change @ self.bent**2) / 2 + of_determinant))

    def _checked_gain(self, logs: Floats) -> float:
        """With the likelihood itself. Where coarsened data leave it level, the quadratic model gains without limit."""
        if (gain := self.gain(logs) - self.gain(self.logs)) < -_HOPELESS:
            return gain
        move = self.moves @ self._move(logs)
        with np.errstate(all="ignore"):
            value = self.likelihood.totals(self.scaled + move, False).value
        roughness = self._precisions(logs) @ (self.bent + move @ self.penalty.bends) ** 2
        of_determinant = self.determinant(logs) + min(
            float(self.slope_of_determinant @ move), -self.determinant(logs) / 2
        )
        return float(np.nan_to_num(self.worth * (value - roughness / 2 + of_determinant - self.value), nan=-np.inf))

    def _ranges(self) -> list[tuple[float, float]]:
        """For each smooth, from the weight that all but ignores its stiffest direction to one that leaves a line."""
        ratios, owners = (np.abs(self.information.diagonal()) + 1e-300) / self.penalty.stiffness, self.penalty.owners
        highest = [math.log(ratios[owners == number].max()) for number in range(len(self.logs))]
        return [
            (top - 9 - math.log(smooth.stiffness.max()), top + 11)
            for top, smooth in zip(highest, self.penalty.smooths, strict=True)
        ]

    def best_logs(self, reach: float) -> Floats:
        """One smooth at a time, over all its range within `reach`, since a straight line is often a second maximum."""
        from scipy.optimize import minimize_scalar

        logs = self.logs.copy()
        for _ in range(3 if len(logs) > 1 else 1):
            for number, limits in enumerate(self._ranges()):
                low, high = np.clip(limits, self.logs[number] - reach, self.logs[number] + reach)

                def loss(log: float, number: int = number) -> float:
                    return -self.gain(np.where(np.arange(len(logs)) == number, log, logs))

                grid = np.linspace(low, high, 2 + math.ceil((high - low) / 1.5))
                best = grid[np.argmin([loss(log) for log in grid])]
                bounds = max(low, best - 1.6), min(high, best + 1.6)
                logs[number] = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x
        return logs

    def spread_from_the_weights(self) -> Floats:
        """A factor, along `moves`, of the covariance that not knowing the weights adds.

        Each is averaged over its posterior, under a prior that is even in the degrees of freedom. A derivative at the
        estimate would not do: it is 0 at a straight line, which weak data often choose for a curve.
        """
        own = np.linalg.inv(self._precision(self.penalty.precisions))
        added, axes = np.zeros_like(own), np.eye(len(self.logs))
        for number, (low, high) in enumerate(self._ranges()):
            grid = [self.logs + (log - self.logs[number]) * axes[number] for log in np.arange(low, high, _GRID_STEP)]
            gains = np.array([self._checked_gain(logs) for logs in grid])
            prior = np.abs(np.gradient([self.degrees_of_freedom(logs)[number] for logs in grid]))
            shares = (prior + 1e-12) * np.exp(gains - gains.max())
            for logs, share in zip(grid, shares / shares.sum(), strict=True):
                if share > 1e-5:
                    move, covariance = self._move(logs), np.linalg.inv(self._precision(self._precisions(logs)))
                    added += share * (covariance - own + self.worth * np.outer(move, move))
        sizes, directions = np.linalg.eigh(added)
        return np.asarray(directions * np.sqrt(np.maximum(sizes, 0) / self.worth))


def _refitted(
    search: Search, problem: Problem, optimum: Optimum, logs: Floats, tilt: Floats
) -> tuple[Problem, Optimum, _Marginal]:
    assert problem.penalty is not None
    trial = problem.penalised_by(replace(problem.penalty, weights=np.exp(logs), tilt=tilt))
    trial, reached = climb_by_a_cheaper_rule(
        search, trial, trial.off_the_boundary(optimum.point.u), optimum.centre, from_afar=False
    )
    return trial, reached.after(optimum.climb.iterations), _Marginal(trial, reached)


def _stiffened(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, _Marginal]:
    """Curves that pass through nearly every row leave a residual sd so small that no quadratic model reaches far."""
    marginal, observations = _Marginal(problem, optimum), problem.by_row.weights.sum() * problem.observations_per_weight
    for _ in range(_MOST_ROUNDS):
        if marginal.degrees_of_freedom(marginal.logs).sum() < observations / 4:
            break
        trial, reached, there = _refitted(search, problem, optimum, marginal.logs + 2, marginal.penalty.tilt)
        if optimum.converged and not (reached.converged and there.value > marginal.value):
            break
        problem, optimum, marginal = trial, reached, there
    return problem, optimum, marginal


def with_weights_chosen(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, bool]:
    """Also says whether they have settled."""
    if problem.penalty is None or not problem.spec.iterate:
        return problem, optimum, True
    problem, optimum, marginal = _stiffened(search, problem, optimum)
    reach, share, has_fallen = _FIRST_REACH, 1.0, False
    for _ in range(_MOST_ROUNDS):
        logs, tilting = marginal.best_logs(max(reach, 1)), marginal.tilt - marginal.penalty.tilt
        change = np.abs(marginal.degrees_of_freedom(logs) - marginal.degrees_of_freedom(marginal.logs)).max()
        move = np.linalg.norm(tilting @ marginal.moves) * math.sqrt(marginal.worth)
        if max(change, move) < _SETTLED:
            return problem, optimum, True
        # After a fall, the tilt moves alone: the weights' proposal is only as good as the other coefficients.
        is_alone = (has_fallen or reach < _SETTLED) and min(move, share) > _SETTLED
        if reach < _SETTLED and not is_alone:
            break
        step = np.clip(logs - marginal.logs, -reach, reach) * (not is_alone)
        tilt = marginal.penalty.tilt + min(share, 1 / max(move, 1)) * tilting
        trial, reached, there = _refitted(search, problem, optimum, marginal.logs + step, tilt)
        if optimum.converged and not (reached.converged and (there.value - marginal.value) * there.worth > -_NOISE):
            reach, share, has_fallen = (reach, share / 3, True) if is_alone else (np.abs(step).max() / 3, share, True)
            continue
        problem, optimum, marginal, share, has_fallen = trial, reached, there, min(2 * share, 1.0), False
        reach = max(reach, _SETTLED) if is_alone else min(2 * reach, 4 * _FIRST_REACH)
    # At a kink of the determinant the steps never vanish, though nothing is left to gain.
    return problem, optimum, marginal.gain(marginal.best_logs(1)) - marginal.gain(marginal.logs) < _NOT_WORTH_A_STEP


def report_on_smooths(problem: Problem, findings: Findings, has_settled: bool) -> None:
    if (penalty := problem.penalty) is None:
        return
    marginal, optimum = _Marginal(problem, findings.optimum), findings.optimum
    findings.loglik = marginal.value + (0 if findings.loglik is None else findings.loglik - optimum.point.value)
    bent = marginal.degrees_of_freedom(marginal.logs)
    findings.smoothing = Smoothing(
        [smooth.name for smooth in penalty.smooths],
        [float(own + smooth.straight) for own, smooth in zip(bent, penalty.smooths, strict=True)],
        [len(smooth.stiffness) + smooth.straight for smooth in penalty.smooths],
        (penalty.weights * problem.sample.unit_weight).tolist(),
        penalty.tilt.tolist(),
    )
    findings.added_spread = problem.scaling.matrix @ marginal.moves @ marginal.spread_from_the_weights()
    if not has_settled:
        message = "The smooths' weights did not settle, so do not report these numbers. Use smaller bases, or rcs()."
        findings.diagnostics.append(Diagnostic("not_converged", [], message))
        findings.optimum = replace(optimum, converged=False)
    full = [
        smooth.name
        for smooth, own in zip(problem.scaling.splines, bent, strict=False)
        if own > max(4, _NEARLY_FULL * np.count_nonzero(smooth.stiffness < STIFFEST / 2))
    ]
    if full:
        findings.warnings.append(
            f"{listing(full)} uses nearly all of its basis, so the true curve may bend more than this one can. "
            "Give it more knots, as in s(x, 20), or spread skewed values out, as in s(ln(x))."
        )

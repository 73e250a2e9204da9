"""Fitting a mixed probit: each response by itself, then all together, with the integration refined as needed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.estimates import Findings
from pccdsl._estimate.newton import Watcher
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum
from pccdsl._estimate.starts import Starts
from pccdsl._estimate.strategy import Strategy
from pccdsl._families.probit.anchors import LARGEST
from pccdsl._families.probit.findings import check_correlations, check_empty_stages, report_integration
from pccdsl._families.probit.joint import fit_jointly
from pccdsl._families.probit.points import Rule
from pccdsl._families.probit.problem import ProbitProblem
from pccdsl._families.probit.refinement import approach, roughly
from pccdsl._families.probit.starts import fit_single, starting_point


class ProbitStrategy(Strategy[ProbitProblem]):
    def starting_point(self, problem: ProbitProblem, given: Mapping[int, float]) -> Floats:
        return starting_point(problem, given)

    def search(
        self, problem: ProbitProblem, given: Mapping[int, float], watch: Watcher | None
    ) -> tuple[ProbitProblem, Optimum]:
        if _is_one_normal_response(problem):
            return _unless_out_of_range(*fit_single(problem, given, watch))
        start, centre = starting_point(problem, given, watch), Starts(problem, problem.likelihood, {}).centre
        may_restart = given.keys().isdisjoint(problem.model.correlation_positions.tolist())
        return _unless_out_of_range(*fit_jointly(problem, start, centre, watch, may_restart))

    def climb(
        self, problem: ProbitProblem, u: Floats, centre: Floats, watch: Watcher | None
    ) -> tuple[ProbitProblem, Optimum]:
        return _unless_out_of_range(*fit_jointly(problem, u, centre, watch, may_restart=False))

    def rough_maximum(self, problem: ProbitProblem, given: Mapping[int, float]) -> float:
        if _is_one_normal_response(problem):
            return super().rough_maximum(problem, given)
        u = starting_point(problem, given)
        problem, u, _ = problem.anchored_at(u, u)
        u = approach(problem, u, None, iterations=300, enough=1.0).u
        return Objective(problem.planned(u, Rule(blocks=2)).likelihood, problem.transform).value(u)

    def rough(self) -> ProbitStrategy:
        return _RoughStrategy()

    def add_findings(self, problem: ProbitProblem, findings: Findings) -> None:
        if problem.by_row.is_simulated and not problem.sample.whole:
            report_integration(problem, findings)
        for position in problem.model.df_positions.tolist():
            is_large = problem.user_coefficients(findings.optimum.point.u)[position] > 30
            findings.advice[position] = (
                "leave out tails(t), as the tails are no heavier than normal ones"
                if is_large
                else "look for gross errors in the data, as the tails are as heavy as they can be"
            )
        if findings.optimum.converged:
            check_correlations(problem, findings)
            check_empty_stages(problem, findings)


class _RoughStrategy(ProbitStrategy):
    def climb(
        self, problem: ProbitProblem, u: Floats, centre: Floats, watch: Watcher | None
    ) -> tuple[ProbitProblem, Optimum]:
        if problem.by_row.dimensions < 3:
            return super().climb(problem, u, centre, watch)
        return _unless_out_of_range(*roughly(*problem.anchored_at(u, centre), watch))

    def add_findings(self, problem: ProbitProblem, findings: Findings) -> None:
        if problem.by_row.dimensions < 3:
            super().add_findings(problem, findings)
        else:
            findings.notes.append("This is a rough fit, whose integration error was not measured.")


def _is_one_normal_response(problem: ProbitProblem) -> bool:
    return len(problem.model.expansion.responses) == 1 and problem.model.df_block is None


def _unless_out_of_range(problem: ProbitProblem, optimum: Optimum) -> tuple[ProbitProblem, Optimum]:
    """Where the numbers run out the search stops as if it were level, though the log-likelihood still rises."""
    has_run_out = np.abs(problem.transform.constrain(optimum.point.u)).max(initial=0) > 1e-5 * LARGEST
    return problem, replace(optimum, converged=False) if has_run_out else optimum

"""How a family is searched and judged. The defaults serve any smooth likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Generic, TypeVar

from pccdsl._arrays import Floats
from pccdsl._estimate.barrier import within_validity
from pccdsl._estimate.estimates import Findings
from pccdsl._estimate.newton import Watcher
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum, maximise_and_check
from pccdsl._estimate.search import find_maximum, first_valid
from pccdsl._estimate.starts import Starts
from pccdsl._likelihood.problem import Problem

FamilyProblem = TypeVar("FamilyProblem", bound=Problem)


class Strategy(Generic[FamilyProblem]):
    """`given` are the user's starting values, by position.

    A search also returns its problem, since it may end in other coordinates or with another plan of integration.
    """

    def starting_point(self, problem: FamilyProblem, given: Mapping[int, float]) -> Floats:
        """Unconstrained values at which the model is valid."""
        surface = Objective(problem.likelihood, problem.transform)
        return first_valid(problem, surface, Starts(problem, problem.likelihood, given)).u

    def search(
        self, problem: FamilyProblem, given: Mapping[int, float], watch: Watcher | None
    ) -> tuple[FamilyProblem, Optimum]:
        """For the highest maximum."""
        return problem, find_maximum(problem, given, watch)

    def climb(
        self, problem: FamilyProblem, u: Floats, centre: Floats, watch: Watcher | None
    ) -> tuple[FamilyProblem, Optimum]:
        """From a valid point near a maximum to that maximum."""
        surface = Objective(problem.likelihood, problem.transform)
        start, iterations = surface.point(u), problem.spec.iterate
        return problem, maximise_and_check(surface, start, centre, iterations, problem.tolerance, watch)

    def rough_maximum(self, problem: FamilyProblem, given: Mapping[int, float]) -> float:
        """The highest log-likelihood, on the optimiser's scale, well enough to compare models."""
        return within_validity(*self.search(problem, given, None), None).optimum.point.value

    def rough(self) -> Strategy[FamilyProblem]:
        """One whose climbs may stop a fraction of a standard error short, where that saves much time."""
        return self

    def add_findings(self, problem: FamilyProblem, findings: Findings) -> None:
        """The family's own diagnostics and advice."""

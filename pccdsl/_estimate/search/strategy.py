"""What a family can tell the search: its starts, its coordinates and its own diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from pccdsl._arrays import Unconstrained
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.optimiser.newton import Watcher
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._estimate.search.starts import Starts, first_valid
from pccdsl._likelihood.problem import Problem

FamilyProblem = TypeVar("FamilyProblem", bound=Problem)


class Strategy(Generic[FamilyProblem]):
    """The defaults serve any smooth likelihood. `given` are the user's starting values, by position.

    `u` is a point in the problem's unconstrained coordinates, and `centre` is a neutral one, far from any boundary.
    `watch` is to be told the log-likelihood after each step.
    """

    steps_before_reparameterising: ClassVar[int] = 0
    """If not 0, the first climb changes to `reparameterised` coordinates after so many steps."""

    def has_own_start(self, problem: FamilyProblem) -> bool:
        """Say whether `starting_point` is so good that one climb from it takes the place of the general starts."""
        return False

    def starting_point(
        self, problem: FamilyProblem, given: Mapping[int, float], watch: Watcher | None
    ) -> Unconstrained:
        """Return a point at which the model is valid."""
        return first_valid(problem, surface_of(problem), Starts(problem, problem.likelihood, given)).u

    def rival_starts(
        self, problem: FamilyProblem, u: Unconstrained, given: Mapping[int, float], watch: Watcher | None
    ) -> list[Unconstrained]:
        """Propose other starts than the family's own start `u`. Only the best after a rough climb is followed."""
        return []

    def reparameterised(
        self, problem: FamilyProblem, u: Unconstrained, centre: Unconstrained
    ) -> tuple[FamilyProblem, Unconstrained, Unconstrained]:
        """Express the problem and both points in the coordinates in which a climb from `u` should be made."""
        return problem, u, centre

    def reconditioned(self, problem: FamilyProblem, u: Unconstrained) -> tuple[FamilyProblem, Unconstrained]:
        """Adjust the coordinates to `u` between the rounds of a simulated climb. The centre must stay as it is."""
        return problem, u

    def held_on_the_boundary(self, problem: FamilyProblem, u: Unconstrained) -> FamilyProblem:
        """Change the transform so that coordinates that have reached a boundary at `u` stay there.

        It serves a simulated climb. Across a boundary, simulation error would decide the sign of the curvature.
        """
        return problem

    def boundary_to_try(self, problem: FamilyProblem, optimum: Optimum) -> tuple[FamilyProblem, Unconstrained] | None:
        """After a climb that ended near a boundary, offer the problem held on it, with a start for a rival climb."""
        return None

    def is_out_of_range(self, problem: FamilyProblem, u: Unconstrained) -> bool:
        """Say whether `u` is near overflow or underflow, where a climb stops though the likelihood still rises."""
        return problem.transform.is_near_overflow(u)

    def add_findings(self, problem: FamilyProblem, findings: Findings) -> None:
        """Add the family's own diagnostics and advice."""


@dataclass(frozen=True)
class Search:
    """What all stages of one search share."""

    strategy: Strategy[Any]
    watch: Watcher | None = None
    """It is told the log-likelihood after each step."""
    is_rough: bool = False
    """Whether climbs may stop a fraction of a standard error short, where that saves much time."""

    def is_rough_for(self, problem: Problem) -> bool:
        return self.is_rough and problem.is_simulated and problem.by_row.simulation.is_costly

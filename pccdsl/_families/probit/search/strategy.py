"""What the search needs to know of a mixed probit: its starts, its coordinates, its boundary and its diagnostics.

The boundary is a singular correlation matrix. The diagnostics are of that, of empty stages, and of the tails.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Unconstrained
from pccdsl._errors import listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.optimiser.newton import Watcher
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._estimate.search.strategy import Search, Strategy
from pccdsl._families.probit.correlation import (
    PositiveDefinite,
    correlation_map,
    correlation_part,
    with_correlation_map,
)
from pccdsl._families.probit.model import ProbitProblem
from pccdsl._families.probit.search.anchors import LARGEST, Anchored, anchored
from pccdsl._families.probit.search.starts import from_fewer_factors, from_single_responses

_SINGULAR = 1e-5
"""A variance, given the other responses, so small that the search has in effect made the matrix singular."""
_NEAR_THE_BOUNDARY = 0.3
"""A variance, given the other responses, below which the likelihood at a singular matrix is tried."""
_NEAR_THE_BOUNDARY_ON_A_PLATEAU = 0.95
"""Where the log-likelihood is level in a correlation, the search may have stopped anywhere on the way there."""
_RECOVERABLE_LOSS = 0.1
"""A loss of log-likelihood at a singular matrix that the other coefficients could well make up."""
_NEARLY_SINGULAR = 1e-3
"""An eigenvalue of the correlation matrix, or a unique variance, below which the fit reports a boundary."""
_LEAST_INVOLVEMENT = 0.2
"""A response is named in that report if its projection on the nearly null eigenvectors is longer than this."""
_NEARLY_NORMAL_DF = 30
"""Above these degrees of freedom, the advice takes the tails to be at their normal end, and below at the heavy one."""


class ProbitStrategy(Strategy[ProbitProblem]):
    """Several responses start from the fits of each alone. A single one with normal tails has the general search."""

    steps_before_reparameterising = 3
    """After these the thresholds are near enough to where they belong for anchors to be chosen."""

    def has_own_start(self, problem: ProbitProblem) -> bool:
        return len(problem.model.expansion.responses) > 1 or problem.model.df_block is not None

    def starting_point(
        self, problem: ProbitProblem, given: Mapping[int, float], watch: Watcher | None
    ) -> Unconstrained:
        return from_single_responses(Search(self, watch), problem, given)

    def rival_starts(
        self, problem: ProbitProblem, u: Unconstrained, given: Mapping[int, float], watch: Watcher | None
    ) -> list[Unconstrained]:
        """Build a factor model up one factor at a time, unless the user has given its loadings."""
        model = problem.model
        has_free_loadings = model.correlations.rank > 0 and given.keys().isdisjoint(
            model.correlation_positions.tolist()
        )
        return from_fewer_factors(problem, u, watch) if has_free_loadings else []

    def reparameterised(
        self, problem: ProbitProblem, u: Unconstrained, centre: Unconstrained
    ) -> tuple[ProbitProblem, Unconstrained, Unconstrained]:
        """Choose the anchors at `u`, unless the problem has some already."""
        if isinstance(problem.transform, Anchored):
            return problem, u, centre
        scaled = problem.scaled(u)
        transform = anchored(problem.transform, problem.by_row, scaled)
        if not isinstance(transform, Anchored):
            return problem, u, centre
        u, centre = u.copy(), centre.copy()
        u[transform.coordinates] = centre[transform.coordinates] = transform.limits(scaled)
        return replace(problem, transform=transform), u, centre

    def reconditioned(self, problem: ProbitProblem, u: Unconstrained) -> tuple[ProbitProblem, Unconstrained]:
        """Pivot the Cholesky factor behind the correlations to suit `u`."""
        old = correlation_map(problem.transform)
        if old is None or old.singular:
            return problem, u
        correlations, u = problem.scaled(u)[old.positions], u.copy()
        new = old.pivoted(correlations)
        u[correlation_part(problem.transform)] = new.unconstrain(correlations, np)
        return _with_map(problem, new), u

    def held_on_the_boundary(self, problem: ProbitProblem, u: Unconstrained) -> ProbitProblem:
        """Keep the correlation matrix singular where the search has made it so."""
        if (old := correlation_map(problem.transform)) is None or not problem.by_row.has_identified_correlations:
            return problem
        left = old.variances_left(u[correlation_part(problem.transform)])
        singular = old.singular | {number for number, variance in left.items() if variance < _SINGULAR}
        return _with_map(problem, replace(old, singular=singular))

    def boundary_to_try(self, problem: ProbitProblem, optimum: Optimum) -> tuple[ProbitProblem, Unconstrained] | None:
        """Try singular matrices. With an empty cell in a table, the slope toward ρ = 1 vanishes long before it."""
        problem, u = self.reconditioned(problem, optimum.point.u)
        correlations, part = correlation_map(problem.transform), correlation_part(problem.transform)
        if correlations is None or not problem.by_row.has_identified_correlations:
            return None
        near = _NEAR_THE_BOUNDARY_ON_A_PLATEAU if optimum.geometry.is_on_plateau[part].any() else _NEAR_THE_BOUNDARY
        highest, has_moved = None, False
        for number, variance in reversed(correlations.variances_left(u[part]).items()):
            if variance < near and number not in correlations.singular:
                held = replace(correlations, singular=correlations.singular | {number})
                trial = _with_map(problem, held)
                highest = surface_of(problem.planned(u)).value(u) if highest is None else highest
                if surface_of(trial.planned(u)).value(u) > highest - _RECOVERABLE_LOSS:
                    problem, correlations, has_moved = trial, held, True
        return (problem, u) if has_moved else None

    def is_out_of_range(self, problem: ProbitProblem, u: Unconstrained) -> bool:
        return bool(np.abs(problem.scaled(u)).max(initial=0) > 1e-5 * LARGEST)

    def add_findings(self, problem: ProbitProblem, findings: Findings) -> None:
        advise_on_tails(problem, findings)
        if findings.optimum.converged:
            check_correlations(problem, findings)
            check_empty_stages(problem, findings)


def _with_map(problem: ProbitProblem, correlations: PositiveDefinite) -> ProbitProblem:
    return replace(problem, transform=with_correlation_map(problem.transform, correlations))


def check_correlations(problem: ProbitProblem, findings: Findings) -> None:
    """Report a nearly singular matrix or a Heywood case, and mark the coefficients at ±1 as on the boundary."""
    model, positions = problem.model, problem.model.correlation_positions
    values = problem.user_coefficients(findings.optimum.point.u)[positions]
    structure = model.expansion.correlation
    responses = np.array([response.name for response in model.expansion.responses])
    eigenvalues, eigenvectors = np.linalg.eigh(model.correlations.matrix(values))
    if structure.kind == "factor":
        owners = np.array(structure.entries)[:, 0]
        involved = np.bincount(owners, values**2) > 1 - _NEARLY_SINGULAR
        concerned = involved[owners]
        what = f"The factors explain {listing(responses[involved])} fully (a Heywood case)"
        simpler = "use fewer factors"
        advice = f"{simpler}, as these explain a response fully (a Heywood case)"
    else:
        involved = np.linalg.norm(eigenvectors[:, eigenvalues < _NEARLY_SINGULAR], axis=1) > _LEAST_INVOLVEMENT
        both = involved[model.correlations.first] & involved[model.correlations.second]
        concerned = model.correlations.jacobian(values)[both].any(axis=0)
        what = (
            f"The correlation matrix is nearly singular (smallest eigenvalue {eigenvalues[0]:.1g}), "
            f"chiefly in {listing(responses[involved], 20)}"
        )
        simpler = "use corr(factor(r)) or corr(groups(…))"
        advice = "merge stages so that the table of those responses has no empty corner"
    at_limit = np.abs(values) > 1 - 1e-4
    findings.status |= dict.fromkeys(positions[at_limit].tolist(), "boundary")
    findings.advice |= dict.fromkeys(positions.tolist(), advice)
    if (concerned & ~at_limit).any():
        message = f"{what}. That is a boundary, and the standard errors take it as given. You might {simpler}."
        names = [problem.coefficients.names[position] for position in positions[concerned]]
        findings.diagnostics.append(Diagnostic("boundary", names, message))


def check_empty_stages(problem: ProbitProblem, findings: Findings) -> None:
    """Report the stages that no row can be in."""
    for response, (lowest, highest) in zip(problem.model.expansion.responses, problem.outcome.values, strict=True):
        stages = np.arange(len(response.stage_names))
        empty = stages[~((lowest[:, None] <= stages) & (stages <= highest[:, None])).any(axis=0)]
        if len(empty):
            names = [f"{response.name}.tau{min(stage + 1, len(stages) - 1)}:_cons" for stage in empty]
            which = listing(response.stage_names[stage] for stage in empty)
            message = (
                f"Nobody is in stage {which} of {response.name}, so its probability is 0. "
                f"Merge it with a neighbour in levels()."
            )
            findings.diagnostics.append(Diagnostic("empty_category", names, message))


def advise_on_tails(problem: ProbitProblem, findings: Findings) -> None:
    """Set the advice that is shown if the degrees of freedom end on a boundary."""
    for position in problem.model.df_positions.tolist():
        is_large = problem.user_coefficients(findings.optimum.point.u)[position] > _NEARLY_NORMAL_DF
        findings.advice[position] = (
            "leave out tails(t), as the tails are no heavier than normal ones"
            if is_large
            else "look for gross errors in the data, as the tails are as heavy as they can be"
        )

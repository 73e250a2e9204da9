"""The diagnostics that only a mixed probit needs."""

from __future__ import annotations

import numpy as np

from pccdsl._errors import listing
from pccdsl._estimate.diagnostics import Diagnostic
from pccdsl._estimate.estimates import Findings
from pccdsl._families.probit.integration_error import (
    TOLERATED_CHANGE,
    TOLERATED_SHIFT,
    independent_loglik,
    integration_error,
)
from pccdsl._families.probit.problem import ProbitProblem

_NEARLY_SINGULAR = 1e-3


def report_integration(problem: ProbitProblem, findings: Findings) -> None:
    optimum, likelihood = findings.optimum, problem.by_row
    u, points = optimum.point.u, likelihood.rule.points_in(likelihood.dimensions)
    error = integration_error(problem, u, optimum.geometry)
    findings.loglik, in_loglik = independent_loglik(problem, u), error.loglik * problem.sample.unit_weight
    said = (
        f"with {points} points for each row, the log-likelihood is good to about {max(in_loglik, 1e-6):.2g}, "
        f"and each estimate to {max(error.shift, 1e-6):.2g} of its standard error or better"
    )
    if error.change > TOLERATED_CHANGE:
        said += f"; standard errors are good to about {error.change:.0%}"
    findings.notes.append(f"Integration: {said}.")
    of_quadrature = findings.integration["loglik_error"] if findings.integration else 0.0
    findings.integration = {"points": points, "loglik_error": in_loglik + of_quadrature, "largest_shift": error.shift}
    if optimum.converged and not (error.shift < 3 * TOLERATED_SHIFT and error.change < 3 * TOLERATED_CHANGE):
        remedy = "fewer factors" if likelihood.is_over_factors else "fewer responses, or corr(factor(r))"
        message = f"Integration error is not negligible: {said}. Use {remedy}."
        findings.diagnostics.append(Diagnostic("integration", [], message))


def check_correlations(problem: ProbitProblem, findings: Findings) -> None:
    model, positions = problem.model, problem.model.correlation_positions
    values = problem.user_coefficients(findings.optimum.point.u)[positions]
    structure, responses = (
        model.expansion.correlation,
        np.array([response.name for response in model.expansion.responses]),
    )
    sizes, directions = np.linalg.eigh(model.correlations.matrix(values))
    if structure.kind == "factor":
        owners = np.array(structure.entries)[:, 0]
        involved = np.bincount(owners, values**2) > 1 - _NEARLY_SINGULAR
        concerned, what = involved[owners], f"The factors explain {listing(responses[involved])} fully (a Heywood case)"
        simpler = "use fewer factors"
        advice = f"{simpler}, as these explain a response fully (a Heywood case)"
    else:
        involved = np.linalg.norm(directions[:, sizes < _NEARLY_SINGULAR], axis=1) > 0.2
        both = involved[model.correlations.first] & involved[model.correlations.second]
        concerned = model.correlations.jacobian(values)[both].any(axis=0)
        what = (
            f"The correlation matrix is nearly singular (smallest eigenvalue {sizes[0]:.1g}), "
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

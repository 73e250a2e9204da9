"""A sensitivity analysis of how much the estimated distribution owes to the stated probabilities.

The model is refitted with only the sets of possible categories, and with random noise in the stated probabilities. Its
standard errors are compared with those that exactly known categories would give.
"""

from __future__ import annotations

import itertools
from typing import cast

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices, UserCoefficients
from pccdsl._errors import ModelError
from pccdsl._families.categorical.model import CategoricalProblem
from pccdsl._families.categorical.outcomes import Outcomes
from pccdsl._likelihood.problem import Problem
from pccdsl._report.presentation import Refit
from pccdsl._results.by_row.effects import with_effects_given
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import Estimability
from pccdsl._results.quantities.probabilities import Probabilities
from pccdsl._tables import table_of

_COMPLETIONS = 50
"""Under random(), the complete-data information is a mean over this many draws. Each costs one Hessian."""
_EDGES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)
"""The edges of the bands in which the stated probabilities are tabulated."""


def sensitivity(fitted: Fitted, refit: Refit, noise: float, reps: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of the distribution by each method, and one of the spread of the stated probabilities."""
    problem = cast(CategoricalProblem, fitted.problem("A sensitivity analysis"))
    if not (0 <= noise < 100 and reps >= 1):
        raise ModelError("the noise is a standard deviation such as 0.5, and there must be at least one repetition")
    outcomes, weights = problem.outcome, problem.sample.weights
    names = problem.model.expansion.categories.names
    failures = []

    def distribution_with(matrix: Floats, patterns: Indices = outcomes.patterns) -> Floats:
        """Refit with these weights, patterns × categories, and return the probabilities: NaN if the fit fails."""
        changed = Outcomes(patterns, matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300), matrix)
        other = refit(problem.of(problem.model, problem.sample, changed))
        failures.append(not other.estimates.converged)
        return _estimable(Probabilities(other, {}))[0] if other.estimates.converged else np.full(len(names), np.nan)

    best = Probabilities(fitted, {})
    errors = fitted.estimates.errors(best.jacobian)
    car = distribution_with((outcomes.weights > 0).astype(float))
    random = np.random.default_rng(seed)
    by_row = outcomes.weights[outcomes.patterns]
    noisy = pd.DataFrame(
        [
            distribution_with(by_row * np.exp(noise * random.normal(size=by_row.shape)), np.arange(len(by_row)))
            for _ in range(reps)
        ]
    )
    with np.errstate(all="ignore"):
        complete = _complete_data_hessian(problem, fitted, random)
        observed = problem.likelihood.totals(problem.scaling.scaled(fitted.estimates.values)).hessian
        exact_errors = np.where(np.isnan(errors), np.nan, _errors_given(problem, fitted, best, complete))
        loss = np.clip(1 - (exact_errors / _errors_given(problem, fitted, best, observed)) ** 2, 0, 1)
    notes = [
        *best.estimand.notes,
        (
            "ml: maximum likelihood. car: only which categories are possible. naive: "
            "the mean stated probability, biased toward flat."
        ),
        (
            f"noise: mean, lowest and highest of {reps} fits with each stated probability "
            f"multiplied by exp({noise:g} × a normal draw)."
        ),
        (
            "se_exact: the standard error had every category been known. loss: "
            "the share of precision (1/variance) lost to coarsening."
        ),
    ]
    if problem.spec.is_mixture:
        notes.append(f"In a mixture, these two are means over {_COMPLETIONS} draws of the categories.")
    if any(failures):
        notes.append(f"{sum(failures)} of {len(failures)} refits did not converge, and are left out.")
    values, estimability = _estimable(best)
    notes += estimability.notes(names)
    if (np.isnan(car) & ~np.isnan(values)).any() and not failures[0]:
        notes.append("Where car is blank, the possible categories alone do not identify the share.")
    naive = outcomes.totals(outcomes.stated, weights) / weights.sum()
    columns = {"label": names, "ml": values, "se": errors, "car": car, "naive": naive}
    columns |= {
        "noise": noisy.mean(),
        "noise_min": noisy.min(),
        "noise_max": noisy.max(),
        "se_exact": exact_errors,
        "loss": loss,
    }
    return table_of(columns, notes), _spread(outcomes, weights, names)


def _estimable(probabilities: Probabilities) -> tuple[Floats, Estimability]:
    """Return the probabilities, blank where they are not estimable, and the record of which those are."""
    estimability = probabilities.estimability([(k + 1,) for k in range(len(probabilities.values))])
    return estimability.blank(np.round(probabilities.values, 9)), estimability


def _errors_given(problem: CategoricalProblem, fitted: Fitted, best: Probabilities, hessian: Floats) -> Floats:
    """Compute the probabilities' standard errors by the delta method, from a Hessian in the scaled coefficients.

    Only the directions that the fit determines are used.
    """
    estimates = fitted.estimates
    sizes = np.sqrt(np.abs(hessian.diagonal()))[:, None]
    determined = np.hstack([part for part in (estimates.factor, estimates.unvarying) if part is not None])
    # Each coefficient is measured in the unit of its own curvature, so that none is lost beside the others.
    sizes[sizes == 0] = 1
    axes, lengths, _ = np.linalg.svd(sizes * problem.scaling.scaled(UserCoefficients(determined)), full_matrices=False)
    directions = axes[:, lengths > 1e-9 * lengths.max(initial=0)] / sizes
    gradients = best.jacobian @ problem.scaling.matrix @ directions
    covariance = np.linalg.pinv(-directions.T @ hessian @ directions, hermitian=True) / problem.sample.unit_weight
    return np.asarray(np.sqrt(np.einsum("ka,ab,kb->k", gradients, covariance, gradients)))


def _complete_data_hessian(problem: CategoricalProblem, fitted: Fitted, random: np.random.Generator) -> Floats:
    """Compute the Hessian had every category been known, averaged over the posterior of the categories."""
    by_row, scaled = problem.by_row, problem.scaling.scaled(fitted.estimates.values)
    count = problem.model.expansion.categories.count
    if not problem.spec.is_mixture:
        # The log-likelihood is a sum over rows, so each counts in each category with its posterior probability.
        posterior = fitted.predictive.given_outcome(by_row.rows, by_row.outcome, scaled)[0]
        row, category = np.nonzero(posterior > 0)
        weights = by_row.weights[row] * posterior[row, category]
        complete = by_row.on(by_row.rows.take(row), Outcomes.exactly(category, count), weights)
        return problem.with_rows(complete).likelihood.totals(scaled).hessian

    model, outcome, coefficients = problem.model, problem.outcome, fitted.estimates.values
    rows = model.rows(problem.sample.inputs, len(problem.sample.weights))

    def hessian_of_a_completion() -> Floats:
        given = with_effects_given(model, rows, outcome, problem.integrator.grouping, coefficients, random)
        posterior = fitted.predictive.given_outcome(given, outcome, coefficients)[0]
        drawn = Outcomes.exactly(random.multinomial(1, posterior).argmax(axis=1), count)
        complete = Problem.of(model, problem.sample, drawn, problem.scaling).penalised_by(problem.penalty)
        if problem.integrator.rule is not None:
            complete = complete.with_integrator(complete.integrator.with_rule(problem.integrator.rule))
        return np.asarray(complete.likelihood.totals(scaled).hessian)

    return np.asarray(np.mean([hessian_of_a_completion() for _ in range(_COMPLETIONS)], axis=0))


def _spread(outcomes: Outcomes, weights: Floats, names: list[str]) -> pd.DataFrame:
    """Count the observations in each band of stated probability, for each category."""
    stated = outcomes.stated
    bands = {"0": stated == 0}
    bands |= {
        f"({low:g}, {high:g}{']' if high < 1 else ')'}": (stated > low) & (stated <= high) & (stated < 1)
        for low, high in itertools.pairwise(_EDGES)
    }
    bands["1"] = stated == 1
    counts = {band: outcomes.totals(inside.astype(float), weights) for band, inside in bands.items()}
    counts = {
        band: totals.astype(int) if (totals == totals.round()).all() else totals for band, totals in counts.items()
    }
    return table_of({"label": names, **counts}, ["Observations by the probability that they state for each category."])

"""From a compiled model and a table to its estimates: a first fit, a refit with other weights, and a bootstrap."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._api.compiled import Compiled
from pccdsl._api.requests import check_reports, run_reports
from pccdsl._arguments import aligned
from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, muted, recorded
from pccdsl._estimate.inference.diagnostics import about_rows, causes_first
from pccdsl._estimate.inference.differences import with_derivatives_checked
from pccdsl._estimate.inference.estimates import Estimates, conclude
from pccdsl._estimate.inference.integration import check_groupings
from pccdsl._estimate.inference.variance import BootstrapPlan, Runner, chosen_vce, run_draws
from pccdsl._estimate.search.stages import maximum_likelihood, maximum_near, rough_maximum
from pccdsl._estimate.search.starts import given_values
from pccdsl._estimate.search.strategy import Search
from pccdsl._likelihood.problem import Problem
from pccdsl._lower.user_functions import Frozen
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl._parallel.workers import Progress, check_executor, run_tasks, showing_progress
from pccdsl._results.by_row.logliks import unit_index
from pccdsl._results.fitted import Fitted
from pccdsl._results.saved import Report
from pccdsl._syntax.arguments import Vce, read_vce
from pccdsl._syntax.source import span_of

_LARGE_MATRIX = 2500
"""With fewer coefficients, BLAS's threads gain little, and lose a factor of twenty if another job has a core."""


def asked_vce(compiled: Compiled, vce: str | None, cluster: str | None) -> Vce:
    if not all(argument is None or isinstance(argument, str) for argument in (vce, cluster)):
        raise ModelError('vce= is text such as "robust", and cluster= is the name of a column')
    asked = None if vce is None or (cluster and vce.strip() == "cluster") else read_vce(span_of(vce, "vce"))
    if cluster is not None:
        own = compiled.spec.vce
        asked = asked or (own if vce is None and own and own.kind == "bootstrap" else Vce("cluster"))
        if asked.kind in ("oim", "opg"):
            raise ModelError(f"vce({asked.kind}) does not go with clusters")
        asked = replace(asked, kind="bootstrap" if asked.kind == "bootstrap" else "cluster", cluster=cluster)
    return chosen_vce(compiled.spec, asked)


def named_start(init: Any, names: Sequence[str]) -> Mapping[str, float]:
    if init is None or isinstance(init, Mapping | pd.Series):
        return {} if init is None else dict(init)
    if np.shape(init) != (len(names),):
        raise ModelError(f"init= maps coefficients' names to numbers, or lists all {len(names)} in order")
    return dict(zip(names, init, strict=True))


def estimate(
    compiled: Compiled, problem: Problem, vce: Vce, init: Any, progress: Progress, executor: Any = None
) -> Fitted:
    def watch(value: float) -> None:
        progress.update(f"log-likelihood {value * problem.sample.unit_weight:.3f}")

    given = given_values(problem, named_start(init, problem.coefficients.names))
    with computing(problem):
        problem, findings = maximum_likelihood(Search(compiled.family.parts.strategy(), watch), problem, given)
        return as_fitted(
            compiled, problem, conclude(problem, findings, vce, bootstrap_runner(compiled, vce, progress, executor))
        )


def as_fitted(compiled: Compiled, problem: Problem, estimates: Estimates) -> Fitted:
    estimates = replace(estimates, warnings=(*problem.model.expansion.warnings, *estimates.warnings))
    functions = [function for function in compiled.user_functions.values() if isinstance(function, Frozen)]
    snapshots = [snapshot for function in functions for snapshot in function.snapshots.values()]
    differenced = {name for snapshot in snapshots for name in snapshot.differenced}
    doubtful = {snapshot.name for snapshot in snapshots if snapshot.may_have_wrong_derivatives}
    estimates = with_derivatives_checked(problem, estimates, differenced, doubtful)
    predictive = compiled.family.parts.predictive(problem.model)
    return Fitted(predictive, estimates, compiled.functions, lambda: problem, weight_kind=problem.sample.weight_kind)


@contextmanager
def computing(problem: Problem) -> Iterator[None]:
    threads = single_threaded_blas() if len(problem.coefficients) < _LARGE_MATRIX else nullcontext()
    # On the way to a boundary numbers may overflow. The diagnostics say so in the user's terms.
    with threads, np.errstate(over="ignore", under="ignore"):
        yield


def say_doubts(fitted: Fitted, but: str = "") -> None:
    """Warn of each diagnostic, `but` those of one kind, and then of all else that the fit has found."""
    for diagnostic in causes_first(fitted.estimates.diagnostics):
        if diagnostic.kind != but:
            caution(str(diagnostic))
    # The first ones were given when the model was compiled.
    for message in fitted.estimates.warnings[len(fitted.model.expansion.warnings) :]:
        caution(message)


def _prepared(compiled: Compiled, data: Any, also_needed: list[str]) -> tuple[Problem, list[str]]:
    """Return the problem and the warnings about its data. Dropped rows may explain those, and are named first."""
    about_the_data: list[str] = []
    try:
        with recorded(held_back=True) as about_the_data:
            problem = compiled.problem(data, also_needed)
        for diagnostic in about_rows(problem):
            caution(str(diagnostic))
    finally:
        for message in about_the_data:
            caution(message)
    return problem, about_the_data


def fit_table(
    compiled: Compiled, data: Any, chosen: Vce, init: Any, progress: bool, executor: Any
) -> tuple[Fitted, list[Report]]:
    """Fit data that are all in this process. The reports are those that the model's own text asks for."""
    if chosen.kind == "bootstrap":
        check_executor(executor, compiled.user_functions)
    with showing_progress(progress) as bar:
        problem, about_the_data = _prepared(compiled, data, [chosen.cluster] if chosen.cluster else [])
        check_groupings(problem, chosen)
        check_reports(compiled, problem)
        fitted = estimate(compiled, problem, chosen, init, bar, executor)
        reports = run_reports(compiled, fitted)
    say_doubts(fitted, but="dropped_rows")
    kept = tuple(dict.fromkeys([*fitted.estimates.warnings, *about_the_data]))
    return replace(fitted, estimates=replace(fitted.estimates, warnings=kept)), reports


def screen(compiled: Compiled, data: Any, init: Any) -> pd.Series:
    problem = compiled.problem(data)
    for diagnostic in about_rows(problem):
        caution(diagnostic.message)
    given = given_values(problem, named_start(init, problem.coefficients.names))
    with computing(problem):
        loglik = rough_maximum(Search(compiled.family.parts.strategy()), problem, given) * problem.sample.unit_weight
    rank, nobs = problem.transform.size - problem.integrated_dimensions, problem.sample.nobs
    criteria = {"aic": 2 * rank - 2 * loglik, "bic": math.log(nobs) * rank - 2 * loglik}
    return pd.Series({"llf": loglik, "rank": rank, "nobs": nobs, **criteria}, dtype=object)


# A fit again, with other weights.


def refit(
    compiled: Compiled, fitted: Fitted, multipliers: Any, kind: str | None, checks: bool, rough: bool
) -> tuple[Fitted, list[Report]]:
    problem, vce = _with_multiplied_weights(fitted.problem("A refit"), multipliers, kind), fitted.estimates.vce
    if problem.sample.weight_kind == "pw" and vce.kind in ("oim", "opg"):
        vce = chosen_vce(compiled.spec, Vce("robust"))
    with computing(problem):
        search = Search(compiled.family.parts.strategy(), is_rough=rough)
        problem, findings = maximum_near(search, problem, fitted.estimates.interior)
        findings.notes.append(
            f"Refitted with other weights ({problem.sample.weight_kind}) than the model's text gives."
        )
        runner = bootstrap_runner(compiled, vce, Progress(False), None)
        refitted = as_fitted(compiled, problem, conclude(problem, findings, vce, runner, check_errors=checks))
    say_doubts(refitted)
    return refitted, run_reports(compiled, refitted) if checks else []


def _with_multiplied_weights(problem: Problem, multipliers: Any, kind: str | None) -> Problem:
    sample, groups = problem.sample, problem.integrator.groups
    unit, groups = "rows used" if groups is None else "groups", sample.selection.origin if groups is None else groups
    count = len(sample.weights) if groups is None else int(groups.max()) + 1
    multipliers = aligned(multipliers, unit_index(problem.spec, sample.selection.unsplit)[0], "weights")
    try:
        factors = np.array(multipliers, dtype=float)
    except (TypeError, ValueError):
        raise DataError("the weights of a refit are numbers") from None
    if factors.shape != (count,):
        raise DataError(f"a refit needs a weight for each of the {count:,} {unit}, in the order of loglik_rows()")
    if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
        raise DataError("weights must be finite, not negative, and not all 0")
    weights = sample.weights * (factors if groups is None else factors[groups])
    kind = kind or sample.weight_kind or "fw"
    if kind not in ("fw", "aw", "iw", "pw"):
        raise ModelError('kind= is "fw", "aw", "iw" or "pw"')
    if kind == "fw" and (weights != weights.round()).any():
        raise DataError('weights are taken as frequencies, which are whole numbers; give kind="iw", "aw" or "pw"')
    return problem.reweighted(weights / weights[weights > 0].mean() if kind == "aw" else weights, kind)


# A bootstrap cut into tasks, for this process or an executor's.

_DRAWS_IN_A_TASK = 100
_NUMBERS_IN_A_TASK = 2_000_000


@dataclass(frozen=True)
class _Job:
    """A bootstrap as another process can take it up: the problem is rebuilt from the text and the rows."""

    compiled: Compiled
    table: Table
    also_needed: list[str]
    subdivisions: int
    plan: BootstrapPlan

    def __call__(self, numbers: range) -> Floats:
        with muted(), single_threaded_blas():
            problem = self.compiled.problem(self.table, self.also_needed).subdivided(self.subdivisions)
            return run_draws(problem, self.plan, numbers)


def bootstrap_runner(compiled: Compiled, vce: Vce, progress: Progress, executor: Any) -> Runner:
    def runner(problem: Problem, plan: BootstrapPlan, reps: int) -> Floats:
        # The same tasks wherever they run, so that even the rounding is the same.
        numbers = max(len(problem.sample.weights), len(problem.coefficients) ** 2)
        size = max(1, min(_DRAWS_IN_A_TASK, reps // 8, _NUMBERS_IN_A_TASK // numbers))
        tasks = [range(start, min(start + size, reps)) for start in range(0, reps, size)]
        table = problem.sample.selection.unsplit
        subdivisions = problem.model.expansion.symbols.subdivisions
        job = _Job(compiled, table, [vce.cluster] if vce.cluster else [], subdivisions, plan)
        work = partial(run_draws, problem, plan) if executor is None else job
        return np.concatenate(run_tasks(work, tasks, executor, progress, "bootstrap"))

    return runner

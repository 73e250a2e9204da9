"""The last stage of a fit, which turns a maximum into estimates with their covariance and diagnostics."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pccdsl._arrays import Flags, Floats, UserCoefficients
from pccdsl._errors import counted
from pccdsl._estimate.inference import diagnostics, variance
from pccdsl._estimate.inference.alternatives import Alternatives, collinear_alternatives, level_alternatives
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.variance import Runner, bootstrap
from pccdsl._estimate.inference.weakness import weak_coefficients
from pccdsl._estimate.optimiser.geometry import depends_on_flat_direction
from pccdsl._estimate.optimiser.newton import curvature_scale
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.coordinates.constraints import violation
from pccdsl._likelihood.problem import Problem
from pccdsl._syntax.arguments import Vce

_FEW_CLUSTERS = 20
"""Clustered standard errors are too small with few clusters, and below this rule of thumb the fit warns of that."""


@dataclass(frozen=True)
class Smoothing:
    """For each smooth its name, its effective and its largest degrees of freedom, and its penalty's weight.

    The `tilt` is that of the `Penalty`.
    """

    names: list[str]
    edf: list[float]
    sizes: list[int]
    weights: list[float]
    tilt: list[float]


@dataclass(frozen=True)
class Estimates:
    """The result of a fit, in the user's coefficients.

    `factor` @ `factor`′ is the covariance. Along the columns of `flat` the log-likelihood does not change. `interior`
    is `values` moved back from any boundary, as a start for further searches.
    """

    values: UserCoefficients
    factor: Floats
    flat: Floats
    interior: UserCoefficients
    status: dict[int, str]
    """Why a coefficient has no standard error: fixed, omitted, boundary, unidentified or no variance."""
    loglik: float
    nobs: int
    rank: int
    converged: bool
    iterations: int
    vce: Vce
    clusters: int | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    integration: dict[str, float] | None = None
    alternatives: Alternatives | None = None
    unvarying: Floats | None = None
    """Directions, each one model-based standard error long, in which the clusters or draws do not vary at all."""
    smoothing: Smoothing | None = None

    @staticmethod
    def given(values: UserCoefficients) -> Estimates:
        """Make the record of coefficients that were chosen and not estimated."""
        nothing = np.zeros((len(values), 0))
        return Estimates(values, nothing, nothing, values, {}, math.nan, 0, 0, False, 0, Vce("none"))

    @property
    def are_given(self) -> bool:
        return self.vce.kind == "none"

    def errors(self, gradients: Floats) -> Floats:
        """Compute delta-method standard errors from quantities × coefficients of gradients; NaN where there is none."""
        if self.are_given:
            return np.full(len(gradients), np.nan)
        errors = np.linalg.norm(gradients @ self.factor, axis=1)
        return np.where(self.depends_on_flat_direction(gradients) | self.has_no_variance(gradients), np.nan, errors)

    def depends_on_flat_direction(self, gradients: Floats) -> Flags:
        regular = self.factor if self.unvarying is None else np.hstack([self.factor, self.unvarying])
        return depends_on_flat_direction(gradients, regular, self.flat)

    def has_no_variance(self, gradients: Floats) -> Flags:
        """Mark the quantities whose standard error from clusters or draws would be 0, though the model gives one."""
        lost = gradients[:, :0] if self.unvarying is None else gradients @ self.unvarying
        return np.asarray(np.linalg.norm(gradients @ self.factor, axis=1) < 1e-4 * np.linalg.norm(lost, axis=1))

    @property
    def standard_errors(self) -> Floats:
        errors = np.linalg.norm(self.factor, axis=1)
        errors[list(self.status)] = np.nan
        return np.asarray(errors)

    @property
    def covariance(self) -> Floats:
        matrix = self.factor @ self.factor.T
        unknown = [position for position, reason in self.status.items() if reason not in ("fixed", "omitted")]
        matrix[unknown] = matrix[:, unknown] = np.nan
        return matrix


@dataclass
class Findings:
    """What has been found out about an optimum. The integrator and the family add to it."""

    optimum: Optimum
    status: dict[int, str]
    slopes: dict[int, str] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    integration: dict[str, float] | None = None
    advice: dict[int, str] = field(default_factory=dict)
    """For a coefficient on the boundary, what the user might try besides a profile interval."""
    explained: set[int] = field(default_factory=set)
    """The coefficients whose status already has a diagnostic of its own."""
    loglik: float | None = None
    """The log-likelihood to report, where that is not the value that the search ended on."""
    smoothing: Smoothing | None = None
    added_spread: Floats | None = None
    """A factor of the covariance that estimating the smooths' weights adds, under any vce()."""

    def add_from(self, check: Callable[[Findings], None], label: str) -> None:
        """Run a check of one part of the model. What it adds gets the `label`, unless another part has added it too."""
        before = len(self.diagnostics), len(self.warnings), len(self.notes)
        check(self)
        if not label:
            return
        added = self.diagnostics[before[0] :]
        messages = [each.message for each in self.diagnostics[: before[0]]]
        del self.diagnostics[before[0] :]
        for doubt in added:
            if not any(message.endswith(doubt.message) for message in messages):
                self.diagnostics.append(replace(doubt, message=label + doubt.message))
        for texts, start in zip((self.warnings, self.notes), before[1:], strict=True):
            earlier, new = texts[:start], texts[start:]
            for text in new:
                alike = [place for place, each in enumerate(earlier) if each.endswith(text)]
                earlier = [text if place in alike else each for place, each in enumerate(earlier)]
                earlier += [] if alike else [label + text]
            texts[:] = earlier


def general_findings(problem: Problem, optimum: Optimum) -> Findings:
    """Collect what can be said of any model: the status of its coefficients, broken constraints and other maxima."""
    status = diagnostics.flat_coefficients(problem, optimum)
    status |= dict.fromkeys(problem.fixed, "fixed") | dict.fromkeys(problem.scaling.omitted, "omitted")
    slopes = {
        int(position): regressor.name
        for block in problem.coefficients.blocks
        for regressor, positions in zip(block.regressors, block.positions.T, strict=True)
        for position in positions
        if regressor.factors
    }
    findings = Findings(optimum, status, slopes | (problem.model.slopes_written_by_hand() if status else {}))
    for block in problem.coefficients.blocks if problem.spec.constraints else ():
        if fault := violation(block, problem.user_coefficients(optimum.point.u)[block.positions.ravel()]):
            findings.warnings.append(
                f"The values of '{block.parameter.name}' {fault}, but constraints() has taken them elsewhere. "
                "The estimates are not those of the model as declared."
            )
    if optimum.other_maxima:
        findings.warnings.append(about_other_maxima(optimum.other_maxima[0] * problem.sample.unit_weight))
    return findings


def about_other_maxima(gap: float) -> str:
    """Word the warning about other maxima. `gap` is how much lower the best of them lies."""
    if gap == -math.inf:
        return (
            "This is a local maximum: from another start the log-likelihood rose without limit, as when a mixture's "
            "component collapses or a share leaves 0 to 1. To rule that out, declare each share's range, "
            "and give a component's sd a lower limit above 0 with range()."
        )
    if gap < 0:
        return (
            f"The log-likelihood has several local maxima, and this is not the highest: one that was seen is "
            f"{-gap:.4g} higher. Fit without starting values, or with others."
        )
    return (
        f"The log-likelihood has several local maxima; this is the highest found, and the next is {gap:.4g} lower. "
        f"Try other starting values with init() or from()."
    )


def conclude(
    problem: Problem,
    findings: Findings,
    vce: Vce,
    runner: Runner,
    check_errors: bool = True,
    spread: variance.SpreadOfScores = variance.spread_of_scores,
) -> Estimates:
    """Compute the estimates' covariance and collect their diagnostics.

    `runner` computes bootstrap draws. Without `check_errors`, weakly determined coefficients are not looked for.
    """
    optimum, sample = findings.optimum, problem.sample
    u, geometry = optimum.point.u, optimum.geometry
    to_user = problem.user_jacobian(u)
    values = problem.user_coefficients(u)
    if problem.spec.constraints:
        # Coefficients that constraints() settle are exact. Remove the rounding error of the map to the user's scale.
        to_user[problem.fixed] = 0
        values[problem.fixed] = [float(f"{value:.12g}") * (abs(value) > 1e-12) for value in values[problem.fixed]]
    loglik = optimum.point.value if findings.loglik is None else findings.loglik
    has_a_cause = any(doubt.kind == "not_converged" for doubt in findings.diagnostics)
    doubts = [] if has_a_cause else diagnostics.about_convergence(problem, optimum)
    status = findings.status
    if not optimum.converged:
        settled = {position: reason for position, reason in status.items() if reason in ("fixed", "omitted")}
        status = dict.fromkeys(status, "unidentified") | settled
    certain = {position: reason for position, reason in status.items() if optimum.converged or reason == "omitted"}
    certain = {position: reason for position, reason in certain.items() if position not in findings.explained}
    doubts += (
        diagnostics.about_coefficients(problem, values, certain, findings.slopes, findings.advice)
        + findings.diagnostics
        + diagnostics.about_rows(problem)
    )
    flat = to_user @ geometry.flat
    with np.errstate(all="ignore"):  # A fit that has not converged may lie anywhere.
        inner = [problem.user_coefficients(diagnostics.interior_point(optimum, far)) for far in (5, 0.5)]
    interior, deep_inside = inner
    neutral = np.zeros((0, len(values)))
    if "boundary" in status.values():
        neutral = problem.user_coefficients(diagnostics.interior_point(optimum, 0))[None]
    excluded = sample.selection.excluded
    about_the_condition = [f"The if condition leaves out {counted(excluded, 'row')}."] if excluded else []
    estimates = Estimates(
        values=values,
        factor=to_user @ geometry.regular / math.sqrt(sample.unit_weight),
        flat=flat / math.sqrt(sample.unit_weight),
        interior=interior,
        status=status,
        loglik=loglik * sample.unit_weight,
        nobs=sample.nobs,
        rank=len(u) - _unidentified_dimensions(optimum, flat, status) - problem.integrated_dimensions,
        converged=optimum.converged,
        iterations=optimum.climb.iterations,
        vce=vce,
        diagnostics=tuple(doubts),
        warnings=tuple(findings.warnings),
        notes=(*about_the_condition, *findings.notes),
        integration=findings.integration,
        smoothing=findings.smoothing,
        alternatives=Alternatives(
            collinear_alternatives(problem, deep_inside), level_alternatives(problem, optimum), neutral
        ),
    )
    if check_errors and all(doubt.kind in ("collinear", "dropped_rows") for doubt in doubts):
        weak = weak_coefficients(problem, optimum)
        estimates = replace(estimates, diagnostics=(*diagnostics.about_weak(problem, weak), *doubts))
    if vce.kind != "oim":
        estimates = _with_vce(estimates, problem, optimum, to_user, flat, runner, spread)
    if findings.added_spread is None:
        return estimates
    return replace(estimates, factor=variance.joined(estimates.factor, findings.added_spread))


def _unidentified_dimensions(optimum: Optimum, flat: Floats, status: dict[int, str]) -> int:
    """Count the flat directions that lower the model's rank. Those that only lead to a boundary do not."""
    if "unidentified" not in status.values():
        return 0
    inner = diagnostics.interior_point(optimum)
    has_run_far = "boundary" in status.values() or np.abs(inner - optimum.point.u).max() > 10
    if has_run_far and (point := optimum.surface.point(inner)).value > -math.inf:
        # Where two coefficients run to infinity together, the spelling decides which of them is called
        # unidentified. Only what is flat away from the boundary too leaves the model's dimension.
        scale = curvature_scale(point, optimum.surface.size)
        return int((np.abs(np.linalg.eigvalsh(point.hessian / np.outer(scale, scale))) < 1e-9).sum())
    rows = flat[[position for position, reason in status.items() if reason == "boundary"]]
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return max(1, flat.shape[1] - int(np.linalg.matrix_rank(rows, tol=1e-3) if rows.size else 0))


def _with_vce(
    estimates: Estimates,
    problem: Problem,
    optimum: Optimum,
    to_user: Floats,
    flat: Floats,
    runner: Runner,
    spread: variance.SpreadOfScores,
) -> Estimates:
    """Replace the model-based covariance by that of the scores or the bootstrap, and add any doubts about it."""
    vce, warnings, failed = estimates.vce, [], 0
    if vce.kind == "bootstrap":
        factor, clusters, failed = bootstrap(problem, optimum, vce, runner)
    else:
        factor, clusters = variance.from_scores(problem, optimum, vce, spread)
        factor = to_user @ factor
    if failed:
        warnings.append(
            f"{failed:,} of {vce.reps:,} bootstrap draws had no finite maximum and are left out, so the standard "
            "errors may be too small. Profile intervals do not have this fault."
        )
    # For weights of mean 1, since neither a sandwich nor a bootstrap depends on their size.
    model_based = to_user @ optimum.geometry.regular
    if problem.penalty is not None:
        # Scores and draws show an estimate's variance, but not the bias that the penalty gives it.
        moves = problem.transform.jacobian(optimum.point.u) @ optimum.geometry.regular
        roots = np.sqrt(problem.penalty.precisions / problem.observations_per_weight)
        pulls = moves.T @ problem.penalty.penalised_basis * roots
        factor = variance.joined(factor, model_based @ pulls)
    if vce.kind == "opg":
        # It shrinks with the weights as the Hessian's covariance does, and is refused where a direction is lost.
        return replace(estimates, factor=factor)
    unvarying, factor = variance.split_off_unvarying(model_based, factor)
    estimates = replace(
        estimates, factor=factor, flat=flat, clusters=clusters, unvarying=unvarying if unvarying.size else None
    )
    is_lost = estimates.has_no_variance(np.eye(len(factor))) if unvarying.size else np.zeros(0, bool)
    lost = [int(position) for position in np.flatnonzero(is_lost) if position not in estimates.status]
    estimates = replace(estimates, status=estimates.status | dict.fromkeys(lost, "no variance"))
    warnings += _doubts_of_variance(estimates, problem, model_based, vce.reps - failed)
    return replace(
        estimates,
        warnings=(*estimates.warnings, *warnings),
        diagnostics=(*estimates.diagnostics, *diagnostics.about_lost_variance(problem, lost, vce.cluster)),
    )


def _doubts_of_variance(estimates: Estimates, problem: Problem, model_based: Floats, draws: int) -> list[str]:
    """List reasons why a sandwich's or bootstrap's errors may be too small. `draws` counts those that succeeded."""
    vce, clusters, free = estimates.vce, estimates.clusters, model_based.shape[1]
    halves = np.linalg.norm(model_based, axis=1) / 2

    def with_errors(flags: Flags) -> list[int]:
        return [int(position) for position in np.flatnonzero(flags) if position not in estimates.status]

    counts = {} if clusters is None else {"cluster": clusters}
    counts |= {"bootstrap draw": draws} if vce.kind == "bootstrap" else {}
    if too_few := {unit: count for unit, count in counts.items() if count <= free}:
        # Directions are then lost by the count alone, and a coefficient's share in them says nothing of its error.
        shrunk = with_errors(np.linalg.norm(estimates.factor, axis=1) < halves)
        return [diagnostics.about_too_few_units(problem, free, too_few, shrunk, vce.cluster)]
    doubts = []
    if clusters is not None and clusters < _FEW_CLUSTERS:
        doubts.append(f"With only {clusters} clusters, the standard errors are likely to be too small.")
    if estimates.unvarying is not None and (
        partly_lost := with_errors(np.linalg.norm(estimates.unvarying, axis=1) > halves)
    ):
        doubts.append(diagnostics.about_partly_lost_variance(problem, partly_lost, vce.cluster))
    return doubts

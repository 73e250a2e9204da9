"""The `Parts` of models of a number, with their checks after a fit and the plots for their report page.

The checks are that the fitted formula is a distribution, which the likelihood cannot see from the observed values.
In a few rows, a mass is summed over its support, and F is surveyed on a grid for falls, jumps, and its two limits.
A flaw in another row, or between the grid's points, can be missed. A known distribution is not surveyed if its fit
converged without a flat direction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pccdsl._arguments import Over, single_covariate
from pccdsl._arrays import Floats, Indices, ScaledCoefficients, Unconstrained
from pccdsl._errors import listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.search.strategy import Strategy
from pccdsl._families.number.checks import TOTAL_SLACK, StatedFunction
from pccdsl._families.number.fitted.continuous import ContinuousDistribution
from pccdsl._families.number.fitted.counts import CountDistribution
from pccdsl._families.number.fitted.distribution import Mixture
from pccdsl._families.number.formulas.known_forms import is_a_distribution
from pccdsl._families.number.model import ContinuousModel, CountModel, NumberProblem
from pccdsl._families.number.outcomes import Observations
from pccdsl._families.number.predictive import NumberPredictive
from pccdsl._families.parts import Parts
from pccdsl._report.presentation import Picture, Presentation
from pccdsl._results.saved import Report

_ROWS_CHECKED = 40
"""This many evenly spaced rows are checked, and the extremes of as many columns. It trades coverage against time."""
_CHEAP_TO_EVALUATE = 500
"""Evaluating up to this many rows costs less than picking out a few."""
_ROWS_FOR_THE_GRID = 5000
"""The outcomes are thinned to at most this many rows for the survey's grid, which needs only their rough spread."""
_ABOUT_TRUNCATION = {
    "rows": "Each row is truncated given its effects, which are normal among the groups in the data.",
    "groups": "Whole groups are truncated: the effects are normal among all groups, including those that went unseen.",
    "": "Each row is truncated given its effects, which are normal among the groups in the data. If the truncation has "
    "hidden whole groups, as late entry hides the frail, that makes an sd too small: write truncated(…, groups). "
    "Otherwise write truncated(…, rows).",
}


class NumberStrategy(Strategy[NumberProblem]):
    """The general search, followed by notes on censoring and by the checks of the fitted distribution."""

    def add_findings(self, problem: NumberProblem, findings: Findings) -> None:
        u = findings.optimum.point.u
        findings.notes += [] if problem.sample.whole else _kinds_of_row(problem)
        if problem.spec.random and problem.spec.has("truncated"):
            said = findings.notes if problem.spec.truncated.of else findings.warnings
            said.append(_ABOUT_TRUNCATION[problem.spec.truncated.of])
        with np.errstate(all="ignore"):
            _refuse_rows_finite_only_at_a_point(problem, u)
            # A doubtful fit may have left the range in which the formula can be computed, so it is always surveyed.
            is_regular = findings.optimum.converged and not findings.optimum.geometry.flat.size
            if is_regular and is_a_distribution(problem.model.expansion):
                return
            scaled = problem.scaled(u)
            chosen = _rows_to_check(problem, scaled)
            distribution = problem.model.distribution(problem.by_row.rows.take(chosen), scaled)
            if isinstance(distribution, CountDistribution):
                _check_total(problem, chosen, distribution, findings)
            elif isinstance(distribution, ContinuousDistribution) and problem.model.expansion.integrated:
                _check_stated_function(problem, chosen, scaled, distribution, findings)
            elif isinstance(distribution, ContinuousDistribution):
                _check_rising(problem, chosen, distribution, findings)


def _kinds_of_row(problem: NumberProblem) -> list[str]:
    """Write a note that counts the exact, censored and truncated outcomes, unless all are exact and untruncated."""
    seen, sample = problem.outcome, problem.sample
    people = sample.weights if sample.weight_kind == "fw" else np.ones(len(sample.weights))
    is_right = ~seen.is_exact & (seen.upper >= seen.ceiling)
    is_left = ~seen.is_exact & ~is_right & (seen.lower <= np.maximum(seen.floor, problem.model.expansion.support[0]))
    kinds = {
        "exact": seen.is_exact,
        "right-censored": is_right,
        "left-censored": is_left,
        "in a range": ~(seen.is_exact | is_right | is_left),
    }
    said = listing(f"{people[rows].sum():,.0f} {kind}" for kind, rows in kinds.items() if rows.any())
    said += f"; {people[seen.is_truncated].sum():,.0f} truncated" if seen.is_truncated.any() else ""
    return [] if seen.is_exact.all() and not seen.is_truncated.any() else [f"Outcomes: {said}."]


def _rows_to_check(problem: NumberProblem, scaled: ScaledCoefficients) -> Indices:
    """Pick distinct rows at even steps, and those in which a predictor, a covariate or the outcome is extreme."""
    rows, seen = problem.by_row.rows, problem.by_row.outcome
    assert isinstance(seen, Observations)
    predictors = [
        values for block in rows.predictors(problem.coefficients.blocks, scaled) if block.ndim > 1 for values in block
    ]
    columns = [*predictors, *(rows.inputs[key] for key in problem.model.expansion.symbols.covariates)]
    extremes = [end(values) for values in columns[:_ROWS_CHECKED] for end in (np.argmin, np.argmax)]
    extremes += [
        np.argmin(np.where(seen.is_exact, seen.lower, np.inf)),
        np.argmax(np.where(seen.is_exact, seen.lower, -np.inf)),
    ]
    return np.unique([*extremes, *np.linspace(0, rows.count - 1, _ROWS_CHECKED if columns else 1).astype(int)])


def _place(problem: NumberProblem, distinct_row: int) -> str:
    row = distinct_row if problem.distinct is None else int((problem.distinct == distinct_row).argmax())
    return f" ({problem.sample.selection.table.place(row)})" if problem.sample.inputs else ""


def _refuse_rows_finite_only_at_a_point(problem: NumberProblem, u: Unconstrained) -> None:
    """Refuse exact outcomes whose log-likelihood is not finite after a tiny step from `u` in either direction.

    A time of 0 has a finite Weibull log-density only where the shape is exactly 1, and a search may start there.
    """
    rows = problem.by_row
    if rows.rows.count > _CHEAP_TO_EVALUATE:
        rows = rows.subset(_rows_to_check(problem, problem.scaled(u)))
    assert isinstance(rows.outcome, Observations)
    step = 1e-9 * np.random.default_rng(0).normal(size=len(u))
    is_on_an_edge = rows.outcome.is_exact
    for side in (1, -1):
        is_on_an_edge = is_on_an_edge & ~np.isfinite(rows.values(problem.scaled(Unconstrained(u + side * step))))
        if not is_on_an_edge.any():
            return
    values = rows.outcome.lower[is_on_an_edge]
    bad_rows = problem.outcome.is_exact & np.isin(problem.outcome.lower, values)
    raise problem.model.outside_the_support(problem.sample.selection.table, problem.outcome, bad_rows)


def _report_flaw(findings: Findings, message: str) -> None:
    findings.diagnostics.append(Diagnostic("distribution", [], message))


def _check_total(problem: NumberProblem, chosen: Indices, counts: CountDistribution, findings: Findings) -> None:
    """Report a mass that does not sum to 1, or is not finite at the lowest count."""
    at_lowest = counts.masses.logs(counts.all_rows, np.full(len(chosen), counts.lowest))
    if counts.is_valid.all() and (at_lowest < np.inf).all():
        return
    worst = int(np.argmax(~counts.is_valid | ~(at_lowest < np.inf)))
    total, place = counts.totals[worst], _place(problem, int(chosen[worst]))
    fault = (
        f"is not finite at {counts.lowest:g}{place}" if counts.is_valid[worst] else f"sums to {total:.7g}{place}, not 1"
    )
    advice = (
        "If it holds for some counts only, state those in support(); if the others could not be seen, in truncated()."
    )
    _report_flaw(findings, f"The mass {fault}, so it is no distribution, and the estimates may be wrong. {advice}")


def _check_stated_function(
    problem: NumberProblem, chosen: Indices, scaled: Floats, fitted: ContinuousDistribution, findings: Findings
) -> None:
    """Report a density that does not integrate to 1, and a density or a hazard that is negative."""
    expansion, outcomes = problem.model.expansion, problem.outcome.finite_ends
    stated = StatedFunction(problem.model, problem.by_row.rows.take(chosen), scaled)
    for row, y, is_a_number in stated.negatives(outcomes):
        # Beyond the data, a hazard does no harm once nobody is left.
        before = fitted.as_written(np.array([row]), np.array([max(outcomes.max(), (outcomes.max() + y) / 2)]))
        if expansion.form == "density" or y <= outcomes.max() or not before[0] > _LEVELS[-1]:
            fault = f"The {expansion.form} is {'negative' if is_a_number else 'not a number'} near y = {y:.6g}"
            advice = "Constrain its parameters, write it within exp(), or state its support()."
            _report_flaw(findings, f"{fault}{_place(problem, int(chosen[row]))}, so the results may be wrong. {advice}")
            return
    if expansion.form == "hazard":
        far = np.full(len(chosen), min(1e20 * fitted.spread, expansion.support[1]))
        share = float(np.nan_to_num(_probability(-fitted.as_written(fitted.all_rows, far))).max())
        # A share far too small to matter otherwise still makes the mean infinite.
        if share > np.finfo(float).eps:
            is_cure = far[0] < expansion.support[1]
            where = "is infinite, as in a cure, and then so is the mean" if is_cure else "is at the top of the support"
            findings.notes.append(
                f"The hazard has a finite integral: for a share of up to {share:.3g}, the outcome {where}."
            )
    elif not expansion.is_normalised:
        _check_integral(problem, chosen, stated.totals(), findings)


def _check_integral(problem: NumberProblem, chosen: Indices, totals: Floats, findings: Findings) -> None:
    expansion, worst = problem.model.expansion, int(np.argmax(np.nan_to_num(np.abs(totals - 1), nan=np.inf)))
    where = "from 0 on" if expansion.starts_at_zero else "over the whole line"
    if not abs(totals[worst] - 1) < TOTAL_SLACK:
        where = "over its support" if expansion.spec.has("support") else where
        found = f"integrates to {totals[worst]:.7g}" if np.isfinite(totals[worst]) else "has no finite integral"
        _report_flaw(
            findings,
            f"The density {found} {where}{_place(problem, int(chosen[worst]))}, and not to 1. So it is no "
            "distribution, and the estimates may be wrong. State its support(), and add normalise if it lacks its "
            "constant.",
        )
    elif not expansion.spec.has("support"):
        findings.notes.append(f"The density is taken to hold {where}, where it integrates to 1; support() sets that.")


def _check_rising(problem: NumberProblem, chosen: Indices, fitted: ContinuousDistribution, findings: Findings) -> None:
    """Report where F falls or jumps, and whether it fails to run from 0 to 1."""
    seen = problem.outcome
    survey = Survey(fitted, seen.take(slice(None, None, 1 + len(seen.lower) // _ROWS_FOR_THE_GRID)).finite_ends)
    if fall := survey.first_fall():
        _report_flaw(
            findings,
            f"F falls, or is not a number, near y = {fall.y:.6g}{_place(problem, int(chosen[fall.row]))}. So it is no "
            "distribution function, and the results may be wrong. Constrain its parameters, or state its support().",
        )
    elif jump := survey.largest_jump():
        said = f"F jumps by {jump.size:.3g} at y = {jump.y:.6g}{_place(problem, int(chosen[jump.row]))}"
        is_there = np.isclose(seen.lower, jump.y, atol=0) | np.isclose(seen.upper, jump.y, atol=0)
        # A share that lies on one point is rightly fitted if the rows at that point are censored.
        if is_there.any() and not seen.is_exact[is_there].any():
            findings.notes.append(f"{said}: that share lies on the limit.")
        else:
            _report_flaw(
                findings,
                f"{said}, but an exact outcome gets only the density, so the estimates may be wrong. Mark the rows at "
                "a limit with censored(); for a distribution that is cut off, use truncated().",
            )
    if share := survey.share_at_infinity(-1):
        _report_flaw(
            findings,
            f"F does not start from 0: a share of up to {share:.3g} lies below every y. Check that it is meant.",
        )
    if share := survey.share_at_infinity(1):
        findings.notes.append(
            f"F stays below 1: for a share of up to {share:.3g}, the outcome is infinite, as in a cure."
        )


_LEVELS = np.linspace(-13, 13, 27)
"""The log-odds of the quantiles on the survey's grid. About 2 in a million lie beyond each end."""
_SMALLEST_JUMP = 1e-6
"""A smaller jump of F is not reported. It is of the order of the probability that lies beyond the grid."""
_NEAR_A_LEVEL = 1e-6
"""The tolerance of the grid's quantiles, in log-odds.

Any jump that is worth reporting is larger, so a level that falls within one is still placed on it.
"""
_NARROW_GAP = 1e-14
"""A jump is sought within this share of y's size either side of a point, which is some tens of rounding errors."""
_WIDER_GAP, _MOST_GROWTH = 1e4, 1.05
"""A rise is a jump if a gap so many times wider makes it grow by less than this factor.

A rise as y to a power then passes for a jump only if the power is below about 0.005.
"""


def _probability(log_odds: Floats) -> Floats:
    """This is SciPy's `expit`, which would take longer to import than a small fit takes."""
    return np.asarray(1 / (1 + np.exp(-log_odds)))


class Flaw(NamedTuple):
    """A place where F falls or jumps. `row` counts among the rows surveyed, and `size` is that of a jump."""

    row: int
    y: float
    size: float = 0.0


class Survey:
    """F on a grid of rows × points, which has each row's own quantiles and spans the range of the data's `values`."""

    def __init__(self, fitted: ContinuousDistribution, values: Floats) -> None:
        self.fitted, count = fitted, fitted.settings.count
        row, levels = np.repeat(np.arange(count), len(_LEVELS)), np.tile(_LEVELS, count)
        self.quantiles = Mixture(fitted, np.ones((1, count))).quantiles(row, levels, _NEAR_A_LEVEL).reshape(count, -1)
        values = np.append(values, fitted.typical)
        of_data = np.append(np.quantile(values, np.linspace(0, 1, 50)), np.linspace(values.min(), values.max(), 100))
        grid = np.sort(np.hstack([self.quantiles, np.tile(of_data, (count, 1))]), axis=1)
        self.grid = np.where(np.isfinite(grid), np.clip(grid, *fitted.support), np.nan)
        self.row = np.repeat(np.arange(count), grid.shape[1])
        self.gap = _NARROW_GAP * (np.abs(self.grid) + fitted.spread)
        # A small power of y looks like a jump too, but unlike a jump it grows with the gap.
        narrow, wide = (
            self._cdf(self.grid + gap) - self._cdf(self.grid - gap) for gap in (self.gap, _WIDER_GAP * self.gap)
        )
        self.jumps = np.where((narrow > _SMALLEST_JUMP) & (wide < _MOST_GROWTH * narrow), narrow, 0)

    def _cdf(self, y: Floats) -> Floats:
        return _probability(self.fitted.log_odds(self.row, y.ravel())).reshape(y.shape)

    def _as_written(self, y: Floats) -> Floats:
        return self.fitted.as_written(self.row, y.ravel()).reshape(y.shape)

    def first_fall(self) -> Flaw | None:
        """Find where F first falls or is NaN. It may do either outside its support, beyond where it is 0 or 1."""
        written = self._as_written(self.grid)
        is_central = np.abs(written) < _LEVELS[-1]
        has_begun, goes_on = (np.logical_or.accumulate(is_central[:, ::side], axis=1)[:, ::side] for side in (1, -1))
        highest = np.fmax.accumulate(np.where(has_begun, written, np.nan), axis=1)
        falls = has_begun & goes_on & ~np.isnan(self.grid) & ~(written >= highest - 1e-6)
        for side, end in zip((-1, 1), self.fitted.support, strict=True):
            falls |= (self.jumps > 0) & (self.grid != end) & np.isnan(self._as_written(self.grid + side * self.gap))
        if not falls.any():
            return None
        row, column = np.argwhere(falls)[0]
        return Flaw(int(row), float(self.grid[row, column]))

    def largest_jump(self) -> Flaw | None:
        row, column = np.unravel_index(self.jumps.argmax(), self.jumps.shape)
        return Flaw(int(row), float(self.grid[row, column]), float(self.jumps.max())) if self.jumps.any() else None

    def share_at_infinity(self, side: int) -> float:
        """Return the largest probability, among the rows, that lies at −∞ (`side` −1) or at +∞ (1)."""
        row = np.flatnonzero((self.quantiles == side * np.inf).any(axis=1))
        log_odds = self.fitted.log_odds(row, np.full(len(row), side * 1e20 * self.fitted.spread))
        return float(_probability(-side * log_odds).max(initial=0))


class NumberPresentation(Presentation):
    def overview(self, over: Over) -> Any:
        from pccdsl._families.number.plots import distribution_plot

        return distribution_plot(self.fitted, single_covariate(over))

    def named_picture(self, name: str, over: Over) -> Any:
        from pccdsl._families.number.plots import curve_plot

        return curve_plot(self.fitted, name, single_covariate(over))

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        if not self.fitted.estimates.converged:
            return [], []
        caption = (
            "The fitted distribution, over an estimate from the data alone that allows for censoring and truncation."
        )
        pictures = [(caption, self.overview(None))]
        pictures += [(f"The same by {column}.", self.overview(column)) for column in self.covariates_to_draw()]
        if (form := self.fitted.model.expansion.formulas[0][0]) in ("density", "hazard"):
            pictures.append((f"The fitted {form}, over that of the data in classes.", self.named_picture(form, None)))
        return pictures, []


CONTINUOUS_PARTS = Parts(ContinuousModel, NumberStrategy, NumberPredictive, NumberPresentation)
COUNT_PARTS = replace(CONTINUOUS_PARTS, model=CountModel)

"""Estimability: whether the data determine a result.

The result is computed again at the fit's `Alternatives`, which are other coefficients that fit equally well. If it
changes, the data do not determine it. Only a few points are compared, so a result that passes is not proved estimable.

The alternatives are of three kinds. "Collinear" ones differ from the first of them only in the omitted terms. "Level"
ones lie along flat directions. The "neutral" one is moved off any boundary; it fits worse, and shows only what depends
on the boundary.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import Doubt, caution, listing
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.scales import PLAIN, Scale
from pccdsl._tables import table_of

Evaluate = Callable[[Floats], Floats]
"""A function from the coefficients to results, in an array of any shape."""
_COLLINEAR_OF_ERROR, _COLLINEAR_OF_SIZE = 1e-4, 1e-6
"""The change that omitted terms may make, as shares of a result's standard error and size.

They leave an estimable result as it is but for rounding, so these are tight.
"""
_FLAT_OF_ERROR, _FLAT_OF_SIZE = 0.02, 3e-4
"""The same for a flat direction, with a size of at least 1. That is found only numerically, so these are wider."""
_BOUNDARY_OF_ERROR = 0.1
"""The change, in standard errors, from which a result depends on the boundary. A lower one would give more notes."""


@dataclass(frozen=True)
class Estimability:
    """For each result, whether it changes with an omitted term (`collinear`) or a flat direction (`unidentified`)."""

    collinear: Flags
    unidentified: Flags
    omitted_names: list[str]
    has_boundary: bool
    depends_on_boundary: Flags
    """Whether each result would change if the coefficients on the boundary were moved off it."""

    @property
    def undetermined(self) -> Flags:
        return self.collinear | self.unidentified

    @property
    def of_omitted_terms(self) -> Estimability:
        """The verdict on omitted terms alone.

        It serves results for which a prior, or a warning of their own, covers a lack of identification.
        """
        return replace(self, unidentified=np.zeros_like(self.unidentified))

    def blank(self, values: Floats) -> Floats:
        """Replace the results that the data do not determine by NaN."""
        return np.where(self.undetermined, np.nan, values)

    def reasons(self, describe: Callable[[Flags], str]) -> list[str]:
        """Word the notes on results that are not estimable. `describe` names the results whose flags it is given."""
        reasons = []
        if self.collinear.any():
            reasons.append(
                f"Not estimable: {describe(self.collinear)}. The result depends on "
                f"{listing(self.omitted_names, 6)}, which had to be omitted: the estimation data lack this "
                f"combination of covariates, or never vary one without the other."
            )
        if (flat := self.unidentified & ~self.collinear).any():
            or_infinite = ", or the result runs to infinity" if self.has_boundary else ""
            reasons.append(
                f"Not identified, so not estimable: {describe(flat)}. Other values fit equally well{or_infinite}."
            )
        return [Doubt(reason) for reason in reasons]

    def notes(self, labels: Sequence[str]) -> list[str]:
        return self.reasons(lambda flags: listing(np.array(labels, dtype=object)[flags]))

    def boundary_notes(self, labels: Sequence[str], errors: Floats) -> list[str]:
        """Word a note on the results whose standard errors leave out the uncertainty of what is on the boundary."""
        names = np.array(labels, dtype=object)[self.depends_on_boundary & (errors > 0)]
        return [takes_boundary_as_known(listing(names))] if len(names) else []


def takes_boundary_as_known(results: str) -> Doubt:
    return Doubt(
        f"The standard error of {results} takes what is on the boundary as known exactly, and is far too "
        "small if few observations put it there. Rely on profile intervals and lrtest."
    )


def at_alternatives(fitted: Fitted, evaluate: Evaluate) -> list[Floats]:
    """Evaluate the results at each of the fit's alternatives: the collinear ones, the neutral, and then the level."""
    alternatives = fitted.estimates.alternatives
    if alternatives is None:
        return []
    if alternatives.collinear is None:
        caution(
            "this fit has omitted terms, and its saved form does not say what depends on them; "
            "give its estimation data, or fit it again, to have results checked for that"
        )
    collinear = () if alternatives.collinear is None else alternatives.collinear
    with np.errstate(all="ignore"):
        return [evaluate(coefficients) for coefficients in (*collinear, *alternatives.neutral, *alternatives.level)]


def judge(fitted: Fitted, values: Floats, others: Sequence[Floats], gradients: Floats | None = None) -> Estimability:
    """Judge which results the data determine, by comparing their `values` with `others`, from `at_alternatives`.

    With `gradients`, as results × coefficients, each tolerance also includes a share of the result's standard error,
    and in a converged fit without a boundary a slope along a flat direction counts too.
    """
    estimates, alternatives = fitted.estimates, fitted.estimates.alternatives
    first_level = len(others) - (0 if alternatives is None else len(alternatives.level))
    first_neutral = first_level - (0 if alternatives is None else len(alternatives.neutral))
    has_boundary = "boundary" in estimates.status.values() or any(
        diagnostic.kind in ("boundary", "separation", "empty_category") for diagnostic in estimates.diagnostics
    )
    with np.errstate(all="ignore"):
        errors = 0.0 if gradients is None else np.nan_to_num(np.linalg.norm(gradients @ estimates.factor, axis=1))
        # `inner` is at the first collinear point, which is away from any boundary. The other such points are `moved`.
        inner, *moved = others[:first_neutral] or [values]
        for_omitted = _COLLINEAR_OF_ERROR * errors + _COLLINEAR_OF_SIZE * np.abs(inner) + 1e-9
        for_flat = _FLAT_OF_ERROR * errors + _FLAT_OF_SIZE * np.maximum(np.abs(values), 1)
        for_boundary = _BOUNDARY_OF_ERROR * errors + 1e-9
        collinear = _differs(inner, moved, for_omitted) & ~np.isnan(values)
        unidentified = _differs(values, others[first_level:], for_flat, True)
        on_boundary = _differs(values, others[first_neutral:first_level], for_boundary, True) & (errors > 0)
        if gradients is not None and not has_boundary and estimates.converged:
            unidentified |= estimates.depends_on_flat_direction(gradients)
    omitted = fitted.names_with_status("omitted")
    return Estimability(collinear, unidentified, omitted, has_boundary, on_boundary & ~collinear & ~unidentified)


def _differs(values: Floats, others: Sequence[Floats], tolerance: Floats | float, may_overflow: bool = False) -> Flags:
    """Flag the values from which any of the `others` differs by more than the tolerance.

    A NaN among those is a difference, unless `may_overflow`: far toward a boundary it shows nothing about the value.
    """
    flags = np.zeros(values.shape, bool)
    for other in others:
        flags |= (np.abs(other - values) > tolerance) | (np.isnan(other) & (not may_overflow))
    return flags & ~np.isnan(values)


def missing_error_notes(fitted: Fitted, labels: Sequence[str], gradients: Floats, lacks_error: Flags) -> list[str]:
    """Word the reasons why results that have an estimate have no standard error."""
    if fitted.estimates.are_given:
        return ["The coefficients are given, so there are no standard errors."]
    with np.errstate(all="ignore"):
        names, is_lost = np.array(labels, dtype=object), fitted.estimates.has_no_variance(gradients)
    is_smooth = np.isfinite(gradients).all(axis=1)
    causes = (
        (lacks_error & is_lost, "the clusters or rows do not differ in it, so this vce() would give 0"),
        (lacks_error & ~is_lost & is_smooth, "it depends on what is on the boundary or not identified"),
        (lacks_error & ~is_smooth, "it has no derivative, as when a count's quantile moves in steps"),
    )
    return [Doubt(f"No standard error for {listing(names[flags])}: {cause}.") for flags, cause in causes if flags.any()]


def wald_table(
    fitted: Fitted,
    labels: Sequence[str],
    values: Floats,
    gradients: Floats,
    judged: Estimability,
    level: float | None,
    scale: Scale | None = None,
) -> pd.DataFrame:
    """Tabulate results with standard errors by the delta method, and Wald intervals on the `scale`.

    Notes explain any blank.
    """
    with np.errstate(all="ignore"):
        values, errors = judged.blank(values), judged.blank(fitted.estimates.errors(gradients))
    notes = [*judged.notes(labels), *judged.boundary_notes(labels, errors)]
    notes += missing_error_notes(fitted, labels, gradients, np.isnan(errors) & np.isfinite(values))
    lower, upper = (scale or PLAIN).interval(values, fitted.critical(level) * errors)
    return table_of({"label": labels, "est": values, "se": errors, "lb": lower, "ub": upper}, notes)

"""The comparison of fits: whether they have the same rows and integration, and their estimates side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pccdsl._results.fitted import Fitted

_NEGLIGIBLE_LAPLACE_ERROR = 0.1
"""An error in a log-likelihood that is small beside the difference of about 2 on which a test or the AIC turns."""


def column_that_differs(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """Name a covariate that two samples both have, but with different values, from their saved descriptions."""
    own, other = first.get("columns", {}), second.get("columns", {})
    return next((name for name in own if other.get(name, own[name]) != own[name]), None)


def sign_of_other_rows(fits: tuple[Fitted, Fitted], samples: tuple[Mapping[str, Any], Mapping[str, Any]]) -> str | None:
    """Say what shows that two fits are of different rows, or return None if nothing does."""
    sizes = [fitted.estimates.nobs for fitted in fits]
    if sizes[0] != sizes[1]:
        return (
            f"{sizes[0]:,} observations against {sizes[1]:,}; a covariate with missing values drops rows from one only"
        )
    kinds = {fitted.model.expansion.outcome_kind for fitted in fits}
    if len(kinds) == 1 and all(kinds):
        are_alike = samples[0]["outcome_fingerprint"] == samples[1]["outcome_fingerprint"]
        return None if are_alike else "their outcomes or weights differ"
    return f"the values of '{name}' differ" if (name := column_that_differs(*samples)) else None


def unlike_integration(fits: Iterable[Fitted]) -> str | None:
    """Word a warning if only some of the fits take Laplace's approximation, and its error is not negligible."""
    rules = [
        fitted.estimates.integration for fitted in fits if fitted.model.effects.parts and fitted.estimates.integration
    ]
    error = max((rule["loglik_error"] for rule in rules if rule["points"] == 1), default=0)
    if error < _NEGLIGIBLE_LAPLACE_ERROR or all(rule["points"] == 1 for rule in rules):
        return None
    return (
        f"Not all of these fits take Laplace's approximation, whose error of about {error:.2g} is then part of their "
        "differences. Give the others intpoints(1)."
    )


def estimates_side_by_side(fits: Mapping[str, Fitted]) -> list[dict[str, object]]:
    by_fit = {
        label: dict(zip(fitted.model.coefficients.names, fitted.estimates.values, strict=True))
        for label, fitted in fits.items()
    }
    names = dict.fromkeys(name for estimates in by_fit.values() for name in estimates)
    return [
        {"coefficient": name, **{label: float(own.get(name, np.nan)) for label, own in by_fit.items()}}
        for name in names
    ]

"""Fits of the same rows, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pccdsl._results.fitted import Fitted


def column_that_differs(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """From the saved descriptions of two samples: a covariate that both have, with other values."""
    own, other = first.get("columns", {}), second.get("columns", {})
    return next((name for name in own if other.get(name, own[name]) != own[name]), None)


def sign_of_other_rows(fits: tuple[Fitted, Fitted], samples: tuple[Mapping[str, Any], Mapping[str, Any]]) -> str | None:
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
    rules = [
        fitted.estimates.integration for fitted in fits if fitted.model.effects.parts and fitted.estimates.integration
    ]
    error = max((rule["loglik_error"] for rule in rules if rule["points"] == 1), default=0)
    if error < 0.1 or all(rule["points"] == 1 for rule in rules):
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

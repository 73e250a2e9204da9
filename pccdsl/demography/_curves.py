"""Gompertz and Makeham curves through a posterior's mean survival."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pccdsl._arrays import Floats
from pccdsl.demography._classical import makeham_survival


def survival_of(shares: Floats) -> Floats:
    """At each class's lower limit, along the last axis."""
    return np.cumsum(shares[..., ::-1], axis=-1)[..., ::-1]


def curve_at(row: dict[str, Any], ages: Floats) -> Floats:
    return makeham_survival(ages, row["lambda"] * row["rho"] * np.exp(row["rho"] * ages[0]), row["rho"], row["lambda0"])


def fit_curves(draws: Floats, limits: Floats, weighted: bool) -> list[dict[str, Any]]:
    """Least squares, weighted by the inverse posterior covariance if that is asked for."""
    survival, span = survival_of(draws)[:, 1:], limits[-1] - limits[0]
    mean = survival.mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(survival.T)))) if weighted else np.eye(len(mean))

    def residuals(values: Floats) -> Floats:
        """The values are per `span`: ln of the first hazard, the slope, and perhaps the background."""
        with np.errstate(over="ignore"):
            curve = makeham_survival(
                limits, np.exp(values[0]) / span, values[1] / span, values[2] / span if len(values) > 2 else 0
            )
        return np.asarray(whitening @ (curve[1:] - mean))

    rows = []
    for name, size in (("gompertz", 2), ("makeham", 3))[: max(0, len(mean) - 1)]:
        bounds = np.array([(-40, 1e-6, 0), (5, 40, 20)])[:, :size]
        starts = ([-1.0, 2.0, 0.1], [-4.0, 6.0, 0.5], [0.0, 0.5, 0.01])
        best = min(
            (least_squares(residuals, start[:size], bounds=tuple(bounds), xtol=1e-12, ftol=1e-12) for start in starts),
            key=lambda result: result.cost,
        )
        slope, background = best.x[1] / span, best.x[2] / span if size > 2 else 0.0
        level = np.exp(best.x[0]) / span / slope * np.exp(-slope * limits[0])
        rows.append(
            {
                "curve": name,
                "lambda": float(level),
                "rho": float(slope),
                "lambda0": round(float(background), 10),
                "rss": 2 * float(best.cost),
            }
        )
    return rows

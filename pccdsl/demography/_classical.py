"""The methods that are not likelihoods, and curves of mortality that are fitted by least squares."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import optimize

from pccdsl._arrays import Floats
from pccdsl.demography._inputs import Study

IBFP_TOLERANCE = 1e-5
GRID = "background hazards 0 to 0.03 a year, Gompertz slopes 0.04 to 0.14, and modal ages 35 to 90"


def age_length_key(study: Study) -> Floats:
    totals = study.reference.sum(axis=1)
    return np.asarray(study.shares / np.where(totals > 0, totals, 1) @ study.reference)


def iterative_fitting(study: Study, start: Floats) -> tuple[Floats, bool]:
    """The estimate, and whether it reached the tolerance before it stopped moving."""
    table, shares, p = study.stage_given_age, study.shares, start / start.sum()
    for _ in range(200_000):
        expected = table @ p
        if np.sum((expected - shares) ** 2) < IBFP_TOLERANCE:
            return p, True
        before, p = p, p * (np.divide(shares, expected, out=np.zeros_like(shares), where=expected > 0) @ table)
        if np.abs(p - before).max() < 1e-9:
            break
    return p, False


def least_squares(study: Study) -> Floats:
    """Where it is not unique, the solution nearest to equal shares."""
    table, count = study.stage_given_age, len(study.labels)
    flat, centring = np.full(count, 1 / count), np.eye(count) - 1 / count
    return np.asarray(flat + centring @ np.linalg.lstsq(table @ centring, study.shares - table @ flat, rcond=1e-12)[0])


def makeham_survival(ages: Floats, level: Floats | float, slope: Floats | float, background: Floats | float) -> Floats:
    """From the first age on. `level` is the Gompertz hazard at that age."""
    years = ages - ages[0]
    return np.asarray(np.exp(-level * np.expm1(slope * years) / slope - background * years))


def default_candidates(limits: Floats) -> Floats:
    """Gompertz–Makeham distributions on the grid that GRID describes."""
    backgrounds, slopes, modes = np.linspace(0, 0.03, 7), np.linspace(0.04, 0.14, 11), np.linspace(35, 90, 23)
    grid = np.array(list(itertools.product(backgrounds, slopes, modes)))
    background, slope, mode = grid.T[:, :, None]
    with np.errstate(over="ignore"):
        return -np.diff(
            makeham_survival(limits, slope * np.exp(slope * (limits[0] - mode)), slope, background), append=0
        )


def iterage(study: Study, candidates: Floats, draws: int, random: np.random.Generator) -> Floats:
    """Draws × classes: for each resampled reference, the candidate that is nearest to the site in chi-square."""
    sizes, chosen = np.maximum(np.round(study.reference.sum(axis=0)), 1).astype(int), []
    for _ in range(draws):
        expected = candidates @ (random.multinomial(sizes, study.stage_given_age.T) / sizes[:, None])
        chosen.append(np.argmin(((expected - study.shares) ** 2 / np.maximum(expected, 1e-9)).sum(axis=1)))
    return np.asarray(candidates[chosen])


# Gompertz and Makeham curves through a posterior's mean survival.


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
        precision = {"xtol": 1e-12, "ftol": 1e-12}
        fits = [optimize.least_squares(residuals, start[:size], bounds=tuple(bounds), **precision) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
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

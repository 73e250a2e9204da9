"""A cemetery's fitted curve: what its fit keeps beside the coefficients, and the coefficients with the modal age."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pccdsl import Fit
from pccdsl._arguments import setting
from pccdsl._arrays import Floats, Indices
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._errors import ModelError, listing, muted
from pccdsl.demography._likelihoods import LOG_HAZARD_RATIO
from pccdsl.demography._range_models import CHILDHOOD_ENDS
from pccdsl.demography._wide import DeathShares, FittedShares, Layout, Ratios, Shares

_PATTERNS_AT_ONCE = 100
"""Each makes a square table, with a row and a column for every year of age."""


@dataclass(frozen=True)
class Record:
    """What makes a life table of a fit: its `layout`, and the `shares` of the deaths between the limits in `cells`.

    The shares are averaged over the covariates. A fit to traits also has the `covariance` of its coefficients with
    the errors of the reference, and the shares' `jacobian`.
    """

    layout: Layout
    cells: Floats
    shares: Floats
    covariance: Floats | None = None
    jacobian: Floats | None = None

    def stored_in(self, fit: Fit) -> Fit:
        layout = self.layout
        division = np.eye(len(self.shares)) if layout.division is None else layout.division
        # Most of a division is 0, so only its other entries are stored.
        entries = [[int(cell), int(share), float(division[cell, share])] for cell, share in np.argwhere(division)]
        stored = {
            "deaths": {"limits": layout.cells.tolist(), "shares": np.nan_to_num(division @ self.shares).tolist()},
            "cells": self.cells.tolist(),
            "shares": np.nan_to_num(self.shares).tolist(),
            "classes": layout.classes.tolist(),
            "is_open": layout.is_open,
            "division": entries,
            "growth": layout.growth,
            "known_to": layout.known_to,
        }
        if self.covariance is not None and self.jacobian is not None:
            stored |= {"covariance": self.covariance.tolist(), "jacobian": self.jacobian.tolist()}
        return fit.attach("demography", stored)

    @classmethod
    def of(cls, fit: Fit) -> Record | None:
        """Read what `stored_in` has stored, if anything."""
        if "deaths" not in (stored := fit.attachments.get("demography", {})):
            return None
        limits, shares = np.array(stored["deaths"]["limits"], float), np.array(stored["shares"], float)
        division = np.zeros((len(limits) - 1, len(shares)))
        for cell, share, part in stored["division"]:
            division[cell, share] = part
        layout = Layout(
            limits,
            (limits[:-1] + limits[1:]) / 2,
            np.array(stored["classes"], float),
            stored["is_open"],
            division,
            stored["growth"],
            stored["known_to"],
        )
        errors = [np.array(stored[name], float) for name in ("covariance", "jacobian") if name in stored]
        return cls(layout, np.array(stored["cells"], float), shares, *errors)

    def shares_at(self, fit: Fit, at: Any, data: Any) -> Shares:
        """Give the shares at these covariates. For any others, `data` are the rows that were fitted."""
        if self.covariance is None or self.jacobian is None:
            return FittedShares(fit, at, data)
        shares, jacobian = self.shares, self.jacobian
        if values := setting(at):
            # This refuses a name or a level that the fit does not know.
            FittedShares(fit, at, data).values  # noqa: B018
            values = {name.casefold(): value for name, value in values.items()}
            chosen = {name: values[name.casefold()] for name in fit.covariates if name.casefold() in values}
            if data is None and (unset := [name for name in fit.covariates if name not in chosen]):
                raise ModelError(f"a saved fit holds no rows to average {listing(unset)} over; set that too")
            rows = pd.DataFrame({"count": [1.0]}) if data is None else frame_of(read_table(data))
            shares, jacobian = averaged_shares(fit, rows.assign(**chosen), len(shares))
        return DeathShares(shares, jacobian @ self.covariance @ jacobian.T)


def shares_by_pattern(fit: Fit, rows: pd.DataFrame, count: int) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Go through the distinct covariates of the rows, in a fit with `evidence(f)` for `count` categories.

    For each, yield the positions of its rows, the categories' probabilities, and the gradients of their logarithms.
    These are the likelihoods and the scores of made-up rows, each of which is certain of one category.
    """
    names = list(fit.covariates)
    patterns = list(rows.groupby(names).indices.values()) if names else [np.arange(len(rows))]
    for start in range(0, len(patterns), _PATTERNS_AT_ONCE):
        some = patterns[start : start + _PATTERNS_AT_ONCE]
        certain = pd.DataFrame(np.tile(np.eye(count), (len(some), 1)), columns=[f"f{k + 1}" for k in range(count)])
        certain = certain.join(rows[names].iloc[np.repeat([own[0] for own in some], count)].reset_index(drop=True))
        with muted():
            shares = np.nan_to_num(np.exp(fit.loglik_rows(certain).to_numpy())).reshape(len(some), count)
            scores = np.nan_to_num(fit.score_rows(certain).to_numpy(), posinf=0, neginf=0)
        yield from zip(some, shares, scores.reshape(len(some), count, -1), strict=True)


def averaged_shares(fit: Fit, rows: pd.DataFrame, count: int) -> tuple[Floats, Floats]:
    """Give the categories' probabilities, averaged over the people of these rows, and their Jacobian."""
    weights = rows["count"].to_numpy(float) / rows["count"].sum()
    shares, jacobian = np.zeros(count), np.zeros((count, len(fit.params)))
    for own, probabilities, scores in shares_by_pattern(fit, rows, count):
        shares += weights[own].sum() * probabilities
        jacobian += weights[own].sum() * probabilities[:, None] * scores
    return shares, jacobian


def coefficients(fit: Fit, record: Record, shares: Shares, is_parametric: bool, level: float) -> pd.DataFrame:
    """Tabulate the hazard ratios, and of a parametric curve its coefficients and the modal age at death.

    All coefficients of a curve are positive, so that their intervals too are symmetric in the logarithm.
    """
    errors = fit.bse.to_numpy() if record.covariance is None else np.sqrt(np.diag(record.covariance))
    critical, rows = float(ndtri(0.5 + level / 200)), []
    for (name, value), error in zip(fit.params.items(), np.where(fit.bse > 0, errors, np.nan), strict=True):
        parameter, _, term = str(name).partition(":")
        with np.errstate(all="ignore"):
            if parameter == LOG_HAZARD_RATIO:
                rows.append((f"hazard ratio, {_in_words(term, fit)}", *np.exp(value + critical * error * _SIDES)))
            elif is_parametric:
                rows.append((parameter, *value * np.exp(critical * error / value * _SIDES)))
    if is_parametric and (mode := _modal_age(record, shares, critical)):
        rows.append(("modal age at death", *mode))
    return pd.DataFrame(rows, columns=["label", "est", "lb", "ub"])


_SIDES = np.array([0, -1, 1])
"""The estimate, and its lower and upper limits."""


def _in_words(term: str, fit: Fit) -> str:
    """Write a level's term, such as m.sex, with the level that it is compared with."""
    for name, levels in fit.levels.items():
        if term.endswith(f".{name}"):
            base = [level for level in levels if f"{LOG_HAZARD_RATIO}:{level}.{name}" not in fit.params]
            return f"{name} {term.removesuffix(f'.{name}')} against {listing(base)}"
    return term


def _modal_age(record: Record, shares: Shares, critical: float) -> tuple[float, float, float] | None:
    """Find the adult age at which most of a cohort die, with its limits.

    There the slope of the log density is 0. By the delta method, its error is that of the slope over the curvature.
    The last cell is open, and is left out.
    """
    middles, widths = (record.cells[:-1] + record.cells[1:]) / 2, np.diff(record.cells)
    used = np.flatnonzero((middles > CHILDHOOD_ENDS) & (shares.values > 1e-8) & (middles < middles[-1]))
    if len(used) < 3:
        return None
    densities = np.diag(np.exp(record.layout.growth * middles) / widths)[used]
    with muted():
        ratios = Ratios(densities[1:], densities[:-1], list(map(str, used[1:]))).estimated(shares, None)
    ages, steps = (middles[used][1:] + middles[used][:-1]) / 2, np.diff(middles[used])
    slopes, margins = np.log(ratios.est.to_numpy()) / steps, critical * (ratios.se / ratios.est).to_numpy() / steps
    first, last = max(record.cells[0], CHILDHOOD_ENDS), record.cells[used[-1] + 1]

    if not len(peaks := np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))):
        if slopes[0] > 0:
            return None
        # Deaths fall from the first age on. The interval goes on for as long as they might still be rising.
        is_falling = slopes + margins < 0
        return first, first, float(ages[is_falling.argmax()]) if is_falling.any() else last
    pair = slice(peaks[-1], peaks[-1] + 2)
    curvature = -np.diff(slopes[pair])[0] / np.diff(ages[pair])[0]
    mode = float(ages[pair][0] + slopes[pair][0] / curvature)
    margin = np.interp(mode, ages[pair], margins[pair]) / curvature
    return mode, float(np.maximum(mode - margin, first)), float(np.minimum(mode + margin, last))

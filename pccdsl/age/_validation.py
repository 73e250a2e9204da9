"""Error rates on people of known age, and the record of them that `build` keeps in a fit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit
from pccdsl._arrays import Flags, Floats
from pccdsl._errors import DataError
from pccdsl.age._calibration import AgeEstimates, Calibration

_ATTACHMENT = "age"


@dataclass(frozen=True)
class Validation:
    """`rates` has the rows of `error_rates`, each with its `interval` and with `by`: "estimated" or "true".

    `unknown_codes` are each covariate's codes for a missing value.
    """

    reference: str
    date: str
    version: str
    folds: int
    calibration: Calibration
    rates: list[dict[str, Any]]
    unknown_codes: dict[str, list[str]]

    def stored_in(self, fit: Fit) -> Fit:
        return fit.attach(_ATTACHMENT, asdict(self))

    def table(self, interval: str, by: str) -> pd.DataFrame:
        rates = pd.DataFrame(self.rates)
        return (
            rates[(rates.interval == interval) & (rates.by == by)]
            .drop(columns=["interval", "by"])
            .reset_index(drop=True)
        )


def validation_of(fit: Fit) -> Validation | None:
    if (stored := fit.attachments.get(_ATTACHMENT)) is None:
        return None
    try:
        return Validation(**{**stored, "calibration": Calibration(**stored["calibration"])})
    except (KeyError, TypeError):
        raise DataError(f"the fit's attachment '{_ATTACHMENT}' was not made by age build") from None


def unknown_codes(fit: Fit) -> dict[str, list[str]]:
    return stored.unknown_codes if (stored := validation_of(fit)) else {}


def scored(estimates: AgeEstimates, true_ages: Floats, limits: Floats, is_contradictory: Flags) -> pd.DataFrame:
    """A row for each person."""
    columns = {"true": true_ages, "estimated": estimates.posteriors.mean, "lb": limits[0], "ub": limits[1]}
    return pd.DataFrame(columns | {"loss": estimates.losses(true_ages), "contradictory": is_contradictory})


def error_rates(people: pd.DataFrame, by: str, bands: Sequence[float]) -> pd.DataFrame:
    """For all, and from each of the lower limits in `bands` to the next."""
    groups = {"all": people} | {
        f"{low:g}+" if high == np.inf else f"{low:g} to <{high:g}": people[(people[by] >= low) & (people[by] < high)]
        for low, high in itertools.pairwise([*bands, np.inf])
    }
    return pd.DataFrame(
        {
            "band": name,
            "n": len(part),
            "coverage": ((part.lb <= part.true) & (part.true <= part.ub)).mean(),
            "rmse": ((part.estimated - part.true) ** 2).mean() ** 0.5,
            "bias": (part.estimated - part.true).mean(),
            "tmnlp": part.loss.mean(skipna=False),
            "width": (part.ub - part.lb).mean(),
            "contradictory": part.contradictory.mean(),
        }
        for name, part in groups.items()
    )


def round_bands(ages: Floats, lowest: float) -> list[float]:
    """Lower limits of up to eight bands, about as wide as each other where there are people enough for that."""
    fewest, span = max(20, len(ages) // 20), float(ages.max() - lowest)
    unit = 10.0 ** np.floor(np.log10(span / 8))
    limits = [float(np.floor(lowest / unit) * unit)]
    for edge in np.round(limits[0] + unit * np.arange(1, span / unit + 1), 10).tolist():
        people = int(((ages >= limits[-1]) & (ages < edge)).sum())
        is_wide = edge - limits[-1] >= span / 8 or people > len(ages) / 6
        if is_wide and min(people, int((ages >= edge).sum())) >= fewest:
            limits.append(edge)
    return limits

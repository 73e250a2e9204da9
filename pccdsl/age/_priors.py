"""Prior distributions of age."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, special

from pccdsl._arguments import plain_numbers_in
from pccdsl._arrays import Floats
from pccdsl._data.files import read_table
from pccdsl._errors import DataError, ModelError
from pccdsl._paths import exists

OFFSET = 0.002
"""Added to each age, since a Weibull density is 0 or infinite at age 0."""
_EVEN_SHARE = 0.02
"""Is spread over all the reference's ages, so that a gap among them rules no age out."""
_SD_OF_LOG_SHAPE = 1.5
"""A weak pull toward 1, so that no component becomes a spike on the few bins of a small reference."""
_STARTS = ((0.1, 0.5, 0.9), (0.05, 0.3, 0.7), (0.3, 0.7, 0.95), (0.02, 0.2, 0.8), (0.2, 0.4, 0.8), (0.15, 0.8, 0.97))


@dataclass(frozen=True)
class AgePrior:
    """`density` need not be normalised. It is 0 outside `low` to `high`."""

    name: str
    density: Callable[[Floats], Floats]
    low: float
    high: float


@lru_cache(maxsize=16)
def _fitted_mixture(summary: str) -> Floats:
    edges, counts = (np.array(json.loads(summary)[key], dtype=float) for key in ("edges", "counts"))
    if edges[0] < 0:
        raise ModelError("a Weibull prior needs ages of 0 or more; choose another prior, such as uniform(a b)")
    limits = np.where(edges > 0, edges + OFFSET, 0)

    def components(u: Floats) -> Floats:
        return np.array([special.softmax(u[:3]), np.exp(u[3:6]), limits[-1] * np.exp(u[6:])])

    def loss(u: Floats) -> float:
        shares, shapes, scales = components(u)[:, :, None]
        hazards = (limits / scales) ** shapes
        in_bins = np.exp(hazards[:, :1] - hazards[:, :-1]) * np.expm1(-np.diff(hazards))
        chances = (shares * in_bins / np.expm1(hazards[:, :1] - hazards[:, -1:])).sum(axis=0)
        chances = (1 - _EVEN_SHARE) * chances + _EVEN_SHARE * np.diff(edges) / (edges[-1] - edges[0])
        return float(u[3:6] @ u[3:6] / (2 * _SD_OF_LOG_SHAPE**2) - counts @ np.log(chances))

    # A scale below the youngest age would make a spike there, as it would for ages that are whole years.
    least = max(limits[0] / limits[-1], 1e-4)
    bounds, fits = [*[(-8, 8)] * 3, *[(-1.6, 3.4)] * 3, *[(np.log(least), 1)] * 3], []
    for levels in _STARTS:
        scales = np.interp(levels, np.cumsum(counts) / counts.sum(), limits[1:]) / limits[-1]
        fits.append(optimize.minimize(loss, np.log([1, 1, 1, 1, 2, 5, *scales.clip(least)]), bounds=bounds))
    best = components(min(fits, key=lambda fit: fit.fun).x)
    return np.asarray(best[:, np.argsort(best[2])])


def weibull_mixture(summary: Mapping[str, Any]) -> Floats:
    """Shares, shapes and scales of three Weibulls, each cut to the reference's ages and fitted to those in bins."""
    return _fitted_mixture(json.dumps(summary))


def read_prior(prior: Any, summary: Mapping[str, Any]) -> AgePrior:
    """From "weibull", "uniform(a b)", a table of `age` and `density`, or a frozen SciPy distribution."""
    if hasattr(prior, "pdf") and hasattr(prior, "ppf"):
        low, high = (float(prior.ppf(level)) for level in (1e-9, 1 - 1e-9))
        return AgePrior("the given distribution", prior.pdf, max(low, 0.0), high)
    if isinstance(prior, str) and prior.strip() == "weibull":
        shares, shapes, scales = (array[:, None] for array in weibull_mixture(summary))

        youngest, oldest = summary["edges"][0], summary["edges"][-1]
        first, last = (((age + OFFSET) / scales) ** shapes for age in (youngest, oldest))

        def density(ages: Floats) -> Floats:
            ratios = (ages + OFFSET) / scales
            within = shapes / scales * ratios ** (shapes - 1) * np.exp(first - ratios**shapes) / -np.expm1(first - last)
            return np.asarray((1 - _EVEN_SHARE) * (shares * within).sum(axis=0) + _EVEN_SHARE / (oldest - youngest))

        return AgePrior(
            "a mixture of three Weibulls, fitted to the reference's ages and cut to them", density, youngest, oldest
        )
    if isinstance(prior, str) and (match := re.fullmatch(r"\s*uniform(?:\((.*)\))?\s*", prior)):
        ends = (
            plain_numbers_in(match.group(1), "prior") if match.group(1) else [summary["edges"][0], summary["edges"][-1]]
        )
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ModelError("a uniform prior takes the lowest and the highest age, as in uniform(0 23)")
        return AgePrior(f"uniform from {ends[0]:g} to {ends[1]:g}", np.ones_like, *ends)
    if isinstance(prior, str) and not exists(prior):
        raise ModelError(
            f"the prior is weibull, uniform(a b), or a file with the columns age and density; '{prior}' is none of them"
        )
    table = read_table(prior)
    ages, heights = table.numbers("age"), table.numbers("density")
    if (bad := ~(np.isfinite(ages + heights) & (heights >= 0) & (np.diff(ages, prepend=-np.inf) > 0))).any():
        raise table.refuse(bad, ["age", "density"], "ages must increase, and densities be 0 or more")
    if len(ages) < 2 or not heights.any():
        raise DataError(f"{table.name}: a prior needs two or more ages, and a density above 0")
    return AgePrior(
        f"the densities in {table.name}",
        lambda at: np.asarray(np.interp(at, ages, heights)),
        float(ages[0]),
        float(ages[-1]),
    )

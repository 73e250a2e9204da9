"""Which picture `Fit.plot` draws."""

from __future__ import annotations

import re
from collections.abc import Set
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pccdsl._api.fit_inference import FitInference
from pccdsl._arguments import condition, setting
from pccdsl._errors import caution, listing
from pccdsl._report import plots
from pccdsl._results.by_row.classes import class_profiles, class_shares
from pccdsl._results.by_row.logliks import residuals
from pccdsl._results.quantities.profiles import ProfileRequest, profile_curve
from pccdsl._results.smooths import smooth_curves, smooth_table, splines_of
from pccdsl._types import Subsets

_KEYWORDS_USED: dict[str, Set[str]] = {
    "smooths": {"level", "data"},
    "effects": {"level", "data"},
    "residuals": {"seed", "data"},
}
_KEYWORDS_USED |= {"classes": {"level", "data"}} | dict.fromkeys(
    ("hazard", "density"), frozenset({"over", "data", "response"})
)


def figure_of(fit: FitInference, subject: Subsets, options: dict[str, Any]) -> Figure:
    return plots.with_diagnostics(_without_diagnostics(fit, subject, options), fit._fitted.estimates.diagnostics)


def _without_diagnostics(fit: FitInference, subject: Subsets, options: dict[str, Any]) -> Figure:
    fitted, name = fit._fitted, subject if isinstance(subject, str) else ""
    data, level, response = options.get("data"), options.get("level"), options.get("response")
    _warn_of_unused(options, _KEYWORDS_USED.get(name, set(options)))
    if name == "smooths" or (name == "probs" and options.keys() <= {"level"} and splines_of(fitted)):
        return plots.smooths_plot(smooth_curves(fitted, level), smooth_table(fitted))
    if name == "effects":
        return plots.caterpillar_plot(fit.effects(data=data), fitted.critical(level))
    is_of_several = bool(fitted.model.expansion.spec.blocks) and response is None
    if name == "classes" or (name == "probs" and is_of_several and fitted.model.effects.classes):
        return plots.classes_plot(class_shares(fit._with(data)), class_profiles(fit._with(data), level))
    if name in ("hazard", "density"):
        return fit._presentation(data).of_response(response).named_picture(name, options.get("over"))
    if name == "gof":
        return plots.goodness_plot(fit.gof(**options).table)
    if name == "residuals":
        table, random = fit._table(data, "a plot of the residuals"), np.random.default_rng(options.get("seed", 0))
        return plots.quantile_plot(residuals(fitted, table, random, each_person=True))
    if profiled := re.fullmatch(r"profile\((.*)\)", name, re.DOTALL):
        request = ProfileRequest(
            profiled[1], setting(options.get("at")), condition(options.get("among")), response, level
        )
        curve = profile_curve(fit._with(data), request)
        return plots.profile_plot(curve, fit.profile(profiled[1], **options), fitted.critical(level) ** 2)
    whole = fit._presentation(data)
    own = whole.of_response(response)
    if (response is None or own is not whole) and (overview := own.overview(options.get("over"))):
        _warn_of_unused(options, {"over", "data", "response"})
        return overview
    return plots.probability_plot(fit.prob(subject, **options))


def _warn_of_unused(options: dict[str, Any], used: Set[str]) -> None:
    """Warn of options that the picture ignores, since it would otherwise pass for one that used them."""
    if unused := [f"{keyword}=" for keyword, value in options.items() if keyword not in used and value is not None]:
        caution(f"this picture does not use {listing(unused)}")

"""The report page of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pccdsl._errors import ModelError, muted
from pccdsl._report.fit_summary import summarise
from pccdsl._report.page import page
from pccdsl._report.presentation import Picture, Presentation
from pccdsl._results.by_row.effects import group_effects
from pccdsl._results.by_row.logliks import residuals
from pccdsl._results.checks.goodness import goodness_of_fit
from pccdsl._results.fitted import Fitted
from pccdsl._results.saved import Report
from pccdsl._results.smooths import smooth_curves, smooth_table

_MOST_CHECKED = 50_000


def fit_page(presentation: Presentation, reports: Sequence[Report]) -> str:
    expansion, (pictures, more) = presentation.fitted.model.expansion, presentation.for_the_page()
    checks, tables = _checks_of_fit(presentation.fitted)
    pictures, more = [*pictures, *_effects_and_smooths(presentation.fitted), *checks], [*more, *tables]
    more = [added for added in more if added.command not in (report.command for report in reports)]
    source = expansion.spec.source
    title = (
        f"Fit of {source.name.replace(chr(92), '/').rpartition('/')[2]}" if source.name else "Fit of a likelihood model"
    )
    return page(
        title,
        summarise(presentation, [*reports, *more]),
        pictures,
        source.original,
        expansion.formulas,
        expansion.meaning,
    )


def _effects_and_smooths(fitted: Fitted) -> list[Picture]:
    from pccdsl._report.fit_plots import caterpillar_plot, smooths_plot

    pictures, percent = [], f"{fitted.model.expansion.spec.level:g}%"
    if fitted.estimates.smoothing is not None:
        figure = smooths_plot(smooth_curves(fitted, None), smooth_table(fitted))
        pictures.append((f"The smooths, with pointwise {percent} bands.", figure))
    if fitted.model.effects.parts and fitted.estimation_problem() is not None:
        figure = caterpillar_plot(group_effects(fitted), fitted.critical(None))
        pictures.append((f"Each group's effect, with its {percent} posterior interval.", figure))
    return pictures


def _checks_of_fit(fitted: Fitted) -> tuple[list[Picture], list[Report]]:
    from pccdsl._report.fit_plots import goodness_plot, quantile_plot

    if (problem := fitted.estimation_problem()) is None or not fitted.estimates.converged:
        return [], []
    rows, random = problem.sample.selection.unsplit, np.random.default_rng(0)
    if len(rows) > _MOST_CHECKED and not problem.spec.random:
        rows = rows.take(np.sort(random.choice(len(rows), _MOST_CHECKED, replace=False)))
    try:
        with muted():
            table, drawn = goodness_of_fit(fitted, 0, 1999, _MOST_CHECKED).table, residuals(fitted, rows, random, True)
    except ModelError:
        return [], []  # The model has no outcome, or is no distribution and says so.
    caption = "Randomised quantile residuals. Under the right model they follow the line, mostly within the band."
    pictures = [("Observed and expected numbers.", goodness_plot(table)), (caption, quantile_plot(drawn))]
    return pictures, [Report("Goodness of fit", table)]

"""What a family adds to the tables and pictures of a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from pccdsl._arguments import Over
from pccdsl._likelihood.problem import Problem
from pccdsl._report.text import Section
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import refusal
from pccdsl._results.saved import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Refit = Callable[[Problem], Fitted]
Picture = tuple[str, Any]
"""A caption and a figure."""
_MOST_COVARIATES_DRAWN = 3
"""Only the first few covariates get a plot of their own, which keeps the page short."""
_MOST_LEVELS_DRAWN = 8
"""A factor with more levels gets no plot, since they would be hard to tell apart."""


class Presentation:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def of_response(self, response: str | None) -> Presentation:
        """The presentation that draws this response, where each has its own."""
        return self

    def sections(self) -> list[Section]:
        """Tables that follow that of the coefficients."""
        return []

    def overview(self, over: Over) -> Figure | None:
        """The figure for `plot()` without a response; None if that of the categories' probabilities serves."""
        return None

    def named_picture(self, name: str, over: Over) -> Figure:
        """Draw `plot("hazard")` or `plot("density")`."""
        raise refusal(f'plot("{name}")', "it is for the distribution of one number, such as a duration")

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        """The report page's pictures, and any tables that they show."""
        return [], []

    def covariates_to_draw(self) -> list[str]:
        """Choose the covariates that get a plot of their own on the report page."""
        first, levels = self.fitted.covariates[:_MOST_COVARIATES_DRAWN], self.fitted.model.design.levels
        return [column for column in first if len(levels.get(column, ())) <= _MOST_LEVELS_DRAWN]

    def sensitivity(self, refit: Refit, noise: float, reps: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Tabulate the distribution by several methods, and the spread of the stated probabilities."""
        raise refusal("sensitivity", "it is for a coarsened categorical outcome, whose stated probabilities it varies")

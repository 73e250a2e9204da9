"""The `Parts` of models with cdf() and mass(), and the choice of plots for their report page."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pccdsl._arguments import Over, single_covariate
from pccdsl._families.number.checks import NumberStrategy
from pccdsl._families.number.model import ContinuousModel, CountModel
from pccdsl._families.number.predictive import NumberPredictive
from pccdsl._families.parts import Parts
from pccdsl._report.presentation import Picture, Presentation
from pccdsl._results.saved import Report


class NumberPresentation(Presentation):
    def overview(self, over: Over) -> Any:
        from pccdsl._families.number.plots import distribution_plot

        return distribution_plot(self.fitted, single_covariate(over))

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        if not self.fitted.estimates.converged:
            return [], []
        caption = (
            "The fitted distribution, over an estimate from the data alone that allows for censoring and truncation."
        )
        pictures = [(caption, self.overview(None))]
        pictures += [(f"The same by {column}.", self.overview(column)) for column in self.covariates_to_draw()]
        return pictures, []


CONTINUOUS_PARTS = Parts(ContinuousModel, NumberStrategy, NumberPredictive, NumberPresentation)
COUNT_PARTS = replace(CONTINUOUS_PARTS, model=CountModel)

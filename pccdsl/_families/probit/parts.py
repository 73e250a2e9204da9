"""What the probit family brings to a fit, with its table of correlations and its pictures."""

from __future__ import annotations

from typing import Any

from pccdsl._arguments import Over
from pccdsl._families.parts import Parts
from pccdsl._families.probit.model import ProbitModel
from pccdsl._families.probit.predictive import ProbitPredictive
from pccdsl._families.probit.search.strategy import ProbitStrategy
from pccdsl._report.presentation import Picture, Presentation
from pccdsl._report.text import Section
from pccdsl._results.saved import Report


class ProbitPresentation(Presentation):
    def sections(self) -> list[Section]:
        """Tabulate the correlations' lower triangle, with numbered columns so that many responses fit across a page."""
        model = self.fitted.model
        assert isinstance(model, ProbitModel)
        if not len(model.correlation_positions):
            return []
        matrix = model.correlation_matrix(self.fitted.estimates.values)
        digits = 3 if len(matrix) < 12 else 2
        rows = []
        for row, response in enumerate(model.expansion.responses):
            cells = [f"{value:.{digits}f}".replace("0.", ".") for value in matrix[row, :row]]
            rows.append([f"{row + 1} {response.name}", *cells, *[""] * (len(matrix) - 1 - row)])
        return [Section("Correlation matrix", ["", *map(str, range(1, len(matrix)))], rows)]

    def overview(self, over: Over) -> Any:
        from pccdsl._families.probit.plots import trait_plot

        return trait_plot(self.fitted, over)

    def for_the_page(self) -> tuple[list[Picture], list[Report]]:
        if not any(key.reading == "value" for key in self.fitted.model.inputs):
            return [], []
        caption = (
            "The fitted responses: stage curves with the data's shares in bins, "
            "or the mean with a band for 95% of people."
        )
        return [(caption, self.overview(None))], []


PARTS = Parts(ProbitModel, ProbitStrategy, ProbitPredictive, ProbitPresentation)

"""The classes through which a family takes part in a fit and in what follows from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pccdsl._estimate.search.strategy import Strategy
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._report.presentation import Presentation
from pccdsl._results.predictive import Predictive


@dataclass(frozen=True)
class Parts:
    """Only the model must be the family's own. The other defaults do what is right for any likelihood, or refuse."""

    model: type[LikelihoodModel]
    strategy: type[Strategy[Any]] = Strategy
    predictive: type[Predictive] = Predictive
    presentation: type[Presentation] = Presentation

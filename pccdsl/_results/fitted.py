"""A fitted model, and the rows that it was fitted to where those are at hand."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import DataError, ModelError
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._expand.functions import Function
from pccdsl._expand.parameters import Parameter
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.sample import Sample
from pccdsl._likelihood.problem import Problem

if TYPE_CHECKING:
    from pccdsl._results.predictive import Predictive

_NEAR_A_LIMIT = 1e-5
"""An estimate on the boundary is shown as a limit if it is this near, as a share of twice its neutral distance."""


@dataclass(frozen=True)
class Quantity:
    """An estimate, with its gradient in the coefficients."""

    value: float
    gradient: Floats


@dataclass(frozen=True)
class Fitted:
    """What every result is computed from: a model, its estimates, and access to its data."""

    predictive: Predictive
    estimates: Estimates
    functions: Mapping[str, Function]
    estimation_problem: Callable[[], Problem | None]
    """The model on its estimation rows; None for a loaded fit that was not given them."""
    posted: dict[str, Quantity] = field(default_factory=dict)
    """The results that `post` has stored, by their names, for use in later expressions."""
    limits: dict[str, float] = field(default_factory=dict)
    """One-sided profile limits of probabilities on the boundary, kept so that a saved fit can show them."""
    weight_kind: str | None = None
    """That of the sample, which after a refit may differ from the text's."""
    given_rows: Sample | None = None
    """For coefficients that are given and not estimated, any rows that came with them."""

    @property
    def model(self) -> LikelihoodModel:
        return self.predictive.model

    @property
    def covariates(self) -> list[str]:
        """The columns that the model reads, apart from its outcome."""
        return list(dict.fromkeys(key.column for key in self.model.inputs))

    @property
    def has_sampling_weights(self) -> bool:
        return self.weight_kind == "pw"

    @property
    def is_penalised(self) -> bool:
        return self.model.expansion.spec.has("penalised")

    @property
    def limits_of_coefficients(self) -> tuple[Floats, Floats]:
        """The lower and the upper limit of each coefficient. Those that constraints() have overruled are infinite."""
        blocks = self.model.coefficients.blocks
        limits = np.array([block.parameter.limits for block in blocks for _ in range(block.positions.size)], float)
        lower, upper = limits.reshape(-1, 2).T
        is_within = (lower <= self.estimates.values) & (self.estimates.values <= upper)
        return np.where(is_within, lower, -np.inf), np.where(is_within, upper, np.inf)

    @property
    def distrusts_likelihood(self) -> bool:
        """Whether the user has said, by weights or by vce(), that the likelihood is not quite that of the data."""
        vce = self.estimates.vce
        return vce.kind == "robust" or bool(vce.cluster) or self.has_sampling_weights

    def as_shown(self, position: int) -> float:
        """Return a coefficient's estimate for display.

        The search only nears a limit, so one on it is shown as the limit.
        """
        value = float(self.estimates.values[position])
        if self.estimates.status.get(position) != "boundary":
            return value
        alternatives = self.estimates.alternatives
        middle = alternatives.neutral[0, position] if alternatives and len(alternatives.neutral) else math.nan
        for limit in filter(math.isfinite, self.parameter_of(position).limits):
            if abs(value - limit) < _NEAR_A_LIMIT * (2 * abs(middle - limit) if math.isfinite(middle) else 1):
                return limit
        return round(value, 7) if abs(value) > 1e-3 or not abs(value) > 1e-7 * abs(middle) else value

    def names_with_status(self, *reasons: str) -> list[str]:
        return [self.model.coefficients.names[at] for at, reason in self.estimates.status.items() if reason in reasons]

    def parameter_of(self, position: int) -> Parameter:
        return next(block.parameter for block in self.model.coefficients.blocks if position in block.positions)

    def problem(self, purpose: str) -> Problem:
        """Return the model on its estimation rows, or raise an error which says that `purpose` needs them."""
        problem = self.estimation_problem()
        if problem is None:
            raise DataError(
                f"{purpose} needs the estimation data, which a saved or sharded fit does not hold; give data= or --data"
            )
        return problem

    def sample(self, purpose: str) -> Sample:
        """Return the rows that results are averaged over, or raise an error which says that `purpose` needs them."""
        if not self.estimates.are_given:
            return self.problem(purpose).sample
        if self.given_rows is None:
            raise DataError(f"{purpose} needs rows, and the model was given none")
        return self.given_rows

    @property
    def rows_are(self) -> str:
        """What notes call those rows."""
        return "given rows" if self.estimates.are_given else "estimation rows"

    def critical(self, level: float | None) -> float:
        """Return the normal critical value for a confidence level in percent, which by default is the model's."""
        level = self.model.expansion.spec.level if level is None else level
        if not isinstance(level, int | float | np.integer) or not 10 <= level < 100:
            raise ModelError("the confidence level is a percentage from 10 to below 100, such as 95")
        return NormalDist().inv_cdf(0.5 + level / 200)


def chi_squared_p(statistic: float, df: int) -> float:
    from pccdsl._expand.exact import mp

    return float(mp.gammainc(df / 2, max(statistic, 0) / 2, mp.inf, regularized=True))

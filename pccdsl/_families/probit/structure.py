"""The responses of a mixed probit, their standardised limits and their correlations, in terms of the coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import Error
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input
from pccdsl._families.probit.correlation import Correlations, PositiveDefinite, correlation_map, correlation_part
from pccdsl._families.probit.expansion import DF, ProbitExpansion, Response
from pccdsl._families.probit.outcomes import Responses, read_responses
from pccdsl._likelihood.coordinates.constraints import Transform, Units, declared_transform
from pccdsl._likelihood.coordinates.units import units_of
from pccdsl._likelihood.formulas.assembly import PairIndex
from pccdsl._likelihood.formulas.cells import AllCells
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._likelihood.invalid import InvalidRows, no_valid_start, symbol_values
from pccdsl._likelihood.model import LikelihoodModel, Shape
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows


@dataclass(frozen=True)
class ResponseFormulas:
    """The formulas of one response.

    `limit` is (τ − mean)/sd with a member for each threshold, or (y − mean)/sd. `log_scale` is −ln sd.
    """

    limit: Formula
    log_scale: Formula


@dataclass(frozen=True, eq=False)
class ProbitStructure(LikelihoodModel):
    """All of a `ProbitModel` but its likelihood, which is built on this."""

    expansion: ProbitExpansion
    boundary_advice = "choose a simpler form for that response"

    @cached_property
    def is_ordinal(self) -> Flags:
        return np.array([response.stages is not None for response in self.expansion.responses])

    @cached_property
    def correlations(self) -> Correlations:
        return Correlations(self.expansion.correlation, len(self.expansion.responses))

    @cached_property
    def correlation_positions(self) -> Indices:
        count = len(self.coefficients)
        return np.arange(count - len(self.expansion.correlation.entries), count)

    @cached_property
    def df_block(self) -> int | None:
        """Which parameter the degrees of freedom are; None if the tails are normal."""
        names = [(block.parameter.owner, block.parameter.name) for block in self.coefficients.blocks]
        return names.index(("", DF)) if self.expansion.spec.tails == "t" else None

    @cached_property
    def df_positions(self) -> Indices:
        """The position of the degrees of freedom among the coefficients, in an array that is empty for normal tails."""
        return np.array([] if self.df_block is None else [self.coefficients.blocks[self.df_block].offset], np.intp)

    def df(self, coefficients: Floats) -> float:
        """Return the degrees of freedom, which are ∞ for normal tails."""
        return float(coefficients[self.df_positions].min(initial=np.inf))

    @cached_property
    def formulas(self) -> list[ResponseFormulas]:
        responses = self.expansion.responses
        return [ResponseFormulas(self._formula(*each.limits), self._formula(each.log_scale)) for each in responses]

    @cached_property
    def moment_formulas(self) -> list[tuple[Formula, Formula]]:
        """Each response's mean and sd."""
        return [(self._formula(response.mean), self._formula(response.sd)) for response in self.expansion.responses]

    def _formula(self, *members: Expr) -> Formula:
        return self.formulas_of(members, scaled=False)[0]

    def moments(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute the latent means and sds, each as responses × rows."""
        predictors = rows.predictors(self.coefficients.blocks, coefficients)
        formulas = [formula for pair in self.moment_formulas for formula in pair]
        values = np.array([AllCells(formula, rows).jets(predictors, 0).value[0] for formula in formulas])
        return values[::2], values[1::2]

    def thresholds(self, coefficients: Floats, response: Response) -> Floats:
        (block,) = (
            block
            for block in self.coefficients.blocks
            if block.parameter.is_thresholds and block.parameter.owner == response.name
        )
        return np.asarray(block.of(coefficients)[:, 0])

    def correlation_matrix(self, coefficients: Floats) -> Floats:
        return self.correlations.matrix(coefficients[self.correlation_positions])

    def loadings(self, coefficients: Floats) -> Floats:
        """Return the loadings as responses × factors. Any other structure has no factors."""
        if not self.correlations.rank:
            return np.zeros((len(self.is_ordinal), 0))
        return self.correlations.loadings(coefficients[self.correlation_positions])

    @cached_property
    def index(self) -> PairIndex:
        return PairIndex(
            [formula for formulas in self.formulas for formula in (formulas.limit, formulas.log_scale)],
            self.coefficients.blocks,
        )

    def transform(self, omitted: Iterable[int] = (), one_to_one: bool = False) -> Transform:
        positions = self.correlation_positions
        more = [PositiveDefinite(positions, self.expansion.correlation, one_to_one)] if len(positions) else []
        return declared_transform(self.coefficients.blocks, omitted, more)

    def units(self, inputs: Mapping[Input, Floats], outcome: Outcome) -> Units | None:
        """Find the units from the continuous responses. An ordinal one's thresholds and anchors follow its mean."""
        assert isinstance(outcome, Responses)
        symbols, limits, measured = self.expansion.symbols, [], {}
        for response, (values, _) in zip(self.expansion.responses, outcome.values, strict=True):
            if response.stages is None:
                limits += response.limits
                measured[symbols.inputs[response.points[0]]] = values
        if sizes := self._sizes_of_a_single_measurement(outcome):
            return units_of(limits, symbols, self.coefficients.blocks, inputs, max(map(abs, sizes)))
        return units_of(limits, symbols, self.coefficients.blocks, {**inputs, **measured}, 1.0) if limits else None

    def _sizes_of_a_single_measurement(self, outcome: Outcome) -> tuple[float, ...]:
        """Return the mean and the sd of a model's only response, if that is continuous."""
        assert isinstance(outcome, Responses)
        if [response.stages for response in self.expansion.responses] != [None]:
            return ()
        values = outcome.values[0, 0][~outcome.is_missing]
        return tuple(float(size) for size in (values.mean(), values.std()) if size) if len(values) else ()

    def has_valid_correlations(self, coefficients: Floats) -> bool:
        is_definite = np.linalg.eigvalsh(self.correlation_matrix(coefficients))[0] > 0
        return bool(is_definite) and super().has_valid_correlations(coefficients)

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool:
        """A normal probability of a rectangle is log-concave in the means (Prékopa 1973)."""
        symbols = self.expansion.symbols
        degree = partial(structure.degree, unknowns=symbols.standard_effects, symbols=symbols)
        return all(degree(response.mean) <= 1 and not degree(response.sd) for response in self.expansion.responses)

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        limits = [limit for response in self.expansion.responses for limit in response.limits]
        return structure.predictor_forms(limits, self.expansion.symbols, False)

    def read_outcome(self, table: Table) -> Responses:
        return read_responses(table, self.expansion.responses)

    def shape(self, outcome: Outcome) -> Shape:
        """Find the coefficients that only multiply an sd.

        Random starts gain nothing where the data place thresholds. A single measurement is started as under cdf().
        """
        symbols, scales = self.expansion.symbols, set()
        for response in self.expansion.responses:
            factors = response.sd.args if response.sd.is_Mul else (response.sd,)
            for factor in symbols.equations.keys() & factors:
                others = [response.mean, *(other for other in factors if other != factor)]
                if not any(factor in symbols.symbols_in(other) for other in others):
                    parameter, element = symbols.equations[factor]
                    scales.add(int(self.coefficients.blocks[parameter].positions[element, -1]))
        sizes = self._sizes_of_a_single_measurement(outcome)
        return Shape(gains_from_random_starts=bool(sizes), scales=frozenset(scales), typical_sizes=sizes)

    def slopes_written_by_hand(self) -> dict[int, str]:
        """Offer no slopes to the check for separation.

        A mean is divided by its sd, so a coefficient in it that grows without limit need not separate anything.
        """
        return {}

    def off_the_boundary(self, transform: Transform, u: Floats) -> Floats:
        """Move `u` off a singular correlation matrix, where the gradient vanishes.

        A row of the correlations' map is singular at the length 1, and beyond that it turns back toward 0. The round
        trip through the coefficients also brings every row back within that length.
        """
        if (correlations := correlation_map(transform)) is None:
            return u
        u, part = u.copy(), correlation_part(transform)
        values = correlations.constrain(u[part], np)
        is_singular = min(correlations.variances_left(u[part]).values()) < 1e-3
        u[part] = correlations.unconstrain(values * (0.999 if is_singular else 1), np)
        return u

    def explain(self, invalid: InvalidRows) -> Error | None:
        symbols, outcome = self.expansion.symbols, invalid.first_outcome
        assert isinstance(outcome, Responses)
        at = symbol_values(symbols, self.coefficients, invalid.first, invalid.scaled)
        means, sds = (moment[:, 0] for moment in self.moments(invalid.first, invalid.scaled))
        for response, (lowest, highest), mean, sd in zip(
            self.expansion.responses, outcome.values[:, :, 0], means, sds, strict=True
        ):
            if np.isnan(lowest):
                continue
            if not 0 < sd < np.inf or np.isnan(mean):
                part = "mean" if np.isnan(mean) else "sd"
                return no_valid_start(
                    getattr(response, part), f"in the {part} of {response.name}", at, symbols, invalid
                )
            if not np.isinf(mean):
                continue
            if not response.stages:
                consequence = "no value is possible"
            elif lowest > 0 if mean < 0 else highest < len(response.stages) - 1:
                consequence = f"only its {'first' if mean < 0 else 'last'} stage is possible"
            else:
                continue
            cause = f"the mean is {mean} here, as ln(0) is, so {consequence}; use another mean, or correct the row"
            return invalid.table.refuse(invalid.flags, response.name, cause)
        return None

"""A mixed probit bound to data: its coordinates for the search, and its plan of integration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import Error
from pccdsl._families.probit.anchors import Anchored, anchored
from pccdsl._families.probit.correlation import PositiveDefinite
from pccdsl._families.probit.likelihood import ProbitLikelihood
from pccdsl._families.probit.model import ProbitModel
from pccdsl._families.probit.outcomes import Responses
from pccdsl._families.probit.points import Rule
from pccdsl._likelihood import invalid
from pccdsl._likelihood.checksums import row_keys
from pccdsl._likelihood.coefficients import Block
from pccdsl._likelihood.problem import Problem


@dataclass(frozen=True, eq=False)
class ProbitProblem(Problem):
    model: ProbitModel
    outcome: Responses
    by_row: ProbitLikelihood
    boundary_advice = "choose a simpler form for that response"

    @property
    def gains_from_random_starts(self) -> bool:
        """The thresholds start where the data put them, and random starts do no better."""
        return False

    def scale_coefficients(self) -> set[int]:
        symbols, positions = self.model.expansion.symbols, set()
        for response in self.model.expansion.responses:
            factors = response.sd.args if response.sd.is_Mul else (response.sd,)
            for factor in symbols.equations.keys() & factors:
                others = [response.mean, *(other for other in factors if other != factor)]
                if not any(factor in symbols.symbols_in(other) for other in others):
                    parameter, element = symbols.equations[factor]
                    positions.add(int(self.coefficients.blocks[parameter].positions[element, -1]))
        return positions

    def thresholds_for(self, block: Block, scaled: Floats) -> Floats:
        """Between the stages, at the quantiles of the starting mean."""
        names = [response.name for response in self.model.expansion.responses]
        if not block.parameter.is_thresholds:
            return super().thresholds_for(block, scaled)
        number, likelihood, count = names.index(block.parameter.owner), self.by_row, block.shape[0]
        stages = likelihood.responses[number].mean(axis=0)
        means, spreads = (moment[number] for moment in self.model.moments(likelihood.rows, scaled))
        usable = np.isfinite(stages + means) & (spreads > 0)
        if not usable.any():
            return super().thresholds_for(block, scaled)
        counts = np.bincount(stages[usable].round().astype(int), likelihood.weights[usable], count + 1) + 0.5
        below = np.cumsum(counts)[:-1] / counts.sum()
        return np.asarray(
            np.quantile(means[usable], below) + 0.1 * np.median(spreads[usable]) * np.log(below / (1 - below))
        )

    def with_integration_rule(self, u: Floats) -> ProbitProblem:
        by_row = self.by_row
        planned = self.planned(u, Rule(max(2, by_row.blocks_for(1024)))) if by_row.is_simulated else self
        return planned.with_enough_nodes(u)

    def with_random_points(self, scaled: Floats, seed: int) -> ProbitProblem:
        if not self.by_row.is_simulated:
            return self
        rule = Rule(max(2, self.by_row.blocks_for(1024)), seed)
        return self.integrated(self.integrator, self.by_row.replanned(scaled, rule))

    def independent_errors(self, by_unit: Floats) -> Floats:
        """Rows with the same responses have the same points, whatever their covariates, and so err alike."""
        errors = super().independent_errors(by_unit)
        if self.integrator.groups is not None:
            return errors
        pattern = np.unique(row_keys(self.by_row.outcome.columns()), return_inverse=True)[1]
        return np.array([np.bincount(pattern, own) for own in errors], float)

    @property
    def work_of_a_step(self) -> float:
        points = self.by_row.work_of_integration
        return super().work_of_a_step * len(self.outcome.values) + 100 * points * self.evaluations

    def suited_to(self, coefficients: Floats) -> ProbitProblem:
        free = self.correlation_map and self.with_correlation_map(replace(self.correlation_map, singular=frozenset()))
        transform = anchored((free or self).transform, self.by_row, self.scaling.scaled(coefficients))
        return replace(self, transform=transform)

    @property
    def correlation_map(self) -> PositiveDefinite | None:
        return next(
            (constraint for constraint in self.transform.constraints if isinstance(constraint, PositiveDefinite)), None
        )

    @property
    def correlation_part(self) -> slice:
        """Which of the unconstrained numbers are the correlations'."""
        return next(
            (part for constraint, part in self.transform.parts if isinstance(constraint, PositiveDefinite)), slice(0, 0)
        )

    def with_correlation_map(self, new: PositiveDefinite) -> ProbitProblem:
        constraints = [
            new if isinstance(constraint, PositiveDefinite) else constraint for constraint in self.transform.constraints
        ]
        return replace(self, transform=self.transform.with_constraints(constraints))

    def anchored_at(self, u: Floats, centre: Floats) -> tuple[ProbitProblem, Floats, Floats]:
        """The same problem, point and neutral point, in coordinates with anchors that are chosen at the point."""
        if isinstance(self.transform, Anchored):
            return self, u, centre
        scaled = self.transform.constrain(u)
        transform, u, centre = anchored(self.transform, self.by_row, scaled), u.copy(), centre.copy()
        if isinstance(transform, Anchored):
            u[transform.coordinates] = centre[transform.coordinates] = transform.limits(scaled)
        return (replace(self, transform=transform) if isinstance(transform, Anchored) else self), u, centre

    def pivoted(self, u: Floats) -> tuple[ProbitProblem, Floats]:
        """The same problem and point, with the correlations' map suited to that point."""
        old = self.correlation_map
        if old is None or old.singular:
            return self, u
        correlations, u = self.transform.constrain(u)[old.positions], u.copy()
        new = old.pivoted(correlations)
        u[self.correlation_part] = new.unconstrain(correlations, np)
        return self.with_correlation_map(new), u

    def restarted(self, u: Floats) -> Floats:
        """At the length 1 a row of the correlations' map has no slope. Beyond, it turns back toward 0."""
        if (correlations := self.correlation_map) is None:
            return u
        u = u.copy()
        values = correlations.constrain(u[self.correlation_part], np)
        is_singular = min(correlations.variances_left(u[self.correlation_part]).values()) < 1e-3
        u[self.correlation_part] = correlations.unconstrain(values * (0.999 if is_singular else 1), np)
        return u

    @cached_property
    def has_identified_correlations(self) -> bool:
        """False where too few pairs of responses are ever seen together."""
        correlations, seen = self.model.correlations, ~np.isnan(self.by_row.responses[:, 0])
        together = (seen.astype(float) @ seen.T)[correlations.first, correlations.second] > 0
        anywhere = np.random.default_rng(0).uniform(size=len(self.model.correlation_positions))
        slopes = correlations.jacobian(anywhere)[together]
        return bool(slopes.size) and int(np.linalg.matrix_rank(slopes)) == len(anywhere)

    def held_where_singular(self, u: Floats) -> ProbitProblem:
        """Where the search has made the correlation matrix singular, it stays so.

        Across that edge the curvature is all but 0, and integration error would decide its sign.
        """
        if (old := self.correlation_map) is None or not self.has_identified_correlations:
            return self
        left = old.variances_left(u[self.correlation_part])
        singular = old.singular | {number for number, variance in left.items() if variance < 1e-5}
        return self.with_correlation_map(replace(old, singular=singular))

    def planned(self, u: Floats, rule: Rule) -> ProbitProblem:
        return self.integrated(self.integrator, self.by_row.replanned(self.transform.constrain(u), rule))

    def explain_row(self, position: int, bad_rows: Flags, scaled: Floats) -> Error | None:
        table, symbols = self.sample.selection.table, self.model.expansion.symbols
        row = self.by_row.rows.take(slice(position, position + 1))
        at = invalid.symbol_values(symbols, self.coefficients, row, scaled)
        means, spreads = (moment[:, 0] for moment in self.model.moments(row, scaled))
        for response, (lowest, highest), mean, sd in zip(
            self.model.expansion.responses, self.by_row.responses[:, :, position], means, spreads, strict=True
        ):
            if np.isnan(lowest):
                continue
            if not 0 < sd < np.inf or np.isnan(mean):
                part = "mean" if np.isnan(mean) else "sd"
                return invalid.no_valid_start(
                    getattr(response, part), f"in the {part} of {response.name}", at, symbols, table, bad_rows
                )
            if np.isinf(mean) and (
                not response.stages or (lowest > 0 if mean < 0 else highest < len(response.stages) - 1)
            ):
                only = (
                    f"only its {'first' if mean < 0 else 'last'} stage is possible"
                    if response.stages
                    else "no value is possible"
                )
                return table.refuse(
                    bad_rows,
                    response.name,
                    f"the mean is {mean} here, as ln(0) is, so {only}; use another mean, or correct the row",
                )
        return None
